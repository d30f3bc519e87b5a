"""Draws of the parameters that minimize a weighted loss.

Each draw's minimum lies near that of the evenly weighted rows. So all start there, with its
Hessian.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxbnp._support.checks import as_real, float_dtype, is_traced, require, require_function
from jaxbnp._support.warn import warn
from jaxbnp._xla.closures import Versioned
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import long_kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.bootstrap.problem import Problem
from jaxbnp.bootstrap.reading import length, read_rows
from jaxbnp.bootstrap.weighting import Rubin, Weighting, checked_draws, normalized, weighting_of

_MOST_PARAMETERS = 1000
_NO_GRADIENT = "minimize has no gradient; write the minimum's formula in a statistic for apply"


@long_kernel(2, 4)
def _minima(
    key: Array, weighting: Weighting, loss: Callable[..., Any], start: Any, draws: int
) -> Any:
    first, unravel = ravel_pytree(constant(start))
    moving, weighting = (weighting, start), constant(weighting)

    def problem(rows: Any, weights: Array) -> Problem:
        return Problem(lambda x, row: loss(unravel(x), row), rows, normalized(weights, rows))

    def from_afar(rows: Any, weights: Array) -> Array:
        return problem(rows, weights).minimum(first)

    def from_the_centre(rows: Any, weights: Array) -> Array:
        return problem(rows, weights).settled(centre, guide)

    if isinstance(weighting, Rubin):
        # Every row keeps some weight, so each draw has a minimum if the whole has.
        whole = problem(weighting.rows, jnp.ones(length(weighting.rows), weighting.dtype))
        guide = whole.guide(centre := whole.minimum(first))
    solve = from_the_centre if isinstance(weighting, Rubin) else from_afar
    found = constant(weighting.over_draws(solve, key, draws))
    found = refuse_gradient(found, moving, _NO_GRADIENT)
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
            "squared penalty mends. Else start nearer, where the loss is finite and has a slope"
        )
    return found
