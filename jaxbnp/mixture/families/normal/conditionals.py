"""The law of one normal cell given the rest of its row.

Along that cell, the log density is a quadratic under an atom, and the log of one in a new cluster.
So its first two derivatives at 0 give the law, whatever the covariance and the missing cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import t as student

from jaxbnp.mixture.families.normal.missing import IncompleteRows


def _derivatives(log_density: Callable[[Any], Array], rows: Any, cell: Array) -> list[Array]:
    """Those of order 0, 1 and 2. `cell` is 1 at its place in a row, and 0 elsewhere."""

    def along(step: Array) -> Array:
        return log_density(rows._replace(values=rows.values + step * cell))

    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(along, (x,), (1.0,)), (0.0,), (1.0,))
    return [value, slope, bend]


@jax.jit
def normals(factor: Any, atoms: Array, rows: Any, cell: Array) -> tuple[Array, Array]:
    """Means and deviations, shaped (atoms, rows). Rows with the same missing share a deviation."""
    log_likelihoods = partial(factor.log_likelihoods, atoms)
    some = rows if type(rows) is IncompleteRows else jax.tree.map(lambda x: x[:1], rows)
    variance = -1 / _derivatives(log_likelihoods, some, cell)[2]
    return _derivatives(log_likelihoods, rows, cell)[1] * variance, jnp.sqrt(variance)


def students(factor: Any, rows: Any, cell: Array) -> Array:
    """Centres, scales, degrees of freedom and shares, shaped (4, the base's sizes, rows)."""
    missing = jnp.sum(rows.missing > 0, axis=1) if isinstance(rows, IncompleteRows) else 0
    power = factor.student_power(cell.sum(axis=1)) - missing / 2

    def of_size(own: Any, rows: Any) -> Array:
        value, slope, bend = _derivatives(own.log_predictive, rows, cell)
        curvature, dof = slope * slope / power - bend, 2 * power - 1 + 0 * value
        centre = slope / curvature
        scale = jnp.sqrt((2 * power - slope * centre) / (dof * curvature))
        return jnp.stack([centre, scale, dof, value - student.logpdf(0, dof, centre, scale)])

    if getattr(factor, "sizes", None) is None:
        found = of_size(factor, rows)[:, None]
    else:
        found = factor.for_each_size(of_size, rows).swapaxes(0, 1)
    return found.at[3].set(jax.nn.softmax(found[3], axis=0))
