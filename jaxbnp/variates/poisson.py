"""Poisson draws, as floats. JAX's own test their candidates in float32, which large rates bias."""

import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._xla.logs import log
from jaxbnp.special.poisson import log_poisson
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import Stream, as_uniform

_SMALL, _MOST_OF_SMALL = 10.0, 48


def _by_inversion(uniform: Array, rate: Array) -> Array:
    """The upper tail is summed from its far end, so that a tiny rate keeps its digits."""
    chances = [jnp.exp(-rate)]
    for j in range(1, _MOST_OF_SMALL):
        chances.append(chances[-1] * (rate * (1 / j)))
    tail, count = jnp.zeros_like(rate), jnp.zeros_like(uniform)
    for chance in chances[:0:-1]:
        tail += chance
        count += (uniform < tail).astype(count.dtype)
    return count + 0 * rate


def _candidate(uniforms: Array, rate: Array) -> tuple[Array, Array]:
    """Hörmann's transformed rejection (1993), for all but small rates."""
    large, u, v = jnp.maximum(rate, _SMALL), uniforms[0], as_uniform(uniforms[1])
    # Here u is the distance from the nearer end, and its sign says which.
    b, edge, whole = 0.931 + 2.53 * jnp.sqrt(large), jnp.abs(u), jnp.floor(large)
    a, centred = 0.02483 * b - 0.059, jnp.sign(u) * (0.5 - edge)
    j = whole + jnp.floor((2 * a / edge + b) * centred + (large - whole) + 0.43)
    log_hat = log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
    rejected = (j < 0) | (log_hat > log_poisson(jnp.maximum(j, 0), large))
    is_small = rate < _SMALL
    return jnp.where(is_small, _by_inversion(v, rate), j), rejected & ~is_small


def draw_poisson(stream: Stream, rate: Array, shape: Shape) -> Array:
    """For rates from 0. It carries no gradient."""
    return rejection_sample(Proposal(2, _candidate), stream, shape, rate)


def draw_rate_after_first(stream: Stream, rate: Array, shape: Shape) -> Array:
    """The rate of a Poisson process's later points on [0, 1], given that it has a first."""
    first = -jnp.log1p(stream.uniform(shape) * jnp.expm1(-rate))
    return jnp.maximum(rate - first, 0)
