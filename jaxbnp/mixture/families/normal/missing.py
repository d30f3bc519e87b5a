"""Multivariate normal rows with missing cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.matrices import solve_by_root
from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Factor
from jaxbnp.mixture.families.normal.full import Gaussian
from jaxbnp.variates.stream import Stream


class IncompleteRows(NamedTuple):
    values: Any
    """As for `Gaussian`, with one block, and a latent value in each missing cell."""
    blur: Any
    missing: Any
    """Each row's places in z that were not seen, padded with 0."""


class EquallyIncompleteRows(IncompleteRows):
    """As for a marginal density. One matrix is factored for them all."""


def for_each_row(function: Callable[[Array, Array], Array], z: Array, rows: Any) -> Array:
    """Of a row of z, and its missing places."""
    if isinstance(rows, EquallyIncompleteRows):
        return jax.vmap(function, (0, None))(z, rows.missing[0])
    return jax.vmap(function)(z, rows.missing)


def emptied(rows: Any) -> Any:
    """With 0 in the missing cells."""
    place = jnp.arange(rows.values.shape[-1])
    is_missing = (place == rows.missing[..., None]).any(axis=1, keepdims=True) & (place > 0)
    return rows._replace(values=jnp.where(is_missing, 0, rows.values))


def _precision(form: Array, missing: Array) -> Array:
    is_missing = missing > 0
    return jnp.where(
        is_missing & is_missing[:, None], form[missing[:, None], missing], np.eye(len(missing))
    )


def pull_of(form: Array, z: Array, missing: Array) -> Array:
    """The missing cells' precision times their mean, for a z with 0 in them."""
    return -jnp.sum(form[missing] * z, axis=1)


def whitening(form: Array, missing: Array) -> tuple[Array, Array]:
    """L⁻¹ and log |L|, for the root L of the missing cells' precision. Padding has 0."""
    inverse, diagonal = solve_by_root(_precision(form, missing), np.eye(len(missing)))
    return inverse * (missing > 0), jnp.log(diagonal).sum()


def _integral(form: Array, rows: Any, z: Array, missing: Array) -> tuple[Array, Array]:
    """What the missing cells' means take from zᵀQz, and log |L|, for one of these rows."""
    pull = jnp.where(missing > 0, pull_of(form, z, missing), 0)
    if isinstance(rows, EquallyIncompleteRows):
        inverse, log_root = whitening(form, missing)
        return jnp.sum((inverse @ pull) ** 2), log_root
    solved, diagonal = solve_by_root(_precision(form, missing), pull[:, None])
    return jnp.sum(solved**2), jnp.log(diagonal).sum()


def filled(form: Array, pull: Array, z: Array, missing: Array, normals: Array) -> Array:
    inverse = whitening(form, missing)[0]
    drawn = inverse.T @ (inverse @ pull + normals)
    return z.at[missing].add(drawn)


def log_student(factor: Factor, form: Array, power: Array, rows: IncompleteRows) -> Array:
    """The prior predictive density of what was seen, if that of a whole row is ∝ (zᵀQz)^-power."""
    rows = emptied(rows)

    def of_row(z: Array, missing: Array) -> Array:
        (taken, log_root), half = _integral(form, rows, z, missing), jnp.sum(missing > 0) / 2
        at_zero = jnp.where(z[0] > 0, z @ form @ z, 1)
        gammas = gammaln(power - half) - gammaln(power) + half * math.log(math.pi)
        return (
            power * jnp.log(at_zero) - (power - half) * jnp.log(at_zero - taken) + gammas - log_root
        )

    return factor.log_prior_predictive(rows) + for_each_row(of_row, rows.values[:, 0], rows)


@pytree
@dataclass(frozen=True)
class IncompleteGaussian(Gaussian):
    def has_latent_values(self, rows: Any) -> bool:
        return True

    def integration_cost(self, rows: Any) -> float:
        """Each row factors a matrix for each atom."""
        return min(rows.missing.shape[-1] / 16, 3) ** 2

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        """That with 0 in the missing cells, plus the log of a normal integral over them."""

        def log_integral(form: Array, z: Array, missing: Array) -> Array:
            squares, log_root = _integral(form, rows, z, missing)
            return (squares + jnp.sum(missing > 0) * math.log(2 * math.pi)) / 2 - log_root

        def of_atom(form: Array) -> Array:
            return for_each_row(partial(log_integral, form), rows.values[:, 0], rows)

        def as_a_form(form: Array) -> Array:
            inverse, log_root = whitening(form, missing := rows.missing[0])
            pulls = inverse @ form[missing]
            constant = jnp.sum(missing > 0) * math.log(2 * math.pi) / 2 - log_root
            return (pulls.T @ pulls)[i, j] / (1 + (i == j)) + constant * (i == 0)

        rows, forms = emptied(rows), self.quadratic_forms(atoms)[:, 0]
        if isinstance(rows, EquallyIncompleteRows):  # One product of matrices then serves all rows.
            (i, j), z = np.tril_indices(self.width), rows.values[:, 0]
            added = materialize(jax.vmap(as_a_form)(forms)) @ (z[:, i] * z[:, j]).T
        else:
            added = jax.vmap(of_atom)(forms)
        return super().log_likelihoods(atoms, rows) + added

    def log_predictive(self, rows: Any) -> Array:
        if self.sizes is not None:
            return self.over_sizes(IncompleteGaussian.log_predictive, rows)
        inverse = solve_by_root(self.prior[0], np.eye(self.width))[0]
        form = (inverse.T @ inverse).at[0, 0].add(1)
        return log_student(self, form, self.student_power(jnp.ones(1)), rows)

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        return self._filled(atoms, rows, stream.normal(rows.missing.shape))

    def _filled(self, atoms: Array, rows: Any, normals: Array) -> Any:
        def one(form: Array, z: Array, missing: Array, normals: Array) -> Array:
            return filled(form, pull_of(form, z, missing), z, missing, normals)

        forms = self.quadratic_forms(atoms)[:, 0]
        values = jax.vmap(one)(forms, emptied(rows).values[:, 0], rows.missing, normals)
        return rows._replace(values=values[:, None])
