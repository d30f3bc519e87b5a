"""A random measure as its operations see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.pytrees import pytree
from jaxbnp.base import Base
from jaxbnp.measure.weights import Weights


@pytree
@dataclass(frozen=True, eq=False)
class Paths(Weights):
    atoms: Any
    base: Base

    def rows(self) -> tuple[Array, Array, Any]:
        """The weights, the residual as a column, and the atoms, with one row for each path."""
        atoms = jax.tree.map(self.as_rows, self.atoms)
        return self.as_rows(self.weights), self.residual.reshape(-1, 1), atoms

    def as_rows(self, values: Array) -> Array:
        """Merge the axes of paths."""
        return values.reshape(math.prod(self.shape), *values.shape[len(self.shape) :])

    def from_rows(self, rows: Array) -> Array:
        return rows.reshape(self.shape + rows.shape[1:])

    def spread(self, values: Array, own_shape: tuple[int, ...]) -> Array:
        """From values for each base, as flat rows: one for each path, or one that all share."""
        size = math.prod(own_shape)
        if values.ndim <= len(own_shape):
            return jnp.broadcast_to(values, own_shape).reshape(1, size)
        return jnp.broadcast_to(values, self.shape + own_shape).reshape(math.prod(self.shape), size)


def per_base(function: Callable[..., Any], paths: Paths, *by_path: Any) -> Any:
    """Apply a function that expects one base, though `vmap` may have stacked several."""
    for _ in range(paths.base.stacked_axes):
        function = jax.vmap(function)
    return function(paths, *by_path)
