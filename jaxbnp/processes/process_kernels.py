"""The operations of `Process`, on checked arguments."""

from __future__ import annotations

import math
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import COUNT, Shape, nan_unless
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.base import Base
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, Method, StickBreaking
from jaxbnp.partitions import gibbs
from jaxbnp.processes.batching import as_rows, finish_rows, for_each, over_paths
from jaxbnp.variates.stream import Stream
from jaxbnp.weights import variance
from jaxbnp.weights.noise import CountingNoise, KeyNoise, NormalNoise

if TYPE_CHECKING:
    from jaxbnp.processes.process import Process


@jax.jit
def true_squared_weights(process: Process) -> Array:
    return for_each(process, lambda p: p._squared_weights())


@jax.jit
def lost_share(process: Process, n: Array) -> Array:
    return for_each(process, lambda p: p._lost_share(n))


@partial(jax.jit, static_argnums=1)
def variance_ratio(process: Process, method: Method) -> Array:
    def ratio(p: Process) -> Array:
        if isinstance(method, FergusonKlass):
            return 1 - p._lost_share(jnp.asarray(method.n, p.dtype))
        if not isinstance(method, StickBreaking):
            return p._method_squared_weights(method) / p._squared_weights()
        if method.epsilon is None:
            return 1 + variance.sticks_excess(p._stick_leftover, method) / p._squared_weights()
        return 1 + variance.stopped_sticks_excess(p._sticks, method, p.dtype) / p._squared_weights()

    return for_each(process, ratio, method=method)


@cache
def latent_size(kind: type[Process], method: Method, dtype: np.dtype) -> int:
    noise = CountingNoise(dtype)

    def build(parameter: Array) -> Weights:
        parameters = [parameter] * len(kind._domains)
        return kind._unchecked(*parameters, Base.wrap(None))._weights(noise, method)

    jax.eval_shape(build, jax.ShapeDtypeStruct((), dtype))
    return noise.used


@partial(jax.jit, static_argnums=(2, 3))
def weights_from_normal(process: Process, z: Array, leading: Shape, method: Method) -> Weights:
    rows = as_rows(process, leading, method)
    z = jnp.broadcast_to(z, leading + z.shape[-1:]).reshape(math.prod(leading), z.shape[-1])
    weights = process._with_parameters(*rows)._weights(NormalNoise(z), method)
    return finish_rows(weights, rows, leading)


@jax.jit
def log_eppf(process: Process, counts: Array) -> Array:
    def one(p: Process, counts: Array) -> Array:
        n, k = counts.sum(), (counts > 0).sum().astype(counts.dtype)
        log_v = p._log_v(jnp.maximum(n, 1), jnp.maximum(k, 1), counts.size)
        value = jnp.where(n > 1, log_v + gibbs.log_block_terms(p.discount, counts), 0)
        return nan_unless(COUNT.contains(counts).all(), value)

    reason = "counts are whole numbers; differentiate in the parameters instead"
    return refuse_gradient(for_each(process, one, counts), counts, reason)


@partial(jax.jit, static_argnums=1)
def num_clusters_pmf(process: Process, n: int) -> Array:
    def pmf(p: Process) -> Array:
        one = jnp.ones((), p.dtype)
        if n == 0:
            return one[None]
        log_odds = p._log_odds(n * one, jnp.arange(1, n, dtype=p.dtype))
        return jnp.pad(gibbs.new_cluster_pmf(p.discount, one, one, n - 1, log_odds), (1, 0))

    return for_each(process, pmf)


@partial(jax.jit, static_argnums=1)
def expected_num_clusters(process: Process, n: int) -> Array:
    return for_each(process, lambda p: p._expected_num_clusters(n) if n else 0 * p.discount)


@partial(jax.jit, static_argnums=(2, 3))
def sample_partition(process: Process, key: Array, leading: Shape, n: int) -> Array:
    def draw(rows: Process, noise: KeyNoise) -> Array:
        return gibbs.assign_labels(noise.stream, rows.discount, rows._opens_cluster(noise, n))

    return over_paths(process, draw, Stream.from_key(key, process.dtype), leading, n)
