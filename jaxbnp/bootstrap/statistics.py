"""Draws of a mean, a quantile, or any function of the weighted rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    QUANTILE_LEVEL,
    checked_float,
    float_dtype,
    is_traced,
    nan_unless,
    require_function,
)
from jaxbnp._support.precision import USE_64_BITS
from jaxbnp._xla import loops
from jaxbnp._xla.closures import Versioned
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel, long_kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.bootstrap.reading import read_rows
from jaxbnp.bootstrap.weighting import Rubin, Weighting, checked_draws, normalized, weighting_of
from jaxbnp.measure.choosing import NO_CHOICE_GRADIENT
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


@long_kernel(2, 3)
def _applied(key: Array, weighting: Weighting, statistic: Callable[..., Any], draws: int) -> Any:
    return weighting.over_draws(lambda rows, w: statistic(rows, normalized(w, rows)), key, draws)


def apply(
    key: Array,
    statistic: Callable[[Any, Array], Any],
    data: Any,
    draws: int,
    *,
    prior: Any = None,
    units: Any = None,
    strata: Any = None,
) -> Any:
    """Draw any statistic of the weighted rows.

    Args:
        key: A JAX random key.
        statistic: A JAX function from `(rows, weights)` to a pytree. The rows are as `data`, with
            a dict for a table, and the weights sum to 1. It compiles once for each function.
        data: With a row for each item.
        draws: How many.
        prior: A process, whose base draws rows.
        units: Labels of the rows that are drawn together.
        strata: Labels of the rows whose share is fixed.

    Returns:
        The statistic's arrays, each with a first axis for the draws.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> def variance(x, weights):
        ...     return weights @ (x - weights @ x) ** 2
        >>> drawn = bnp.bootstrap.apply(jax.random.key(0), variance, np.arange(12.0), 4000)
        >>> print(f"{drawn.mean():.0f}")
        11
    """
    draws = checked_draws(key, draws)
    require_function("statistic", statistic)
    weighting = weighting_of(read_rows(data), prior, units, strata)
    return _applied(key, weighting, Versioned.of(statistic, *weighting.types()), draws)


@long_kernel(3)
def _means(key: Array, weighting: Weighting, origins: Any, draws: int) -> Any:
    """The origins come in two floats each. Only a path's rows are not yet measured from them."""

    def of_draw(rows: Any, weights: Array) -> Any:
        def of_column(x: Array, origin: Array) -> Array:
            x = x.astype(weights.dtype) - (0 if isinstance(weighting, Rubin) else origin[:1])
            rest = origin[1] if isinstance(weighting, Rubin) else 0
            return origin[0] + (
                rest + jnp.tensordot(weights, x, 1, precision="highest") / weights.sum()
            )

        return jax.tree.map(of_column, rows, origins)

    return weighting.over_draws(of_draw, key, draws)


def _origin(name: str, x: Any, dtype: np.dtype) -> Any:
    """A column's mean as the sum of two floats, unless the first is coarser than its draws."""
    if is_traced(x):
        return jnp.stack([own := constant(x).astype(dtype).mean(axis=0), 0 * own])
    exact = x.mean(axis=0, dtype=float)
    near, error = exact.astype(dtype), x.std(axis=0, dtype=float) / len(x) ** 0.5
    if x.dtype.itemsize > dtype.itemsize and np.any(
        (np.spacing(abs(near)) > error) & (np.ptp(x, axis=0) > 0)
    ):
        raise ValueError(
            f"the draws of the mean of {name} would differ by less than {dtype} can hold there; "
            f"subtract an origin, or {USE_64_BITS}"
        )
    return np.stack([near, (exact - near).astype(dtype)])


def mean(
    key: Array, data: Any, draws: int, *, prior: Any = None, units: Any = None, strata: Any = None
) -> Any:
    """Draw the mean of every column, under the same weights.

    Args:
        key: A JAX random key.
        data: With a row for each item.
        draws: How many.
        prior: A process, whose base draws rows.
        units: Labels of the rows that are drawn together.
        strata: Labels of the rows whose share is fixed.

    Returns:
        Arrays like those of `data`, or a dict for a table, with a row for each draw.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> drawn = bnp.bootstrap.mean(jax.random.key(0), [3, 5, 9, 11], 4000)
        >>> print(f"{drawn.mean():.0f} {drawn.var():.0f}")
        7 2
    """
    draws, rows = checked_draws(key, draws), read_rows(data)
    weighting = None if prior is None else weighting_of(rows, prior, units, strata)
    dtype = weighting.dtype if weighting else float_dtype(*jax.tree.leaves(rows))
    origins = jax.tree.map_with_path(
        lambda path, x: _origin(f"data{jax.tree_util.keystr(path)}", x, dtype), rows
    )

    def centred(x: Any, origin: Any) -> Any:
        if is_traced(x):
            return x.astype(dtype) - origin[:1]
        return (x - origin.sum(axis=0, dtype=float)).astype(dtype)

    weighting = weighting or weighting_of(jax.tree.map(centred, rows, origins), None, units, strata)
    return _means(key, weighting, origins, draws)


def _draw_binomial(stream: Stream, n: Array, p: Array) -> Array:
    """By halving: the middle one of n uniforms is a beta variable. That holds in float32 too."""

    def halved(loop: Any) -> Any:
        turn, below, n, p = loop
        middle = (n + 1) // 2
        shapes = jnp.stack([middle, n + 1 - middle]).clip(1).astype(stream.dtype)
        logit = jnp.subtract(*draw_log_gamma(stream.child(turn), shapes, shapes.shape))
        low, high = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        is_under = (low <= p) & (p > 0)
        rest, p = (
            jnp.where(is_under, n - middle, (middle - 1).clip(0)),
            jnp.where(is_under, 1 - (1 - p) / high, p / low),
        )
        return turn + 1, below + is_under * middle, rest, p.clip(0, 1)

    start = jnp.int32(0), jnp.zeros_like(n), n, jnp.broadcast_to(p, n.shape)
    return loops.while_loop(lambda loop: loop[2].any(), halved, start)[1]


@kernel(3)
def _quantiles_of_one_column(key: Array, ordered: Array, q: Array, draws: int) -> Array:
    """The weights' sums are ordered uniforms, so a quantile's rank is binomial and needs none."""
    stream, order = Stream.from_key(key, q.dtype), jnp.argsort(q)
    levels = jnp.nan_to_num(constant(q))[order]
    earlier = jnp.pad(levels[:-1], (1, 0))

    def further(rank: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        rank += _draw_binomial(stream.child(own[0]), len(ordered) - 1 - rank, own[1])
        return rank, rank

    chances = jnp.where(earlier < 1, (levels - earlier) / (1 - earlier), 0)
    ranks = loops.scan(further, jnp.zeros(draws, jnp.int32), (jnp.arange(len(q)), chances))[1]
    return _valid(ordered[ranks[jnp.argsort(order)].T], ordered, q)


def _valid(found: Array, column: Array, q: Array) -> Array:
    is_valid = jnp.isfinite(column).all() & QUANTILE_LEVEL.contains(q)
    found = nan_unless(jnp.broadcast_to(is_valid, found.shape), found.astype(q.dtype))
    return refuse_gradient(found, q, NO_CHOICE_GRADIENT)


@long_kernel(3)
def _quantiles(key: Array, weighting: Weighting, q: Array, draws: int) -> Any:
    def of_column(order: Array, x: Array, weights: Array) -> Array:
        # Each half is summed from its own end, where rounding would lose a small weight.
        ends = jnp.stack([weights[order], weights[order[::-1]]])
        below, above = lax.cummax(jnp.cumsum(ends, axis=1), axis=1)
        levels, tiny = constant(q), jnp.finfo(below.dtype).tiny  # A row must have some weight.
        low = jnp.searchsorted(below, jnp.maximum(levels * below[-1], tiny))
        high = len(x) - 1 - jnp.searchsorted(above, (1 - levels) * above[-1], side="right")
        found = x[order[jnp.where(levels > 0.5, high, low)]]
        return _valid(found, x, q) + 0 * below[-1].astype(q.dtype)

    def orders(rows: Any) -> Any:
        return jax.tree.map(lambda x: jnp.argsort(x.reshape(len(x), -1).T), rows)

    def of_draw(rows: Any, weights: Array) -> Any:
        def of_array(order: Array, x: Array) -> Array:
            found = jax.vmap(partial(of_column, weights=weights), (0, 1), 1)(
                order, x.reshape(len(x), -1)
            )
            return found.reshape(q.shape + x.shape[1:])

        return jax.tree.map(of_array, orders(rows) if shared is None else shared, rows)

    shared = orders(weighting.rows) if isinstance(weighting, Rubin) else None
    return weighting.over_draws(of_draw, key, draws)


def quantile(
    key: Array,
    data: Any,
    q: ArrayLike,
    draws: int,
    *,
    prior: Any = None,
    units: Any = None,
    strata: Any = None,
) -> Any:
    """Draw each column's least value at which the weights reach q, under the same weights.

    Args:
        key: A JAX random key.
        data: With a row for each item.
        q: Probabilities.
        draws: How many.
        prior: A process, whose base draws rows.
        units: Labels of the rows that are drawn together.
        strata: Labels of the rows whose share is fixed.

    Returns:
        Arrays like those of `data`, each shaped `(draws,) + q.shape` + the shape of a row.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> drawn = bnp.bootstrap.quantile(jax.random.key(0), np.arange(101), [0.5, 0.9], 4000)
        >>> print(*(f"{x:.0f}" for x in drawn.mean(axis=0)))
        50 90
    """
    structure: Any
    draws, (leaves, structure) = checked_draws(key, draws), jax.tree.flatten(read_rows(data))
    dtype = float_dtype(*leaves)
    levels = checked_float(dtype, "q", q, QUANTILE_LEVEL)
    is_plain = all(x is None for x in (prior, units, strata))
    if is_short := is_plain and [x.ndim for x in leaves] == [1]:
        leaves = [(jnp if is_traced(leaves) else np).sort(leaves[0])]
    # Whole numbers come back as floats, which must be able to hold them.
    rows = structure.unflatten(
        x if x.dtype.kind == "f" or prior else x.astype(dtype if is_traced(x) else float)
        for x in leaves
    )
    weighting = weighting_of(rows, prior, units, strata)
    if is_short:
        found = jax.tree.map(
            lambda x: _quantiles_of_one_column(key, x, levels.ravel(), draws), weighting.rows
        )
    else:
        found = _quantiles(key, weighting, levels.ravel(), draws)
    return jax.tree.map(lambda x: x.reshape(draws, *levels.shape, *x.shape[2:]), found)
