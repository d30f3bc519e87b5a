"""The operations of `RandomMeasure`, on checked arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import PROBABILITY, Shape, float_dtype, nan_unless
from jaxbnp._xla.cells import mass_below
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.base import Base
from jaxbnp.variates.stream import Stream

if TYPE_CHECKING:
    from jaxbnp.measure import RandomMeasure

NO_STEP_GRADIENT = (
    "a random cdf is a step function of x and of the atoms, so it has no pathwise gradient in x "
    "or the base; use expect with a smooth function, or sample_masses"
)
_NO_CHOICE_GRADIENT = (
    "picking an atom is a discrete choice with no pathwise gradient; use expect or cdf instead"
)


def per_base(function: Callable[[RandomMeasure], Array], measure: RandomMeasure) -> Array:
    """Apply a function that expects one base, though `vmap` may have stacked several."""
    for _ in range(measure._base.stacked_axes):
        function = jax.vmap(function)
    return function(measure)


def _rows(measure: RandomMeasure) -> tuple[Array, Array, Array]:
    """The weights, the residual as a column, and the atoms, with one row for each path."""
    rows = (math.prod(measure.shape), measure.log_weights.shape[-1])
    atoms = measure.atoms.reshape(rows + measure._base.event_shape)
    return measure.weights.reshape(rows), measure.residual.reshape(-1, 1), atoms


@jax.jit
def cdf(stacked: RandomMeasure, x: Array, base_cdf: Array | None) -> Array:
    event = stacked._base.event_shape
    points_shape = x.shape[: x.ndim - len(event)]
    points = x.reshape(-1, math.prod(event))

    def evaluate(measure: RandomMeasure) -> Array:
        weights, residual, atoms = _rows(measure)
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
            level = measure._base.cdf(x)
            if level is None:
                measure._require_no_residual("it has no cdf, so pass base_cdf")
        if level is not None:
            level = jnp.broadcast_to(level, points_shape).astype(mass.dtype)
            mass += residual * level.reshape(1, -1)
        # Rounding may pass 1 by an ulp; a clip would also cut the gradient there.
        mass -= constant(jnp.maximum(mass - 1, 0))
        valid = (points == points).all(-1)[None, :] & (residual == residual)
        return nan_unless(valid, mass).reshape(measure.shape + points_shape)

    moving = (stacked.atoms, x, stacked._base)
    return refuse_gradient(per_base(evaluate, stacked), moving, NO_STEP_GRADIENT)


def _search_rows(cumulative: Array, targets: Array) -> Array:
    # A running maximum, since rounding can make a blocked sum dip.
    return jax.vmap(jnp.searchsorted)(lax.cummax(cumulative, axis=1), targets)


@jax.jit
def quantile(stacked: RandomMeasure, q: Array) -> Array:
    def evaluate(measure: RandomMeasure) -> Array:
        weights, residual, atoms = _rows(measure)
        used = measure.log_weights.reshape(weights.shape) > -jnp.inf
        atoms, weights = lax.sort_key_val(jnp.where(used, atoms.astype(q.dtype), jnp.inf), weights)
        residual, targets = residual.astype(q.dtype), q.reshape(1, -1)
        below = jnp.cumulative_sum(weights.astype(q.dtype), axis=1, include_initial=True)
        targets = targets * (below[:, -1:] + residual)
        level = None if measure.closed else measure._base.cdf(atoms)
        if level is None:
            measure._require_no_residual("it has no cdf to invert")
        index = _search_rows(below[:, 1:] + (0 if level is None else residual * level), targets)
        last = used.sum(axis=1, keepdims=True, dtype=index.dtype) - 1
        value = jnp.take_along_axis(atoms, jnp.minimum(index, last), axis=1)
        if level is not None:
            # The residual alone may reach the target before the next atom does.
            share = (targets - jnp.take_along_axis(below, index, axis=1)) / residual
            spread = jnp.asarray(measure._base.quantile(jnp.clip(share, 0, 1)))
            spread = jnp.where(index > last, spread, jnp.minimum(spread, value))
            value = jnp.where((share <= 1) | ((index > last) & (residual > 0)), spread, value)
        valid = PROBABILITY.contains(q).reshape(1, -1) & (residual == residual)
        return jnp.where(valid, value, jnp.nan).reshape(measure.shape + q.shape)

    value = per_base(evaluate, constant(stacked))
    return refuse_gradient(constant(value), (stacked, q), _NO_CHOICE_GRADIENT)


def _base_expectation(base: Base, f: Callable[[Array], ArrayLike], dtype: np.dtype) -> Array | None:
    """∫ f dH by the tanh-sinh rule, whose nodes crowd where a quantile function is singular."""
    reach = 3.1 if np.dtype(base.atom_dtype or dtype).itemsize == dtype.itemsize == 8 else 2.3
    t = np.linspace(-reach, reach, 2**14)
    q = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = q * (1 - q) * np.cosh(t)
    atoms = base.quantile(jnp.asarray(q, dtype))
    if atoms is None:
        return None
    values = jnp.asarray(jax.vmap(f)(atoms.astype(base.atom_dtype or dtype))).astype(dtype)
    return jnp.tensordot(
        jnp.asarray(weights / weights.sum(), dtype), values, 1, precision="highest"
    )


def expect(measure: RandomMeasure, f: Callable[[Array], ArrayLike], share: Any) -> Array:
    weights, residual, atoms = _rows(measure)
    values = jnp.asarray(jax.vmap(jax.vmap(f))(atoms))
    dtype, value_shape = float_dtype(weights, values), values.shape[2:]
    values = values.astype(dtype).reshape(*weights.shape, math.prod(value_shape))
    used = measure.log_weights.reshape(*weights.shape, 1) != -jnp.inf
    total = jnp.sum(weights.astype(dtype)[..., None] * jnp.where(used, values, 0), axis=1)
    if share is None and not measure.closed:
        share = _base_expectation(measure._base, f, dtype)
        if share is None:
            measure._require_no_residual("it has no quantile function, so pass base_expectation")
    if share is not None:
        share = jnp.broadcast_to(jnp.asarray(share, dtype), value_shape)
        total += residual.astype(dtype) * share.reshape(1, -1)
    return measure._base.guard(total.reshape(measure.shape + value_shape))


@partial(jax.jit, static_argnums=2)
def sample(measure: RandomMeasure, key: Array, shape: Shape) -> Array:
    if measure._base.stacked_axes:
        keys = jax.random.split(key, measure.shape[0])
        return jax.vmap(partial(sample, shape=shape), out_axes=len(shape))(measure, keys)
    weights, residual, atoms = _rows(measure)
    stream, event = Stream.from_key(key, weights.dtype), measure._base.event_shape
    (paths, n), size = weights.shape, math.prod(shape)
    masses = constant(jnp.concatenate([weights, residual], axis=1))
    cumulative = jnp.where(masses > 0, jnp.cumsum(masses, axis=1), 0)
    targets = stream.uniform((paths, size)) * cumulative.max(axis=1, keepdims=True)
    index = _search_rows(cumulative, targets)
    drawn = jax.vmap(partial(jnp.take, axis=0, mode="clip"))(atoms, index)
    per_atom = (..., *(None for _ in event))
    if not measure.closed:
        fresh = measure._base.sample(stream, (paths, size)).astype(drawn.dtype)
        drawn = jnp.where((index >= n)[per_atom], fresh, drawn)
    if jnp.issubdtype(drawn.dtype, jnp.floating):
        drawn = nan_unless((residual == residual)[per_atom], drawn)
    drawn = jnp.swapaxes(drawn, 0, 1).reshape(shape + measure.shape + event)
    return refuse_gradient(drawn, (measure.log_weights, measure.log_residual), _NO_CHOICE_GRADIENT)
