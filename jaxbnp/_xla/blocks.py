"""Work in blocks, whose scratch space stays small."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# Paths are drawn in blocks of about this many atoms, which bounds the scratch memory.
BLOCK_ATOMS = 2**20


def items_in_a_block(slots: int) -> int:
    """For a table with a row for each slot: one that fits a CPU's cache, or that fills a GPU."""
    return max((2**17 if jax.default_backend() == "cpu" else 2**26) // slots, 16)


def even_blocks(total: int, limit: int) -> tuple[int, int]:
    """A count and a size ≤ limit of blocks that cover total; exactly, where that is easy."""
    fewest = math.ceil(total / limit)
    count = next(
        (c for c in range(fewest, fewest + min(fewest, 10**4) + 1) if total % c == 0), fewest
    )
    return count, math.ceil(total / count)


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """Apply an elementwise function that needs much scratch space, `size` elements at a time.

    Beside bounding memory, it gains 1.3 on gamma quantiles with a shape each.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    total = math.prod(shape)
    if total <= size:
        return function(*arrays)
    count, size = even_blocks(total, size)

    def split(x: Array) -> Array:
        flat = jnp.broadcast_to(x, shape).ravel()
        return jnp.pad(flat, (0, count * size - total), "edge").reshape(count, size)

    def apply(chunks: list[Array | None]) -> Array:
        return function(*(x if c is None else c for x, c in zip(arrays, chunks, strict=True)))

    flat = lax.map(apply, [split(x) if x.ndim else None for x in arrays]).ravel()
    return flat[:total].reshape(shape)
