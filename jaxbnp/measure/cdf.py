"""The cdfs of paths, and their inverses.

Points are rows: one for each path, or a single row that all paths share.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import PROBABILITY, Domain, broadcast_given, is_traced, nan_unless
from jaxbnp._xla.cells import mass_below
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure.choosing import NO_CHOICE_GRADIENT, search_rows
from jaxbnp.measure.paths import Paths, per_base

NO_STEP_GRADIENT = (
    "a random cdf is a step function of x and of the atoms, so it has no pathwise gradient in x "
    "or the base; use expect with a smooth function, or sample_masses"
)
_LEVEL = Domain("in [0, 1]", lambda x: abs(x - 0.5) <= 0.5 + 1e-5)  # With room for rounding.


def cdf_of_rows(paths: Paths, points: Array, base_levels: Array | None) -> Array:
    """`points` is shaped (rows, m) + an atom's shape, and H at those points (rows, m)."""
    weights, residual, atoms = paths.rows()
    width = math.prod(points.shape[2:])
    atoms = atoms.astype(points.dtype).reshape(*weights.shape, width)
    points = points.reshape(*points.shape[:2], width)
    # A NaN atom is below nothing, which would pass for a mass of 0.
    lost = jnp.isnan(atoms).any(-1) & (weights > 0)
    weights, atoms = nan_unless(~lost, weights), jnp.where(lost[..., None], -jnp.inf, atoms)

    def below_vector(point: Array) -> Array:
        return jnp.sum(weights * (atoms <= point[:, None]).all(-1), axis=-1)

    if width == 1:
        mass = mass_below(weights, atoms[..., 0], points[..., 0])
    else:
        mass = lax.map(below_vector, jnp.swapaxes(points, 0, 1)).T
    if base_levels is not None:
        mass += residual * jnp.where(
            (residual == 0) & jnp.isnan(base_levels), 0, base_levels
        ).astype(mass.dtype)
    # Rounding may pass 1 by an ulp; a clip would also cut the gradient there.
    mass -= constant(jnp.maximum(mass - 1, 0))
    mass = nan_unless((points == points).all(-1) & (residual == residual), mass)
    return refuse_gradient(mass, (paths.atoms, points, paths.base), NO_STEP_GRADIENT)


def checked_levels(base_cdf: Any, paths: Paths, x: Array) -> Array:
    """A user's H at each point, for each path."""
    shape = x.shape[: x.ndim - len(paths.base.atom.shapes[0])]
    xp = jnp if is_traced(base_cdf, paths, x) else np
    levels = broadcast_given("base_cdf", base_cdf, paths.shape + shape, x.dtype, xp)
    _LEVEL.check("base_cdf", base_cdf)
    return levels


@kernel()
def cdf(stacked: Paths, x: Array, base_cdf: Array | None) -> Array:
    (event,) = stacked.base.atom.shapes
    shape = x.shape[: x.ndim - len(event)]

    def evaluate(paths: Paths, given: Array | None) -> Array:
        levels = None
        if not paths.closed:
            levels = paths.spread(
                paths.base.cdf(x) if given is None else _LEVEL.or_nan(given), shape
            )
        mass = cdf_of_rows(paths, x.reshape(1, math.prod(shape), *event), levels)
        return mass.reshape(paths.shape + shape)

    return per_base(evaluate, stacked, base_cdf)


def quantile_of_rows(paths: Paths, q: Array) -> Array:
    weights, residual, atoms = paths.rows()
    used = paths.as_rows(paths.log_weights) > -jnp.inf
    atoms, weights = lax.sort_key_val(jnp.where(used, atoms.astype(q.dtype), jnp.inf), weights)
    residual = residual.astype(q.dtype)
    below = jnp.cumulative_sum(weights.astype(q.dtype), axis=1, include_initial=True)
    targets = q * (below[:, -1:] + residual)
    levels = 0 if paths.closed else paths.as_rows(paths.base.cdf_by_path(paths.from_rows(atoms)))
    levels = jnp.where(residual == 0, 0, levels)
    index = search_rows(below[:, 1:] + residual * levels, targets)
    last = used.sum(axis=1, keepdims=True, dtype=index.dtype) - 1
    value = jnp.take_along_axis(atoms, jnp.minimum(index, last), axis=1)
    # At q = 1 rounding would lose the smallest masses, so that answer is the support's top.
    is_top, top = q == 1, jnp.where(last < 0, -jnp.inf, jnp.take_along_axis(atoms, last, axis=1))
    if not paths.closed:
        # The residual alone may reach the target before the next atom does.
        share = (targets - jnp.take_along_axis(below, index, axis=1)) / residual
        asked = paths.from_rows(jnp.where(is_top, 1, jnp.clip(share, 0, 1)))
        reached = paths.as_rows(paths.base.quantile_by_path(asked))
        spread = jnp.where(index > last, reached, jnp.minimum(reached, value))
        value = jnp.where((share <= 1) | ((index > last) & (residual > 0)), spread, value)
        top = jnp.where(paths.log_residual.reshape(-1, 1) > -jnp.inf, jnp.fmax(reached, top), top)
    value = jnp.where(is_top, top, value)
    known = ~jnp.isnan(residual * levels).any(axis=1, keepdims=True)
    return jnp.where(PROBABILITY.contains(q) & known, value, jnp.nan)


@kernel()
def quantile(stacked: Paths, q: Array) -> Array:
    def evaluate(paths: Paths) -> Array:
        return quantile_of_rows(paths, constant(q).reshape(1, -1)).reshape(paths.shape + q.shape)

    value = per_base(evaluate, constant(stacked))
    return refuse_gradient(constant(value), (stacked, q), NO_CHOICE_GRADIENT)
