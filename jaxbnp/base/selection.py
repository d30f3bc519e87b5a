"""Some members of a batch of bases, as a base of their own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import Shape, is_traced
from jaxbnp._support.shapes import broadcasts_to
from jaxbnp._xla.pytrees import pytree
from jaxbnp.base import integration
from jaxbnp.base.adapter import Adapter
from jaxbnp.base.interface import Base
from jaxbnp.base.marginals import Marginal
from jaxbnp.base.members import member_numbers
from jaxbnp.variates.stream import Stream


@pytree
@dataclass(frozen=True, eq=False)
class Members:
    """Neither TFP nor NumPyro can slice every distribution, so this keeps the whole batch."""

    whole: Base
    numbers: Array
    """Into the flattened batch."""

    def __repr__(self) -> str:
        return f"member {self.numbers} of {self.whole.adapter.describe()}"

    def each(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """Keep one member's part of `function(input)`, whose leading axes are the whole batch.

        `inputs` has an entry for each selected member. The result is shaped (m,) + `numbers`.
        """
        rank = len(self.whole.batch_shape)

        def one(pair: tuple[Array, Any]) -> Any:
            number, own = pair
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[rank:])[number], function(own))

        def arrange(x: Array) -> Array:
            return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], *self.numbers.shape, *x.shape[2:])

        return jax.tree.map(arrange, lax.map(one, (self.numbers.ravel(), inputs)))


def select(base: Base, numbers: Array) -> Base:
    """The base whose batch is these members of the flattened batch."""
    if not base.batch_shape:
        return base
    source = base.adapter.select(numbers)
    return Base.wrap(Members(base, numbers) if source is None else source)


def of_paths(base: Base, shape: Shape, path: Array) -> Base:
    """The base of some paths, given by their flat numbers among paths of this shape."""
    stacked, batch = base.stacked_axes, base.batch_shape
    numbers = member_numbers(shape, batch).ravel()[path] if batch else None
    if stacked:
        place = path // math.prod(shape[stacked:])
        base = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, stacked)[place], base)
        choose = select
        for _ in path.shape:
            choose = jax.vmap(choose)
        return base if numbers is None else choose(base, numbers)
    if numbers is None:
        return base
    if not is_traced(numbers) and numbers.size:
        fewest = _without_repeats(np.asarray(numbers))
        if broadcasts_to(batch, path.shape) and np.array_equal(
            numbers, member_numbers(path.shape, batch)
        ):
            return base
        numbers = jnp.asarray(fewest)
    return select(base, numbers)


def _without_repeats(numbers: np.ndarray) -> np.ndarray:
    """The same, but for leading axes along which nothing changes."""
    while numbers.ndim and np.all(numbers == numbers[0]):
        numbers = numbers[0]
    return numbers


class MembersAdapter(Adapter):
    @staticmethod
    def accepts(source: Any) -> bool:
        return isinstance(source, Members)

    def draw(self, stream: Stream, shape: Shape) -> Any:
        whole, own = self.source.whole, stream.child(jnp.uint32(0))

        def draw(index: Array) -> Any:
            return whole.sample(own.child(index), whole.batch_shape, math.prod(shape))

        atoms = self.source.each(draw, jnp.arange(self.source.numbers.size))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), atoms)

    def batch_shape(self) -> Shape:
        return self.source.numbers.shape

    def has_atoms(self) -> bool:
        return self.source.whole.has_atoms

    def is_reparameterized(self) -> bool:
        return self.source.whole.adapter.is_reparameterized()

    def select(self, members: Array) -> Members:
        return Members(self.source.whole, self.source.numbers.ravel()[members])

    def marginal(self) -> Marginal:
        return _MembersMarginal(self.source, self.source.whole.adapter.marginal())

    def integrate(self, request: integration.Request) -> Any:
        whole = integration.integrate(
            self.source.whole, replace(request, members=self.source.numbers)
        )
        return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1])[self.source.numbers], whole)


@dataclass(frozen=True)
class _MembersMarginal(Marginal):
    members: Members
    whole: Marginal

    def _each(self, function: Callable[[Array], Array], values: Array) -> Array:
        numbers = self.members.numbers
        flat = values.reshape(len(values), numbers.size, *values.shape[1 + numbers.ndim :])
        return self.members.each(function, jnp.moveaxis(flat, 1, 0))

    def cdf(self, x: Array) -> Array:
        return self._each(self.members.whole.cdf, x)

    def quantile(self, q: Array) -> Array:
        return self._each(self.members.whole.quantile, q)

    def is_sound(self) -> Any:
        return self.whole.is_sound()
