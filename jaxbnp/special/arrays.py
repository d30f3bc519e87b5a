"""Array plumbing that the kernels share."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp.special.derivative import same_tangent, with_derivative

_WORTH_BLOCKING = 512
# Whole vectors first.
_WIDTHS = (20, 16, 24, 12, 25, 10, 15, 18, 14)
_SORTS_AT_ONCE = 10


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


def even_blocks(total: int, limit: int) -> tuple[int, int]:
    """A count and a size ≤ limit of blocks that cover total; exactly, where that is easy."""
    fewest = math.ceil(total / limit)
    count = next((c for c in range(fewest, 2 * fewest + 1) if total % c == 0), fewest)
    return count, math.ceil(total / count)


def anywhere(flags: Array) -> Array:
    """`jnp.any`, which XLA would compile as a tree of up to five loops."""
    return flags.astype(jnp.float32).sum() > 0 if flags.size >= 2**12 else flags.any()


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """Apply an elementwise function that needs much scratch space, `size` elements at a time."""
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


def _triangle(size: int, dtype: np.dtype, reverse: bool, diagonal: int = 0) -> np.ndarray:
    lower = np.tri(size, k=diagonal, dtype=dtype)
    return lower if reverse else lower.T


def _sums_before(totals: Array, reverse: bool) -> Array:
    """Prefix sums that leave each element's own value out."""
    if totals.shape[-1] <= 128:
        return totals @ _triangle(totals.shape[-1], totals.dtype, reverse, diagonal=-1)
    sums, zero = _cumsum_by_matmul(totals, reverse), jnp.zeros_like(totals[:, :1])
    return materialize(jnp.hstack([sums[:, 1:], zero] if reverse else [zero, sums[:, :-1]]))


def _cumsum_by_matmul(x: Array, reverse: bool) -> Array:
    """Prefix sums as small triangular products, twice as fast as XLA's own on a CPU."""
    n = x.shape[-1]
    width = n if n <= 40 else next((w for w in _WIDTHS if n % w == 0), 16)
    count = math.ceil(n / width)
    padded = jnp.pad(materialize(x).reshape(-1, n), [(0, 0), (0, count * width - n)])
    sums = padded.reshape(-1, width) @ _triangle(width, x.dtype, reverse)
    if count > 1:
        totals = sums[:, 0 if reverse else -1].reshape(-1, count)
        sums = materialize(sums + _sums_before(totals, reverse).reshape(-1, 1))
    return sums.reshape(-1, count * width)[:, :n].reshape(x.shape)


def cumsum(x: Array, reverse: bool = False) -> Array:
    """Prefix sums of finite values along the last axis."""
    native = partial(lax.cumsum, axis=x.ndim - 1, reverse=reverse)
    if x.size < _WORTH_BLOCKING:
        return native(x)
    blocked = partial(_cumsum_by_matmul, reverse=reverse)
    return lax.platform_dependent(x, cpu=blocked, default=native)


@jax.jit
def _behind_a_loop(x: Array) -> Array:
    def on_cpu(x: Array) -> Array:
        start = lax.optimization_barrier((jnp.bool_(False), x))
        return lax.while_loop(lambda state: state[0], lax.optimization_barrier, start)[1]

    value = lax.platform_dependent(lax.stop_gradient(x), cpu=on_cpu, default=lambda x: x)
    return with_derivative(value, same_tangent, x)


def materialize(x: Array) -> Array:
    """x, computed once in a vectorised loop of its own rather than inside its consumers.

    XLA's CPU backend fuses across `optimization_barrier`, but not across a loop that never
    runs. The barriers only keep it from seeing that, and the loop compiles to no code.
    """
    return x if x.size < _WORTH_BLOCKING // 2 else _behind_a_loop(x)


def mend_order(x: Array) -> Array:
    """Make rows that descend up to rounding descend exactly, by a running minimum."""

    def rises(state: tuple[Array, Array]) -> Array:
        return anywhere(state[1][..., 1:] > state[1][..., :-1])

    def look_back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, rows = state
        earlier = jnp.arange(x.shape[-1], dtype=jnp.int32) - reach
        return 2 * reach, jnp.minimum(rows, jnp.take(rows, earlier.clip(0), -1, mode="clip"))

    # Unlike a conditional, a loop copies nothing when all is well.
    _, mended = lax.while_loop(rises, look_back, (jnp.int32(1), lax.stop_gradient(x)))
    return with_derivative(mended, same_tangent, x)


def _sort(rows: Array) -> Array:
    # The stable sort merges, and so gains from rows that are made of sorted runs.
    return lax.sort(rows, is_stable=True)


def _sort_in_parts(rows: Array) -> Array:
    """JAX 0.10 gives each sort one CPU core, but runs separate sorts side by side."""
    parts = jnp.array_split(rows, min(len(rows), _SORTS_AT_ONCE))
    return jnp.concatenate([_sort(part) for part in parts])


def _ranked_tangents(_: Array, inputs: Any, tangents: Any) -> Array:
    return jnp.take_along_axis(tangents[0], jnp.argsort(-inputs[0], axis=-1), -1)


def rank_logs(log_weights: Array) -> Array:
    """Sort rows of values ≤ 0 downward, as integers, which XLA does four times as fast."""
    sizes = materialize(jnp.abs(lax.stop_gradient(log_weights)))
    bits = lax.bitcast_convert_type(sizes, f"int{8 * log_weights.dtype.itemsize}")
    on_cpu = _sort_in_parts if bits.size >= 2**17 else _sort
    ranked = lax.platform_dependent(bits, cpu=on_cpu, default=_sort)
    value = -lax.bitcast_convert_type(ranked, log_weights.dtype)
    return with_derivative(value, _ranked_tangents, log_weights)
