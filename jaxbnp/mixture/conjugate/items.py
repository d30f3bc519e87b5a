"""The data as the conjugate moves see them, and the clusters that they make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.blocks import fill_blocks, items_in_a_block, on_cpu
from jaxbnp.mixture.conjugate.factor import Factor

# A sum of this many products, written out, is quicker than a matrix product.
# It takes a second copy of the statistics, for which very large data have no room.
_FEW, _MOST_COPIED = 16, 2**21
_CHEAP_STATISTICS, _SLOTS_AT_ONCE = 48, 4


class Items(NamedTuple):
    """Rows from `n` on are padding, so that most new sizes of data compile nothing."""

    n: Array
    statistics: Array
    log_alone: Array
    """Each item's evidence as a cluster of its own."""
    columns: tuple[Array, ...] = ()
    """The statistics one by one, if they are few."""

    @classmethod
    def of(cls, factor: Factor, rows: Any, n: Array, has_base: bool = True) -> "Items":
        """Without a base, `log_alone` is left at 0."""

        def one_block(own: Any, _: Array) -> tuple[Array, Array]:
            found = factor.statistics(own)
            return found, factor.log_alone(own) if has_base else jnp.zeros_like(found[:, 0])

        statistics, log_alone = by_blocks(one_block, rows, n, factor.size)
        is_copied = factor.size <= _FEW and statistics.size <= _MOST_COPIED
        return cls(n, statistics, log_alone, tuple(statistics.T) if is_copied else ())

    def table(self, atoms: Array, start: Array, block: int) -> Array:
        """Log likelihoods of a block of items, with a row for each atom."""
        if not self.columns:
            return atoms @ lax.dynamic_slice_in_dim(self.statistics, start, block).T
        rows = (lax.dynamic_slice_in_dim(column, start, block) for column in self.columns)
        return jnp.asarray(sum(atoms[:, k, None] * row[None] for k, row in enumerate(rows)))

    def clusters(self, labels: Array, capacity: int) -> "Clusters":
        counts = jax.ops.segment_sum(jnp.ones_like(labels), labels, capacity)
        return Clusters(labels, counts, jax.ops.segment_sum(self.statistics, labels, capacity))


class Clusters(NamedTuple):
    """They fill the first slots."""

    labels: Array
    """`NOWHERE` for the padding."""
    counts: Array
    totals: Array

    @property
    def number(self) -> Array:
        return jnp.sum(self.counts > 0, dtype=jnp.int32)


class Drawn(NamedTuple):
    """What is drawn given the partition."""

    atoms: Array
    log_jumps: Array
    log_odds: Array
    shared: Any = None
    """If there are groups, the `SharedMeasure` whose jumps and odds those are."""


def block_size(size: int, width: int) -> int:
    """A divisor of a padded size, for rows of this many numbers."""
    while size > items_in_a_block(max(width, 32)) and size % 2 == 0:
        size //= 2
    return size


def by_blocks(function: Callable[[Any, Array], Any], rows: Any, n: Array, width: int) -> Any:
    """Apply `function(block, number)` to the blocks that hold the first n rows, and join them."""
    size = len(jax.tree.leaves(rows)[0])
    block = block_size(size, width)

    def of(number: Array, start: Array) -> Any:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), rows)
        return function(own, number)

    return fill_blocks(of, size, block, n)


def by_slots(function: Callable[[Any, Array], Any], slots: Any, used: Array) -> Any:
    """Apply `function(block, number)` to the slots. If that is dear, unused ones are left at 0."""
    capacity, size = jax.tree.leaves(slots)[0].shape

    def of(number: Array, start: Array) -> Any:
        return function(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), slots), number
        )

    block = _SLOTS_AT_ONCE if size > _CHEAP_STATISTICS and on_cpu() else capacity
    return fill_blocks(of, capacity, block, used)
