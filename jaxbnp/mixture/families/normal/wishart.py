"""A matrix X ~ Wishart(g, D / g), shrunk toward a diagonal D by a learned g. Axis 0 is a batch.

Its likelihood is |X|^(m / 2) exp(-tr(XS) / 2), for a count m and a scatter S. X is a covariance
or a precision, and the variances that D stands for are Gamma(½, rate 1).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from jaxbnp._xla.matrices import root_diagonal, solve_by_root
from jaxbnp._xla.pytrees import pytree
from jaxbnp.variates.stream import Stream

VAGUE_SHAPE = 0.5
# Degrees of freedom past the least are exponential, with a mean of this many times the least.
_SPARE_DOF = 4.0


def log_vague(log_value: Array) -> Array:
    """The density of the log of a Gamma(½, rate 1) variable, up to a constant."""
    return VAGUE_SHAPE * log_value - jnp.exp(log_value)


def log_dof_prior(log_spare: Array, least: Any) -> Array:
    return log_spare - jnp.exp(log_spare) / (_SPARE_DOF * least)


def log_multigamma(dof: Array, size: int) -> Array:
    """Of half the degrees of freedom, up to a constant."""
    return gammaln((dof[..., None] - np.arange(size)) / 2).sum(axis=-1)


@pytree
@dataclass(frozen=True)
class Shrunk:
    log_spare: Any
    """Of g, past its least."""
    diagonal: Any
    power: int = field(metadata={"static": True})
    """1 for a covariance, and -1 for a precision."""

    @classmethod
    def near(cls, variances: np.ndarray, power: int) -> "Shrunk":
        log_spare = np.full(len(variances), math.log(_SPARE_DOF * (variances.shape[1] + 1)))
        return cls(log_spare, variances**power, power)

    @property
    def size(self) -> int:
        return self.diagonal.shape[-1]

    @property
    def dof(self) -> Array:
        return self.size + 1 + jnp.exp(self.log_spare)

    def moved(self, log_spare: Array, log_factor: Array) -> "Shrunk":
        return Shrunk(log_spare, self.diagonal * jnp.exp(log_factor)[:, None], self.power)

    def log_prior(self) -> Array:
        """Of the logs of its fields."""
        of_diagonal = log_vague(self.power * jnp.log(self.diagonal)).sum(axis=-1)
        return of_diagonal + log_dof_prior(self.log_spare, self.size + 1)

    def log_occam_factor(self, root: Array, count: Array) -> Array:
        """The log prior density of X = RᵀR, plus the entropy of a posterior around it.

        That posterior is taken to be Wishart's, with this many more degrees of freedom.
        """
        g, size, white = self.dof, self.size, root / jnp.sqrt(self.diagonal)[:, None]
        log_volume = 2 * jnp.log(jnp.diagonal(white, axis1=1, axis2=2)).sum(axis=1)

        def log_constant(dof: Array) -> Array:
            return dof * size / 2 * jnp.log(dof / 2) - log_multigamma(dof, size)

        more = g + count
        mean_log = digamma((more[:, None] - np.arange(size)) / 2).sum(1) - size * jnp.log(more / 2)
        of_prior = log_constant(g) + g / 2 * (log_volume - jnp.sum(white**2, axis=(1, 2)))
        return of_prior - log_constant(more) - more / 2 * (mean_log - size)

    def _with(self, scatter: Array) -> Array:
        return scatter + (self.dof[:, None] / self.diagonal)[..., None] * np.eye(self.size)

    def log_marginal(self, count: Array, scatter: Array) -> Array:
        """The mean of the likelihood."""
        g, size = self.dof, self.size
        gammas = log_multigamma(g + count, size) - log_multigamma(g, size)
        before = g / 2 * jnp.log(g[:, None] / self.diagonal).sum(axis=-1)
        after = (g + count) * jnp.log(root_diagonal(self._with(scatter))).sum(axis=-1)
        return gammas + before - after + count * size * math.log(2) / 2

    def gamma_shapes(self, count: Array) -> Array:
        """Of the gamma variables that `redrawn` takes."""
        of_root = ((self.dof + count)[:, None] - np.arange(self.size)[::-1]) / 2
        of_diagonal = self.dof[:, None] / 2 - self.power * VAGUE_SHAPE + 0 * of_root
        return jnp.concatenate([of_root, of_diagonal], axis=-1)

    def redrawn(self, stream: Stream, scatter: Array, log_gammas: Array) -> tuple[Array, "Shrunk"]:
        """A lower triangle R, with X = RᵀR drawn from its posterior; and then D given X."""
        of_root, of_diagonal = jnp.split(jnp.exp(log_gammas), 2, axis=-1)
        triangle = stream.normal(scatter.shape) * np.tri(self.size, k=-1)
        triangle += jnp.sqrt(2 * of_root)[..., None] * np.eye(self.size)
        root = triangle @ solve_by_root(self._with(scatter), np.eye(self.size))[0]
        # The proposal is exact but for the prior's exponential factor.
        new = self.dof[:, None] * jnp.sum(root**2, axis=-2) / (2 * of_diagonal)
        moves = stream.exponential(new.shape) > new**self.power - self.diagonal**self.power
        return root, replace(self, diagonal=jnp.where(moves, new, self.diagonal))
