"""Exact exchangeable observations: a partition, with one atom for each cluster."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.sampling.batching import over_paths
from jaxbnp.sampling.draws import num_fixed, width, with_fixed_atoms
from jaxbnp.sampling.law import Law
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_NO_GRADIENT = (
    "ties are discrete choices with no pathwise gradient in the process's parameters; "
    "differentiate log_eppf, or expect on a path, instead"
)


def _draw_labels(n: int, rows: Law, noise: KeyNoise) -> Array:
    return rows.draw_labels(noise, n)


@kernel(2, 3)
def partitions(law: Law, key: Array, shape: Shape, n: int) -> Array:
    return over_paths(constant(law), partial(_draw_labels, n), key, shape, width(law, n))


@kernel(2, 3)
def observations(law: Law, key: Array, shape: Shape, n: int) -> tuple[Any, Array]:
    """And the number of new clusters in each sequence."""

    def of_clusters(labels: Array, atoms: Array) -> Array:
        index = labels.reshape(labels.shape + (1,) * (atoms.ndim - labels.ndim))
        drawn = jnp.take_along_axis(atoms, jnp.maximum(index, 0), labels.ndim - 1)
        if not jnp.issubdtype(drawn.dtype, jnp.floating):
            return jnp.where(index >= 0, drawn, jnp.asarray(-1).astype(drawn.dtype))
        return refuse_gradient(nan_unless(index >= 0, drawn), law.masked_parameters(), _NO_GRADIENT)

    def place(labels: Array, stream: Stream, shape: Shape) -> Any:
        fresh = law.base_measure.sample(stream, shape, n)
        drawn = jax.tree.map(partial(of_clusters, labels), with_fixed_atoms(law, fresh, shape))
        return drawn, labels.max(axis=-1, initial=num_fixed(law) - 1) + 1 - num_fixed(law)

    return over_paths(
        constant(law), partial(_draw_labels, n), key, shape, width(law, n), place=place
    )
