"""Exact exchangeable observations: a partition, with one atom for each cluster."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.processes.batching import over_paths
from jaxbnp.processes.draws import with_fixed_atoms
from jaxbnp.processes.law import Law
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_NO_GRADIENT = (
    "ties are discrete choices with no pathwise gradient in the process's parameters; "
    "differentiate log_eppf, or expect on a path, instead"
)


def _labels(law: Law, stream: Stream, leading: Shape, n: int) -> Array:
    def draw(rows: Law, noise: KeyNoise) -> Array:
        return rows.draw_labels(noise, n)

    return over_paths(constant(law), draw, stream, leading, n)


@partial(jax.jit, static_argnums=(2, 3))
def partitions(law: Law, key: Array, leading: Shape, n: int) -> Array:
    return _labels(law, Stream.from_key(key, law.dtype), leading, n)


@partial(jax.jit, static_argnums=(2, 3))
def observations(law: Law, key: Array, leading: Shape, n: int) -> Any:
    stream = Stream.from_key(key, law.dtype)
    labels = _labels(law, stream, leading, n)

    def of_clusters(atoms: Array) -> Array:
        index = labels.reshape(labels.shape + (1,) * (atoms.ndim - labels.ndim))
        drawn = jnp.take_along_axis(atoms, jnp.maximum(index, 0), len(leading))
        if not jnp.issubdtype(drawn.dtype, jnp.floating):
            return jnp.where(index >= 0, drawn, jnp.asarray(-1).astype(drawn.dtype))
        return refuse_gradient(nan_unless(index >= 0, drawn), law.masked_parameters(), _NO_GRADIENT)

    fresh = law.base_measure.sample(stream, leading, n)
    return jax.tree.map(of_clusters, with_fixed_atoms(law, fresh, leading))
