"""Draws of the parameters that minimize a weighted loss.

Each draw's minimum lies near that of the evenly weighted rows. So all start there, with its
Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxbnp._support.checks import as_real, float_dtype, is_traced, require, require_function
from jaxbnp._support.warn import warn
from jaxbnp._xla import loops
from jaxbnp._xla.closures import Versioned
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import long_kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.bootstrap.bfgs import minimized
from jaxbnp.bootstrap.reading import length, read_rows
from jaxbnp.bootstrap.weighting import Rubin, Weighting, checked_draws, normalized, weighting_of

# A smooth draw stops within about a thousandth of its distance from the start.
_TOLERANCE = 1e-6
_NUDGE, _MOST_PARAMETERS, _PROBES = 1e-3, 1000, (1.0, 1 / 16, 1 / 256)
_NO_GRADIENT = "minimize has no gradient; write the minimum's formula in a statistic for apply"


def _inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """Of a symmetric one, made positive; its axes; and whether it was so already."""
    units = jnp.sqrt(abs(jnp.diagonal(matrix)))
    units = jnp.where(units > 0, units, 1)
    values, axes = jnp.linalg.eigh(jnp.nan_to_num(matrix / jnp.outer(units, units)))
    least, axes = 8 * jnp.finfo(matrix.dtype).eps, axes / units[:, None]
    inverse = jnp.matmul(axes / jnp.maximum(values, least)[None], axes.T, precision="highest")
    return inverse, axes, values[0] > least


@dataclass(frozen=True)
class _Problem:
    loss: Callable[[Array, Any], Array]
    rows: Any
    weights: Array

    def losses(self, x: Array) -> Array:
        return jax.vmap(self.loss, (None, 0))(x, self.rows).astype(x.dtype)

    def objective(self, x: Array) -> Array:
        return jnp.sum(self.weights.astype(x.dtype) * self.losses(x))

    def hessian(self, x: Array) -> Array:
        """A row at a time, since all at once would take the data's memory for each."""
        along = jax.linearize(jax.grad(self.objective), x)[1]
        return lax.map(along, jnp.eye(len(x), dtype=x.dtype))

    def metric(self, x: Array) -> tuple[Array, Array]:
        """A first inverse Hessian; and whether the loss is smooth, so that this is the true one.

        Else it comes from the spread of the rows' gradients, which is right up to a factor.
        """
        inverse, _, is_smooth = _inverse(self.hessian(x))
        slopes = jax.vmap(jax.grad(self.loss), (None, 0))(x, self.rows)
        spread = jnp.matmul(
            slopes.T * self.weights.astype(x.dtype)[None], slopes, precision="highest"
        )
        return jnp.where(is_smooth, inverse, _inverse(spread)[0]), is_smooth

    def rises_all_round(self, x: Array, start: Array) -> Array:
        """Along each axis, the Hessian's own, and the way that the search came.

        If classes are separated, or parameters are redundant, it stays level along one of them.
        """
        ways = jnp.vstack(
            [jnp.eye(len(x), dtype=x.dtype), _inverse(self.hessian(x))[1].T, x - start]
        )
        ways = ways / jnp.linalg.norm(ways, axis=1, keepdims=True)
        reach = jnp.maximum(jnp.linalg.norm(x) + jnp.linalg.norm(x - start), 1)
        noise = 16 * jnp.finfo(x.dtype).eps * jnp.sum(self.weights * abs(self.losses(x)))
        level = self.objective(x) + noise.astype(x.dtype)

        def rises(way: Array) -> Array:
            values = lax.map(
                lambda t: self.objective(x + t * reach * way), jnp.array(_PROBES, x.dtype)
            )
            return ~jnp.all(values <= level)

        slopes = jax.vmap(jax.grad(self.loss), (None, 0))(start, self.rows)
        return lax.map(rises, jnp.vstack([ways, -ways])).all() & jnp.any(slopes != 0)

    def solved(self, start: Array, nudge: np.ndarray) -> tuple[Array, Array]:
        """From afar, and off any kink or saddle that a round number would sit on."""
        start += (abs(start) + _NUDGE) * nudge

        def again(x: Array, _: None) -> tuple[Array, Array]:
            return minimized(
                self.objective, x, self.metric(x)[0], jnp.bool_(True), jnp.zeros((), x.dtype)
            )

        # Curvature that was learned far off can stall a search, so a second begins afresh.
        x, settled = lax.scan(again, start, length=2)
        return x, settled[-1] & self.rises_all_round(x, start)


@long_kernel(2, 4)
def _minima(
    key: Array, weighting: Weighting, loss: Callable[..., Any], start: Any, draws: int
) -> Any:
    first, unravel = ravel_pytree(constant(start))
    moving, weighting = (weighting, start), constant(weighting)
    nudge = np.random.default_rng(0).normal(0, _NUDGE, first.shape).astype(first.dtype)

    def problem(rows: Any, weights: Array) -> _Problem:
        return _Problem(lambda x, row: loss(unravel(x), row), rows, normalized(weights, rows))

    def from_afar(rows: Any, weights: Array) -> tuple[Array, Array]:
        return problem(rows, weights).solved(first, nudge)

    def from_the_centre(rows: Any, weights: Array) -> tuple[Array, Array]:
        def search(last: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
            near = last[0] + jnp.where(turn > 0, (last[0] - centre) * nudge * 30, off_the_kinks)
            return minimized(problem(rows, weights).objective, near, inverse, ~is_smooth, tolerance)

        # A search can stall among kinks, so a second begins beside its end.
        return loops.repeat(2 - is_smooth, search, (centre, exists))

    if isinstance(weighting, Rubin):
        # Every row keeps some weight, so each draw has a minimum if the whole has.
        whole = problem(weighting.rows, jnp.ones(length(weighting.rows), weighting.dtype))
        centre, exists = whole.solved(first, nudge)
        inverse, is_smooth = whole.metric(centre)
        off_the_kinks = jnp.where(is_smooth, 0, (abs(centre) + abs(centre - first)) * nudge)
        centre = jnp.where(exists, centre, jnp.nan)
        tolerance = jnp.where(is_smooth, _TOLERANCE, 0).astype(first.dtype)
    solve = from_the_centre if isinstance(weighting, Rubin) else from_afar
    found, settled = weighting.over_draws(solve, key, draws)
    found = refuse_gradient(
        constant(jnp.where(settled[:, None], found, jnp.nan)), moving, _NO_GRADIENT
    )
    return jax.vmap(unravel)(found), jnp.isnan(found).any(axis=1).sum()


def minimize(
    key: Array,
    loss: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    draws: int,
    *,
    prior: Any = None,
    units: Any = None,
    strata: Any = None,
) -> Any:
    """Draw the parameters that minimize the weighted mean of a loss, which may have kinks.

    If the loss has several minima, these lie near the one that `start` leads to. A draw that has
    no one minimum, or whose search failed, is NaN. Outside `jit`, one warning counts them.

    Args:
        key: A JAX random key.
        loss: A JAX function from `(parameters, row)` to a number. A table's row is a dict. It
            compiles once for each function.
        start: The parameters to search from: any pytree, of up to 1000 numbers.
        data: With a row for each item.
        draws: How many.
        prior: A process, whose base draws rows.
        units: Labels of the rows that are drawn together.
        strata: Labels of the rows whose share is fixed.

    Returns:
        A pytree like `start`, whose arrays have a first axis for the draws.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> def squares(slope, row):
        ...     return (row["y"] - slope * row["x"]) ** 2
        >>> drawn = bnp.bootstrap.minimize(
        ...     jax.random.key(0), squares, 0.0, {"x": x, "y": 3 * x + noise}, 500
        ... )
        >>> print(f"{drawn.mean():.0f}")
        3
    """
    draws = checked_draws(key, draws)
    require_function("loss", loss)
    weighting = weighting_of(read_rows(data), prior, units, strata)
    start = jax.tree.map(lambda x: as_real("start", x), start)
    dtype = float_dtype(*jax.tree.leaves(start), np.zeros((), weighting.dtype))
    start = jax.tree.map(lambda x: jnp.asarray(x, dtype), start)
    size = sum(x.size for x in jax.tree.leaves(start))
    require(
        0 < size <= _MOST_PARAMETERS,
        "the count of start's numbers",
        size,
        f"from 1 to {_MOST_PARAMETERS}",
    )
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), weighting.types()[0])
    value = jax.eval_shape(lambda *given: loss(*given), start, row)
    if getattr(value, "shape", None) != ():
        raise ValueError(
            f"loss must give one number for one row, got {jax.tree.map(np.shape, value)}"
        )
    found, failures = _minima(key, weighting, Versioned.of(loss, start, row), start, draws)
    if not is_traced(failures) and failures:
        warn(
            f"{int(failures):,} of {draws:,} draws are NaN, since no one minimum was found. "
            "Classes may be separated, or parameters redundant or too many for the rows, which a "
            "penalty in the loss mends. Else check that the loss is finite at start, with a slope"
        )
    return found
