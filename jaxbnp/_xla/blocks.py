"""Work in blocks, sized to fit a CPU's cache and allocator, or to keep another device busy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.memory import device_memory
from jaxbnp._support.padding import bucket
from jaxbnp._xla import loops

_CPU_ATOMS = 2**20
# An array of a device's block. A sampler holds a few at once, and should leave most memory free.
_DEVICE_BYTES, _SHARE_OF_MEMORY = 2**28, 1 / 64


def on_cpu() -> bool:
    """For choices of size, which tracing must fix. Others can use `lax.platform_dependent`."""
    return jax.default_backend() == "cpu"


def atoms_in_a_block(dtype: Any) -> int:
    """A power of two."""
    if on_cpu():
        return _CPU_ATOMS
    room = int(min(_DEVICE_BYTES, device_memory() * _SHARE_OF_MEMORY))
    return bucket(room + 1) // 2 // np.dtype(dtype).itemsize


def items_in_a_block(slots: int) -> int:
    """For a table with a row for each slot."""
    return max((2**17 if on_cpu() else atoms_in_a_block(np.float32)) // slots, 16)


def even_blocks(total: Any, limit: int) -> tuple[Any, Any]:
    """The count and size of the fewest equal blocks, of at most `limit`, that cover the total."""
    count = -(-total // limit)
    return count, -(-total // count)


def fill_blocks(
    block: Callable[[Array, Array], Any], total: Any, count: Any, size: Any, length: int
) -> Any:
    """Arrays of `length` rows, in which `block(index, start)` has filled the first `total`.

    A block's rows from `size` on are padding. The last block overlaps the one before, so that the
    result need not be cut, which would copy it.
    """
    if length >= 2**31:  # Past any int32 start.
        stacked = lax.map(lambda index: block(index, 0 * index), jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)
    block = jax.jit(block, inline=True)  # So that it is traced once.

    def write(index: Array, whole: Any) -> Any:
        start = jnp.minimum(index * size, total - size)
        return jax.tree.map(
            lambda x, rows: lax.dynamic_update_slice_in_dim(x, rows, start, 0),
            whole,
            block(index, start),
        )

    zero = np.int32(0)
    shapes = jax.eval_shape(block, zero, zero)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), shapes)
    blank = loops.start(blank, lambda whole: write(jnp.asarray(zero), whole))
    return lax.fori_loop(zero, count if isinstance(count, Array) else np.int32(count), write, blank)


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """Apply an elementwise function that needs much scratch space; on a CPU, `size` at a time.

    Beside bounding memory, it gains 1.3 on gamma quantiles with a shape each.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    total = math.prod(shape)
    if not on_cpu():
        size *= atoms_in_a_block(arrays[0].dtype) >> 15
    if total <= size:
        return function(*arrays)
    count, size = even_blocks(total, size)

    def split(x: Array) -> Array:
        flat = jnp.broadcast_to(x, shape).ravel()
        return jnp.pad(flat, (0, count * size - total), "edge").reshape(count, size)

    def apply(chunks: list[Array | None]) -> Array:
        return function(*(x if c is None else c for x, c in zip(arrays, chunks, strict=True)))

    flat = loops.map_rows(apply, [split(x) if x.ndim else None for x in arrays]).ravel()
    return flat[:total].reshape(shape)
