"""Searches that end on an exact float or index."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.floats import tiny
from jaxbnp._support.shapes import align
from jaxbnp._xla import loops


def first_float(reached: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The last float at which a rising test fails and the first at which it holds, elementwise.

    It bisects the floats themselves, so a step of the test is hit exactly.
    """
    bits = 8 * like.dtype.itemsize
    integer = jnp.dtype(f"int{bits}")
    # Ranks skip the subnormal numbers, which XLA reads as 0.
    skipped = (1 << jnp.finfo(like.dtype).nmant) - 1

    def as_float(rank: Array) -> Array:
        size = lax.bitcast_convert_type(jnp.abs(rank) + skipped, like.dtype)
        return jnp.where(size < tiny(size), 0, jnp.where(rank < 0, -size, size))

    def halve(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        holds = reached(as_float(middle))
        return jnp.where(holds, low, middle), jnp.where(holds, middle, high)

    top = lax.bitcast_convert_type(jnp.full_like(like, jnp.inf), integer) - skipped
    low, high = lax.fori_loop(0, bits, halve, loops.start((-top, top), partial(halve, 0)))
    return as_float(low), as_float(high)


def pick(table: Array, index: Array) -> Array:
    """`table[..., index]`, where the table's leading axes broadcast with the index."""
    table, index = align(table, index[..., None])
    return jnp.take_along_axis(table, index, axis=-1, mode="clip")[..., 0]


def count_before(table: Array, is_before: Callable[[Array], Array], shape: tuple) -> Array:
    """How many of the leading entries in the table's last axis pass the test."""
    size, count = table.shape[-1], jnp.zeros(shape, jnp.int32)
    for bit in reversed(range(size.bit_length())):
        further = count + (1 << bit)
        count = jnp.where((further <= size) & is_before(pick(table, further - 1)), further, count)
    return count
