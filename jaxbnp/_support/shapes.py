"""Broadcasting that is explicit, so that it passes `jax_numpy_rank_promotion`."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def align(*arrays: Array) -> list[Array]:
    """Give every array but the scalars the same rank, without copying any."""
    rank = max(array.ndim for array in arrays)
    return [
        array.reshape((1,) * (rank - array.ndim) + array.shape) if array.ndim else array
        for array in arrays
    ]


def along_last(values: Any, like: Array) -> Array:
    """A vector of constants, shaped to broadcast against `like[..., None]`."""
    return jnp.asarray(values, like.dtype).reshape((1,) * like.ndim + (-1,))


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)
