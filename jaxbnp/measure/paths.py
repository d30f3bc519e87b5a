"""A random measure as its operations see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array
from jax.tree_util import register_dataclass

from jaxbnp.base import Base
from jaxbnp.measure.weights import Weights


@register_dataclass
@dataclass(frozen=True, eq=False)
class Paths(Weights):
    atoms: Array
    base: Base

    def rows(self) -> tuple[Array, Array, Array]:
        """The weights, the residual as a column, and the atoms, with one row for each path."""
        rows = (math.prod(self.shape), self.log_weights.shape[-1])
        atoms = self.atoms.reshape(rows + self.base.event_shape)
        return self.weights.reshape(rows), self.residual.reshape(-1, 1), atoms


def per_base(function: Callable[[Paths], Array], measure: Paths) -> Array:
    """Apply a function that expects one base, though `vmap` may have stacked several."""
    for _ in range(measure.base.stacked_axes):
        function = jax.vmap(function)
    return function(measure)
