"""Draws of a survival curve, from times that may be censored on the right."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import Domain, checked_points, float_dtype, is_traced, nan_unless
from jaxbnp._support.precision import require_undamaged
from jaxbnp._xla.blocks import even_size, fill_blocks, paths_in_a_block
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import long_kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.base.plain import is_off_the_default_base
from jaxbnp.bootstrap.reading import read_rows
from jaxbnp.bootstrap.weighting import Rubin, check_prior, checked_draws, weighting_of
from jaxbnp.measure.cdf import NO_STEP_GRADIENT
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.special.elementary import softplus
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

_FLAG = Domain("true or false, or 1 or 0", lambda x: (x == 0) | (x == 1))


def _weighted(key: Array, weighting: Rubin, at: Array, draws: int) -> Array:
    """Kaplan and Meier's curve of the weighted rows. Its hazards are Lo's (1993) beta variables."""
    times, observed = weighting.rows
    order = jnp.lexsort((observed == 0, times))  # A row that is censored at t outlives t.
    places = jnp.searchsorted(times[order].astype(at.dtype), at, side="right")

    def curve(_: Any, weights: Array) -> Array:
        later = jnp.cumulative_sum(weights[order][::-1], include_initial=True)[-2::-1]
        logs = jnp.where(observed[order] == 1, -jnp.log1p(weights[order] / later), 0)
        return jnp.exp(jnp.cumulative_sum(logs, include_initial=True)[places])

    return weighting.over_draws(curve, key, draws)


def _under_a_prior(key: Array, rows: Any, prior: DirichletProcess, at: Array, draws: int) -> Array:
    """The line is cut at every time and point. Each cell is outlived with a beta chance."""
    times, observed = rows[0].astype(at.dtype), rows[1].astype(at.dtype)
    cuts, (theta,) = jnp.sort(jnp.concatenate([times, at])), prior.masked_parameters()
    levels = lax.cummax(prior.base_measure.cdf(cuts))
    cells = jnp.searchsorted(cuts, times)
    events, leaving = (jnp.zeros_like(cuts).at[cells].add(x) for x in (observed, 1))
    outliving = jnp.cumsum(leaving[::-1])[::-1] - events
    shapes = jnp.stack(
        [theta * jnp.diff(levels, prepend=0) + events, theta * (1 - levels) + outliving]
    )
    shapes, stream = shapes.astype(at.dtype)[:, None], Stream.from_key(key, at.dtype)
    size = even_size(draws, paths_in_a_block(2 * len(cuts), at.dtype, True))

    def block(number: Array, _: Array) -> Array:
        safe = jnp.broadcast_to(jnp.where(shapes > 0, shapes, 1), (2, size, len(cuts)))
        ending, lasting = jnp.where(
            shapes > 0, draw_log_gamma(stream.child(number), safe, safe.shape), -jnp.inf
        )
        logs = jnp.where(ending == -jnp.inf, 0, -softplus(ending - lasting))
        return jnp.exp(jnp.cumsum(logs, axis=1)[:, jnp.searchsorted(cuts, at)])

    is_covered = ~(prior.base_measure.is_default & is_off_the_default_base(times).any())
    return nan_unless(is_covered & ~jnp.isnan(shapes).any(), fill_blocks(block, draws, size))


@long_kernel(4)
def _curves(key: Array, weighting: Rubin, prior: Any, at: Array, draws: int) -> Array:
    (times, observed), moving = weighting.rows, (weighting, prior, at)
    weighting, prior, points = constant((weighting, prior, at.ravel()))
    found = (
        _under_a_prior(key, weighting.rows, prior, points, draws)
        if prior
        else _weighted(key, weighting, points, draws)
    )
    is_valid = jnp.all(jnp.isfinite(times) & _FLAG.contains(observed)) & (points == points)[None]
    found = nan_unless(is_valid, found.astype(at.dtype))
    return refuse_gradient(found.reshape(draws, *at.shape), moving, NO_STEP_GRADIENT)


def survival(
    key: Array,
    times: Any,
    observed: Any,
    at: ArrayLike,
    draws: int,
    *,
    prior: Any = None,
    units: Any = None,
    strata: Any = None,
) -> Array:
    """Draw the chance of outliving each of some times.

    The draws' mean is Kaplan and Meier's curve, which stays level past the last time. Under a
    prior it is Susarla and Van Ryzin's (1976), which follows the base there.

    Args:
        key: A JAX random key.
        times: When each row's event came, or its watch ended.
        observed: For each row, true if the event came.
        at: The times t of P(T > t).
        draws: How many.
        prior: A `DirichletProcess`, whose base is a law of times.
        units: Labels of the rows that are drawn together.
        strata: Labels of the rows whose share is fixed.

    Returns:
        An array shaped `(draws,) + at.shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> drawn = bnp.bootstrap.survival(jax.random.key(0), [2, 3, 5, 8], [1, 0, 1, 0], 6, 4000)
        >>> print(f"{drawn.mean():.1f}")
        0.4
    """
    draws, rows = (
        checked_draws(key, draws),
        (read_rows(times, "times"), read_rows(observed, "observed")),
    )
    shapes = [getattr(own, "shape", ()) for own in rows]
    if shapes[0] != shapes[1] or len(shapes[0]) != 1:
        raise ValueError(f"times and observed must be vectors of one length, got shapes {shapes}")
    _FLAG.check("observed", rows[1])
    if prior is not None:
        check_prior(prior, units, strata)
        if not isinstance(prior, DirichletProcess) or not prior.base_measure.atom.is_scalar:
            raise TypeError(f"censored times need a DirichletProcess on the line, got {prior!r}")
        prior.base_measure.require_cdf("give a distribution that has one")
        if (
            prior.base_measure.is_default
            and not is_traced(rows)
            and is_off_the_default_base(rows[0]).any()
        ):
            raise ValueError("the default base is uniform on [0, 1]; give the prior a law of times")
    dtype = float_dtype(rows[0])
    rows = rows[0] if rows[0].dtype.kind == "f" else rows[0] * 1.0, rows[1]
    require_undamaged("times", rows[0])
    return _curves(
        key, weighting_of(rows, None, units, strata), prior, checked_points(dtype, at), draws
    )
