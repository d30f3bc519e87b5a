"""Multivariate normal rows with missing cells."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxbnp._xla.matrices import product, solve_by_root
from jaxbnp.mixture.conjugate.gaussian import Gaussian
from jaxbnp.variates.stream import Stream


class RowsWithHoles(NamedTuple):
    values: Any
    """As for `Gaussian`, with one group, and a latent value in each hole."""
    blur: Any
    holes: Any
    """Each row's places in z that were not seen, padded with 0."""


def _emptied(z: Array, holes: Array) -> Array:
    place = jnp.arange(len(z))[:, None]
    return jnp.where(((place == holes) & (holes > 0)).any(axis=1), 0, z)


def _given_the_rest(form: Array, z: Array, holes: Array) -> tuple[Array, Array]:
    """The precision of the holes, and its product with their mean, for a z with 0 in them."""
    is_hole = holes > 0
    precision = jnp.where(is_hole & is_hole[:, None], form[holes][:, holes], np.eye(len(holes)))
    return precision, jnp.where(is_hole, -jnp.sum(form[holes] * z, axis=1), 0)[:, None]


@register_dataclass
@dataclass(frozen=True)
class GaussianWithHoles(Gaussian):
    def has_latent_values(self, rows: Any) -> bool:
        return True

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        """That with 0 in the holes, plus the log of a normal integral over them."""
        z = jax.vmap(_emptied)(rows.values[:, 0], rows.holes)

        def log_integral(form: Array, z: Array, holes: Array) -> Array:
            solved, diagonal = solve_by_root(*_given_the_rest(form, z, holes))
            constant = jnp.sum(holes > 0) * math.log(2 * math.pi) / 2
            return jnp.sum(solved**2) / 2 - jnp.log(diagonal).sum() + constant

        of_each = jax.vmap(jax.vmap(log_integral, (None, 0, 0)), (0, None, None))
        at_zero = super().log_likelihoods(atoms, rows._replace(values=z[:, None]))
        return at_zero + of_each(self.quadratic_forms(atoms)[:, 0], z, rows.holes)

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        def one(form: Array, z: Array, holes: Array, normals: Array) -> Array:
            z = _emptied(z, holes)
            precision, pull = _given_the_rest(form, z, holes)
            inverse = solve_by_root(precision, np.eye(len(holes)))[0]
            drawn = product(inverse.T, product(inverse, pull) + normals[:, None])[:, 0]
            return z.at[holes].add(jnp.where(holes > 0, drawn, 0))

        forms, normals = self.quadratic_forms(atoms)[:, 0], stream.normal(rows.holes.shape)
        values = jax.vmap(one)(forms, rows.values[:, 0], rows.holes, normals)
        return rows._replace(values=values[:, None])
