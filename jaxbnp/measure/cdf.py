"""The cdfs of paths, and their inverses."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import PROBABILITY, nan_unless
from jaxbnp._xla.cells import mass_below
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure.choosing import NO_CHOICE_GRADIENT, search_rows
from jaxbnp.measure.paths import Paths, per_base
from jaxbnp.measure.weights import require_no_residual

NO_STEP_GRADIENT = (
    "a random cdf is a step function of x and of the atoms, so it has no pathwise gradient in x "
    "or the base; use expect with a smooth function, or sample_masses"
)


@jax.jit
def cdf(stacked: Paths, x: Array, base_cdf: Array | None) -> Array:
    event = stacked.base.event_shape
    points_shape = x.shape[: x.ndim - len(event)]
    points = x.reshape(-1, math.prod(event))

    def evaluate(measure: Paths) -> Array:
        weights, residual, atoms = measure.rows()
        atoms = atoms.astype(x.dtype).reshape(*weights.shape, math.prod(event))
        # A NaN atom is below nothing, which would pass for a mass of 0.
        lost = jnp.isnan(atoms).any(-1) & (weights > 0)
        weights, atoms = nan_unless(~lost, weights), jnp.where(lost[..., None], -jnp.inf, atoms)
        if event:
            mass = lax.map(lambda p: (weights * (atoms <= p[None, None]).all(-1)).sum(-1), points).T
        else:
            mass = mass_below(weights, atoms[..., 0], points[:, 0])
        level = None if measure.closed else base_cdf
        if level is None and not measure.closed:
            level = measure.base.cdf(x)
            if level is None:
                require_no_residual(measure, "it has no cdf, so pass base_cdf")
        if level is not None:
            level = jnp.broadcast_to(level, points_shape).astype(mass.dtype)
            mass += residual * level.reshape(1, -1)
        # Rounding may pass 1 by an ulp; a clip would also cut the gradient there.
        mass -= constant(jnp.maximum(mass - 1, 0))
        valid = (points == points).all(-1)[None, :] & (residual == residual)
        return nan_unless(valid, mass).reshape(measure.shape + points_shape)

    moving = (stacked.atoms, x, stacked.base)
    return refuse_gradient(per_base(evaluate, stacked), moving, NO_STEP_GRADIENT)


@jax.jit
def quantile(stacked: Paths, q: Array) -> Array:
    def evaluate(measure: Paths) -> Array:
        weights, residual, atoms = measure.rows()
        used = measure.log_weights.reshape(weights.shape) > -jnp.inf
        atoms, weights = lax.sort_key_val(jnp.where(used, atoms.astype(q.dtype), jnp.inf), weights)
        residual, targets = residual.astype(q.dtype), q.reshape(1, -1)
        below = jnp.cumulative_sum(weights.astype(q.dtype), axis=1, include_initial=True)
        targets = targets * (below[:, -1:] + residual)
        level = None if measure.closed else measure.base.cdf(atoms)
        if level is None:
            require_no_residual(measure, "it has no cdf to invert")
        index = search_rows(below[:, 1:] + (0 if level is None else residual * level), targets)
        last = used.sum(axis=1, keepdims=True, dtype=index.dtype) - 1
        value = jnp.take_along_axis(atoms, jnp.minimum(index, last), axis=1)
        if level is not None:
            # The residual alone may reach the target before the next atom does.
            share = (targets - jnp.take_along_axis(below, index, axis=1)) / residual
            spread = jnp.asarray(measure.base.quantile(jnp.clip(share, 0, 1)))
            spread = jnp.where(index > last, spread, jnp.minimum(spread, value))
            value = jnp.where((share <= 1) | ((index > last) & (residual > 0)), spread, value)
        valid = PROBABILITY.contains(q).reshape(1, -1) & (residual == residual)
        return jnp.where(valid, value, jnp.nan).reshape(measure.shape + q.shape)

    value = per_base(evaluate, constant(stacked))
    return refuse_gradient(constant(value), (stacked, q), NO_CHOICE_GRADIENT)
