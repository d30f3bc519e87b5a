"""Pytrees of arrays that have a row for each slot of a cluster, or for each item."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.blocks import fill_blocks, items_in_a_block, on_cpu

NOWHERE = 2**30
"""The label of padding, which may follow the last item."""
# In microseconds. A shorter turn of a loop would be mostly overhead.
_TURN_TIME = 20


def take(atoms: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), atoms)


def put(atoms: Any, index: Array, new: Any) -> Any:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, x: leaf.at[index].set(x, mode="drop"), atoms, new)


def choose(flags: Array, first: Any, second: Any) -> Any:
    """`jnp.where` along the leading axes of two pytrees."""

    def pick(x: Array, y: Array) -> Array:
        return jnp.where(flags.reshape(flags.shape + (1,) * (x.ndim - flags.ndim)), x, y)

    return jax.tree.map(pick, first, second)


def with_slots(slots: Any, capacity: int, mode: str = "constant") -> Any:
    """A pytree of arrays, each lengthened along its first axis."""

    def lengthened(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, capacity - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode)

    return jax.tree.map(lengthened, slots)


def sizes_of(labels: Array, capacity: int) -> Array:
    return jax.ops.segment_sum(jnp.ones_like(labels), labels, capacity)


def sliced(rows: Any, start: Array, size: int) -> Any:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), rows)


def block_size(size: int, width: int) -> int:
    """A divisor of a padded size, for rows of this many numbers."""
    while size > items_in_a_block(max(width, 32)) and size % 2 == 0:
        size //= 2
    return size


def by_blocks(function: Callable[[Any, Array], Any], rows: Any, n: Array, width: int) -> Any:
    """Apply `function(block, number)` to the blocks that hold the first n rows, and join them."""
    size = len(jax.tree.leaves(rows)[0])
    block = block_size(size, width)
    return fill_blocks(lambda i, start: function(sliced(rows, start, block), i), size, block, n)


def by_slots(function: Callable[[Any, Array], Any], slots: Any, used: Array, cost: float) -> Any:
    """Apply `function(block, number)` to the slots. If that is dear, unused ones are left at 0."""
    capacity = len(jax.tree.leaves(slots)[0])
    block = min(math.ceil(_TURN_TIME / cost), capacity) if on_cpu() else capacity
    return fill_blocks(
        lambda i, start: function(sliced(slots, start, block), i), capacity, block, used
    )
