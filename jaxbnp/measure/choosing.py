"""Drawing observations from paths."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure.paths import Paths
from jaxbnp.variates.stream import Stream

NO_CHOICE_GRADIENT = (
    "picking an atom is a discrete choice with no pathwise gradient; use expect or cdf instead"
)


def search_rows(cumulative: Array, targets: Array) -> Array:
    # A running maximum, since rounding can make a blocked sum dip.
    return jax.vmap(jnp.searchsorted)(lax.cummax(cumulative, axis=1), targets)


@kernel(2)
def sample(paths: Paths, key: Array, shape: Shape) -> Any:
    if paths.base.stacked_axes:
        keys = jax.random.split(key, paths.shape[0])
        return jax.vmap(lambda *own: sample(*own, shape), out_axes=len(shape))(paths, keys)
    weights, residual, atoms = paths.rows()
    stream, (rows, n), size = Stream.from_key(key, weights.dtype), weights.shape, math.prod(shape)
    masses = constant(jnp.concatenate([weights, residual], axis=1))
    cumulative = jnp.where(masses > 0, jnp.cumsum(masses, axis=1), 0)
    targets = stream.uniform((rows, size)) * cumulative.max(axis=1, keepdims=True)
    index = search_rows(cumulative, targets)

    def choose(atoms: Array, fresh: Array | None = None) -> Array:
        event = atoms.shape[2:]
        drawn, per_atom = (
            jax.vmap(partial(jnp.take, axis=0, mode="clip"))(atoms, index),
            (1,) * len(event),
        )
        if fresh is not None:
            fresh = fresh.reshape(rows, size, *event).astype(drawn.dtype)
            drawn = jnp.where((index >= n).reshape(rows, size, *per_atom), fresh, drawn)
        if jnp.issubdtype(drawn.dtype, jnp.floating):
            drawn = nan_unless((residual == residual).reshape(rows, 1, *per_atom), drawn)
        drawn = jnp.swapaxes(drawn, 0, 1).reshape(shape + paths.shape + event)
        return refuse_gradient(drawn, (paths.log_weights, paths.log_residual), NO_CHOICE_GRADIENT)

    if paths.closed:
        return jax.tree.map(choose, atoms)
    return jax.tree.map(choose, atoms, paths.base.sample(stream, paths.shape, size))
