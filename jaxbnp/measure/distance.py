"""Distances between two paths on the line, of which the second may be all residual.

Between the *knots*, which are both paths' atoms, the gap between the cdfs is a line in the second
cdf. So each distance is a closed form on each piece. That is exact unless a residual is spread
otherwise than the second cdf, or the distance is along x. For those, each base adds its quantiles
to the knots.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import is_traced, nan_unless
from jaxbnp._support.polynomial import polynomial
from jaxbnp._support.precision import USE_64_BITS
from jaxbnp._xla.blocks import even_size, fill_blocks, paths_in_a_block
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure.cdf import NO_STEP_GRADIENT

KINDS = "kolmogorov", "cramer-von-mises", "anderson-darling", "wasserstein"
_QUANTILES, _TOLERANCE = 1024, 1e-3
# A block's knots need this many arrays at once.
_SCRATCH = 16


class _Cdf(NamedTuple):
    """Just before each sorted knot, and at it. The masses above keep their digits near 1."""

    before: Array
    at: Array
    above_before: Array
    above_at: Array

    @classmethod
    def of(cls, path: Any, knots: Array, jumps: Array) -> "_Cdf":
        levels = jnp.zeros((2, len(knots)), knots.dtype)
        if not path.closed:
            tiny = jnp.finfo(knots.dtype).tiny
            before = jnp.minimum(jnp.nextafter(knots, -jnp.inf), knots - tiny)
            points = jnp.stack([before, knots]) if path.base_measure.has_atoms else knots[None]
            levels = jnp.where(
                jnp.isinf(knots[None]), knots[None] > 0, path.base_measure.cdf(points)
            )
        rest = path.residual.astype(knots.dtype)
        levels = jnp.where(rest == 0, 0, levels)
        below = jnp.cumulative_sum(jumps, include_initial=True)
        above = jnp.cumulative_sum(jumps[::-1], include_initial=True)[::-1]
        lower = below[:-1] + rest * levels[0], below[1:] + rest * levels[-1]
        return cls(*lower, above[:-1] + rest * (1 - levels[0]), above[1:] + rest * (1 - levels[-1]))


def _levels(kind: str, dtype: np.dtype) -> np.ndarray:
    even = np.arange(1, _QUANTILES) / _QUANTILES
    if kind == KINDS[0] or kind == KINDS[1]:
        return even.astype(dtype)
    logits = np.linspace(-1, 1, _QUANTILES) * np.log(2 * np.finfo(dtype).eps)
    return np.union1d(even, 1 / (1 + np.exp(logits))).astype(dtype)


def _over_a_level(first: Array, last: Array, level: Array, rise: Array) -> Array:
    """∫ gap² du / u, from this level of u, where the gap runs straight from first to last."""
    x = rise / level
    # These are ∫ tᵏ x / (1 + xt) dt over (0, 1). For a small x their recurrence runs downward.
    series = x * polynomial([(-1) ** k / (k + 3) for k in range(16)], jnp.minimum(x, 0.1))
    of_none = jnp.log1p(x)
    of_one = jnp.where(x < 0.1, x * (0.5 - series), jnp.where(level > 0, 1 - of_none / x, 1))
    of_two, change = jnp.where(x < 0.1, series, 0.5 - of_one / x), last - first
    return jnp.where(first == 0, 0, first**2 * of_none) + change * (
        2 * first * of_one + change * of_two
    )


def _unresolved_tails(path: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """Of the residual: about what its furthest tails add along x, and its quartiles' spread."""
    least = 2 * np.finfo(dtype).eps
    x = path.base_measure.quantile(
        np.array([least, 16 * least, 0.25, 0.75, 1 - 16 * least, 1 - least], dtype)
    )
    found = 2 * least * (x[1] - x[0] + x[5] - x[4]), x[3] - x[2]
    return jax.tree.map(lambda own: jnp.where(path.residual > 0, path.residual * own, 0), found)


def _between(first: Any, second: Any, kind: str, dtype: np.dtype) -> tuple[Array, Array]:
    """The distance of two single paths; and whether these floats cannot resolve it."""
    spread = [own for own in (first, second) if not own.closed]
    # The gap is a line in the second cdf, unless that has steps of its own.
    knotted = [x for x in spread if x is first or kind == KINDS[3] or x.base_measure.has_atoms]
    extra = [own.base_measure.quantile(_levels(kind, dtype)) for own in knotted]
    atoms = [
        jnp.where(x.log_weights == -jnp.inf, jnp.inf, x.atoms.astype(dtype))
        for x in (first, second)
    ]
    knots = jnp.concatenate([*atoms, *extra, jnp.array([-jnp.inf, jnp.inf], dtype)], dtype=dtype)
    order, count = jnp.argsort(knots), len(atoms[0])
    jumps = (
        jnp.pad(own.weights.astype(dtype), (start, len(knots) - start - len(own.atoms)))[order]
        for own, start in ((first, 0), (second, count))
    )
    knots = knots[order]
    p, q = (_Cdf.of(own, knots, x) for own, x in zip((first, second), jumps, strict=True))

    # A piece runs from a knot to the next greater one.
    is_piece, widths = knots[:-1] < knots[1:], jnp.diff(knots)
    at = jnp.where(q.at < 0.5, p.at - q.at, q.above_at - p.above_at)[:-1]
    before = jnp.where(q.before < 0.5, p.before - q.before, q.above_before - p.above_before)[1:]
    start, end = (jnp.where(is_piece, x, 0) for x in (at, before))
    is_low, is_unresolved = q.at[:-1] < 0.5, jnp.bool_(False)
    rise = jnp.where(is_low, q.before[1:] - q.at[:-1], q.above_at[:-1] - q.above_before[1:])
    # A step may be shared among equal knots, so it is measured from the first of them.
    opens = lax.cummax(jnp.where(jnp.r_[True, is_piece[:-1]], jnp.arange(len(is_piece)), 0))
    step = jnp.where(is_low, q.at[:-1] - q.before[opens], q.above_before[opens] - q.above_at[:-1])
    if kind == "kolmogorov":
        found = jnp.maximum(abs(start), abs(end)).max()
    elif kind == "cramer-von-mises":
        found = jnp.sum(
            step * start**2 + rise * (start**2 + start * end + end**2) / 3, where=is_piece
        )
    elif kind == "anderson-darling":
        found, is_unresolved = _anderson_darling(first, second, q, start, end, rise, step)
    else:
        sizes = abs(start) + abs(end)
        means = jnp.where(start * end < 0, (start**2 + end**2) / sizes, sizes) / 2
        found = jnp.sum(widths * means, where=is_piece & (widths < jnp.inf))
        tails, scale = sum(
            (jnp.stack(_unresolved_tails(x, dtype)) for x in spread), jnp.zeros(2, dtype)
        )
        is_unresolved = tails > _TOLERANCE * (found + scale / 10)
    lost = sum(
        jnp.sum(jnp.where(x.log_weights == -jnp.inf, 0, 0 * x.atoms + 0 * x.weights))
        for x in (first, second)
    )
    return found + (lost + 0 * p.at[-1] + 0 * q.at[-1]).astype(dtype), is_unresolved


def _anderson_darling(
    first: Any, second: Any, q: _Cdf, start: Array, end: Array, rise: Array, step: Array
) -> tuple[Array, Array]:
    lower = _over_a_level(start, end, q.at[:-1], rise)
    upper = _over_a_level(end, start, q.above_before[1:], rise)
    scale = (q.at * q.above_at)[:-1]
    found = jnp.sum(lower + upper, where=rise > 0) + jnp.sum(
        step * start**2 / scale, where=scale > 0
    )
    if second.closed:
        return found, jnp.bool_(False)
    # An atom where the base's cdf rounds to 0 or 1 makes it infinite only if the support has ended.
    low, high = second.base_measure.quantile(np.array([0, 1], found.dtype))
    is_outside = ((first.atoms <= low) | (first.atoms >= high)) & (first.log_weights > -jnp.inf)
    return found, (found == jnp.inf) & ~is_outside.any()


@kernel(2, 3)
def distances(first: Any, second: Any, kind: str, dtype: np.dtype) -> tuple[Array, Array]:
    """Of two `RandomMeasure`s whose paths broadcast together."""
    shape, pair = jnp.broadcast_shapes(first.shape, second.shape), constant((first, second))
    if not (total := math.prod(shape)):
        return jnp.zeros(shape, dtype), jnp.zeros(shape, bool)
    knots = first.log_weights.shape[-1] + second.log_weights.shape[-1] + _QUANTILES
    size = even_size(total, paths_in_a_block(_SCRATCH * knots, dtype, False))

    def one(number: Array) -> tuple[Array, Array]:
        index = jnp.unravel_index(number, shape)[::-1]
        own, other = (
            x[tuple(i % n for i, n in zip(index, x.shape[::-1], strict=False))[::-1]] for x in pair
        )
        return _between(own, other, kind, dtype)

    found = fill_blocks(
        lambda _, start: jax.vmap(one)(start + jnp.arange(size, dtype=jnp.int32)), total, size
    )
    values, flags = (x.reshape(shape) for x in found)
    return refuse_gradient(values, (first, second), NO_STEP_GRADIENT), flags


def checked(kind: str, values: Array, is_unresolved: Array) -> Array:
    if is_traced(is_unresolved):
        return nan_unless(~is_unresolved, values)
    if np.any(is_unresolved):
        cause = (
            "a tail is so heavy that it is infinite, or"
            if kind == KINDS[3]
            else "an atom lies so far out in other's tail that it is"
        )
        remedy = f", or {USE_64_BITS}" * (values.dtype.itemsize < 8)
        raise ValueError(
            f"there is no {kind} distance: {cause} beyond what {values.dtype} resolves; use "
            f'"cramer-von-mises"{remedy}'
        )
    return values
