"""Drawing observations from paths."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure.paths import Paths
from jaxbnp.variates.stream import Stream

NO_CHOICE_GRADIENT = (
    "picking an atom is a discrete choice with no pathwise gradient; use expect or cdf instead"
)


def search_rows(cumulative: Array, targets: Array) -> Array:
    # A running maximum, since rounding can make a blocked sum dip.
    return jax.vmap(jnp.searchsorted)(lax.cummax(cumulative, axis=1), targets)


@partial(jax.jit, static_argnums=2)
def sample(measure: Paths, key: Array, shape: Shape) -> Array:
    if measure.base.stacked_axes:
        keys = jax.random.split(key, measure.shape[0])
        return jax.vmap(partial(sample, shape=shape), out_axes=len(shape))(measure, keys)
    weights, residual, atoms = measure.rows()
    stream, event = Stream.from_key(key, weights.dtype), measure.base.event_shape
    (paths, n), size = weights.shape, math.prod(shape)
    masses = constant(jnp.concatenate([weights, residual], axis=1))
    cumulative = jnp.where(masses > 0, jnp.cumsum(masses, axis=1), 0)
    targets = stream.uniform((paths, size)) * cumulative.max(axis=1, keepdims=True)
    index = search_rows(cumulative, targets)
    drawn = jax.vmap(partial(jnp.take, axis=0, mode="clip"))(atoms, index)
    per_atom = (..., *(None for _ in event))
    if not measure.closed:
        fresh = measure.base.sample(stream, (paths, size)).astype(drawn.dtype)
        drawn = jnp.where((index >= n)[per_atom], fresh, drawn)
    if jnp.issubdtype(drawn.dtype, jnp.floating):
        drawn = nan_unless((residual == residual)[per_atom], drawn)
    drawn = jnp.swapaxes(drawn, 0, 1).reshape(shape + measure.shape + event)
    return refuse_gradient(drawn, (measure.log_weights, measure.log_residual), NO_CHOICE_GRADIENT)
