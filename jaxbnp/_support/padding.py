"""The one rounding of sizes, for those that data set: seen values, counts and a mixture's rows.

A larger data set then seldom compiles anything. The size depends on the data's length alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbnp._support.checks import is_committed, is_traced

_LEAST = 32


def padded_size(n: int) -> int:
    """The next of 0, 32, 48, 64, 96, 128 and so on."""
    power = max(1 << (n - 1).bit_length(), _LEAST)
    return n and (power * 3 // 4 if _LEAST < n <= power * 3 // 4 else power)


def padded(rows: Any, fill: float | None = None) -> Any:
    """Lengthen each leaf to its `padded_size`, with its last row unless there is a `fill`."""

    def lengthened(leaf: Any) -> Any:
        # The host compiles nothing, but would lose the device that an array was committed to.
        is_placed = is_traced(leaf) or is_committed(leaf)
        xp: Any = jnp if is_placed else np
        leaf = xp.asarray(leaf)
        last = leaf[-1:] if fill is None else xp.full_like(leaf[-1:], fill)
        return xp.concatenate([leaf, last.repeat(padded_size(len(leaf)) - len(leaf), axis=0)])

    return jax.tree.map(lengthened, rows)
