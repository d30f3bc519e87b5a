"""Algorithms A and D: upper-tail quantiles at Γᵢ / Γₙ₊₁, normalized.

The bijectors are imported on use, because they load TFP.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.derivative import constant
from jaxbnp._xla.sorts import mend_order
from jaxbnp._xla.sums import odds_of_sums
from jaxbnp._xla.table import WORTH_TABULATING, look_up, table_for
from jaxbnp.measure import Weights
from jaxbnp.special.gamma import GAMMA
from jaxbnp.special.inverse_gaussian import INVERSE_GAUSSIAN
from jaxbnp.special.inversion import InvertibleLaw, reparameterized
from jaxbnp.weights.construction import Prepared, Staged
from jaxbnp.weights.noise import Noise, latest_arrival
from jaxbnp.weights.normalize import log_total, without_residual


@dataclass(frozen=True)
class _Quantiles(Staged):
    """They are taken at the odds (Γₙ₊₁ - Γᵢ) / Γᵢ, which hold both ends to full precision."""

    concentration: Array

    family: ClassVar[InvertibleLaw]

    @property
    @abstractmethod
    def parameter(self) -> Array:
        """Of the family's law."""

    @staticmethod
    @abstractmethod
    def bijector(parameter: Array, **options: Any) -> Any:
        """The quantile function of that law."""

    def _log_quantiles(self, parameter: Array, odds: Array) -> Array:
        upper = odds > 1
        smaller_tail = jnp.where(upper, 1, odds) / (1 + odds)
        return self.bijector(parameter, upper=upper, log=True).forward(smaller_tail)

    def prepare(self, noise: Noise) -> Prepared:
        """The first and the last gap bound the odds, and so the table."""
        n, first = self.method.n, noise.exponential(1)
        if noise.is_smooth or self.parameter.size > 1 or noise.paths * n < WORTH_TABULATING:
            return Prepared((first, None))
        last, latest = noise.exponential(1), latest_arrival(n)
        shared = partial(self._log_quantiles, constant(self.parameter.reshape(())))
        ends = jnp.stack([last.min() / latest, latest / first.min()])
        return Prepared((first, last), table_for(shared, ends))

    def finish(self, noise: Noise, prepared: Prepared) -> Weights:
        (first, last), gaps = prepared.columns, noise.later_gaps(self.method.n)
        odds = odds_of_sums(gaps, first, noise.exponential(1) if last is None else last)
        if prepared.table is None:
            log_jumps = self._log_quantiles(self.parameter, odds)
        else:
            log_jumps = look_up(prepared.table, odds)
            log_jumps = reparameterized(self.family, log_jumps, self.parameter.reshape(()))
        log_jumps = mend_order(log_jumps)
        log_jumps -= constant(log_jumps[:, :1])
        return without_residual(log_jumps - log_total(log_jumps))


def dirichlet_squares(concentration: Array, n: int) -> Array:
    """E Σ wᵢ² under Algorithm A, whose weights are a sorted symmetric Dirichlet(θ/n)."""
    return (1 + concentration / n) / (1 + concentration)


class GammaQuantiles(_Quantiles):
    """Algorithm A."""

    family: ClassVar = GAMMA

    @property
    def parameter(self) -> Array:
        return self.concentration / self.method.n

    @staticmethod
    def bijector(parameter: Array, **options: Any) -> Any:
        from jaxbnp.bijectors import GammaQuantile

        return GammaQuantile(parameter, **options)

    def variance_ratio(self, true_squares: Array) -> Array:
        return dirichlet_squares(self.concentration, self.method.n) / true_squares


class InverseGaussianQuantiles(_Quantiles):
    """Algorithm D. The paper's law has mean θ/n and shape (θ/n)². This is that over its mean."""

    family: ClassVar = INVERSE_GAUSSIAN

    @property
    def parameter(self) -> Array:
        return jnp.log(self.concentration / self.method.n)

    @staticmethod
    def bijector(parameter: Array, **options: Any) -> Any:
        from jaxbnp.bijectors import InverseGaussianQuantile

        return InverseGaussianQuantile(1.0, jnp.exp(parameter), **options)

    def variance_ratio(self, true_squares: Array) -> Array:
        """The weights are the exact masses of n equal cells."""
        n = self.method.n
        return (1 / n + (1 - 1 / n) * true_squares) / true_squares
