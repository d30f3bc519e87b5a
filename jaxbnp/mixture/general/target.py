"""The likelihood, in the forms that the moves need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.derivative import constant
from jaxbnp.mixture.general.space import Space
from jaxbnp.mixture.state import take


class Likelihood(NamedTuple):
    n: int
    of_own: Callable[[Any], Array]
    """From an atom for each item, to each item's log likelihood."""
    block: int
    of_block: Callable[[Any, Array], Array]
    """From one atom and an item's number, to that of `block` items from there on."""


class Groups(NamedTuple):
    """The items that each of some atoms must explain."""

    of_item: Array
    weights: Array | None = None


@dataclass(frozen=True)
class Target:
    likelihood: Likelihood
    space: Space

    @cached_property
    def is_smooth(self) -> bool:
        """Whether JAX can differentiate the likelihood twice."""
        n, space = self.likelihood.n, self.space

        def total(point: Array) -> Array:
            atoms = jax.vmap(space.to_atom)(point[None])[0]
            return self.likelihood.of_own(take(atoms, jnp.zeros(n, jnp.int32))).sum()

        try:
            jax.eval_shape(jax.hessian(total), jax.ShapeDtypeStruct((space.size,), space.dtype))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def of_items(self, atoms: Any, index: Array) -> Array:
        return self.likelihood.of_own(take(atoms, index)).astype(self.space.dtype)

    def of_one(self, atom: Any) -> Array:
        """Every item's log likelihood under one atom."""
        return self.of_items(
            jax.tree.map(lambda x: x[None], atom), jnp.zeros(self.likelihood.n, jnp.int32)
        )

    def terms(self, points: Array, index: Array) -> tuple[Array, Array]:
        """The base's log density at each point, and each item's log likelihood at its own."""
        atoms, of_base = jax.vmap(self.space.to_atom)(points)
        return of_base, self.of_items(atoms if self.is_smooth else constant(atoms), index)

    def gain(self, points: Array, before: tuple[Array, Array], groups: Groups) -> Array:
        return gain_between(before, self.terms(points, groups.of_item), groups)


def gain_between(before: tuple[Array, Array], after: tuple[Array, Array], groups: Groups) -> Array:
    """How far each group's log target rises from some terms to others; never NaN.

    It adds differences, since in float32 a large cluster's total has no digits to spare.
    """
    gain = after[0] - before[0] + totals(difference(after[1], before[1]), groups, len(after[0]))
    return jnp.where(gain == gain, gain, -jnp.inf)


def difference(new: Array, old: Array) -> Array:
    """An item that is impossible either way does not hold the others still."""
    return jnp.where(new == old, 0, new - old)


def totals(values: Array, groups: Groups, count: int) -> Array:
    if groups.weights is not None:
        values = groups.weights * jnp.where(groups.weights > 0, values, 0)
    return jax.ops.segment_sum(values, groups.of_item, count)
