"""Any likelihood, over any base that has a density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.blocks import items_in_a_block
from jaxbnp._xla.derivative import constant
from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.slots import choose, sliced, take
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.space import Space
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream


class Likelihood(NamedTuple):
    n: int
    of_own: Callable[[Any], Array]
    """From an atom for each item, to each item's log likelihood."""
    block: int
    of_block: Callable[[Any, Array], Array]
    """From one atom and an item's number, to that of `block` items from there on."""

    @classmethod
    def of(cls, log_likelihood: Callable[..., Any], data: Any, params: tuple) -> "Likelihood":
        n = len(jax.tree.leaves(data)[0])
        block = min(n, items_in_a_block(32))

        def one(atom: Any, datum: Any) -> Array:
            value = jnp.asarray(log_likelihood(atom, datum, *params))
            if value.shape:
                raise ValueError(
                    f"log_likelihood must return a scalar, got shape {value.shape}; sum it"
                )
            return value

        def of_block(atom: Any, start: Array) -> Array:
            return jax.vmap(one, (None, 0))(atom, sliced(data, start, block))

        return cls(n, lambda atoms: jax.vmap(one)(atoms, data), block, of_block)


class Members(NamedTuple):
    """The items that each of some atoms must explain."""

    of_item: Array
    weights: Array | None = None


class GeneralTarget(Target):
    likelihood: Likelihood
    space: Space

    @property
    def dtype(self) -> Any:
        return self.space.dtype

    @property
    def length(self) -> int:
        return self.likelihood.n

    @property
    def block(self) -> int:
        return self.likelihood.block

    @property
    def pass_cost(self) -> float:
        return 10 + 0.1 * self.length

    def log_likelihoods(self, state: ChainState, atoms: Any, start: Array) -> Array:
        return jax.vmap(self.likelihood.of_block, (0, None))(atoms, start).astype(self.dtype)

    def spares(self, stream: Stream, count: int) -> Any:
        return self.space.draw(stream, count)

    def singletons(self, state: ChainState, is_singleton: Array) -> tuple[Array, Any]:
        """Under a fresh draw of the base, or a singleton's own atom: Neal's (2000) Algorithm 8."""
        atoms = choose(is_singleton, take(state.atoms, state.labels), state.spares)
        return self.likelihood.of_own(atoms).astype(self.dtype), atoms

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

    def gain(self, points: Array, before: tuple[Array, Array], members: Members) -> Array:
        return gain_between(before, self.terms(points, members.of_item), members)


@dataclass(frozen=True)
class TracedTarget(GeneralTarget):
    """One that is built where it is used, and so may close over traced values."""

    likelihood: Likelihood
    space: Space
    grouping: Grouping | None = None


def gain_between(
    before: tuple[Array, Array], after: tuple[Array, Array], members: Members
) -> Array:
    """How far each cluster's log target rises from some terms to others; never NaN.

    It adds differences, since in float32 a large cluster's total has no digits to spare.
    """
    gain = after[0] - before[0] + sums(difference(after[1], before[1]), members, len(after[0]))
    return jnp.where(gain == gain, gain, -jnp.inf)


def difference(new: Array, old: Array) -> Array:
    """An item that is impossible either way does not hold the others still."""
    return jnp.where(new == old, 0, new - old)


def sums(values: Array, members: Members, count: int) -> Array:
    if members.weights is not None:
        values = members.weights * jnp.where(members.weights > 0, values, 0)
    return jax.ops.segment_sum(values, members.of_item, count)
