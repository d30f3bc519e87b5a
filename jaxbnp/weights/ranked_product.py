"""Algorithm C: each weight of Algorithm A, split by its own run of Algorithm B."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.cells import mass_below
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp._xla.sorts import rank_logs
from jaxbnp.measure import Weights
from jaxbnp.methods import RankedProduct
from jaxbnp.special.elementary import expm1
from jaxbnp.weights import ordered_quantiles, stable_series
from jaxbnp.weights.noise import KeyNoise, Noise
from jaxbnp.weights.normalize import without_residual


def _outer_log_weights(noise: Noise, concentration: Array, n: int) -> Array:
    if not isinstance(noise, KeyNoise):
        return ordered_quantiles.dirichlet(noise, concentration, n).log_weights
    # Sorted gamma draws have Algorithm A's law, and compile in half the time of its solver.
    return rank_logs(jax.nn.log_softmax(noise.log_gamma(concentration / n, n)))


def ranked_product(
    noise: Noise, discount: Array, concentration: Array, method: RankedProduct
) -> Weights:
    outer = _outer_log_weights(noise, concentration, method.n)
    inner = stable_series.log_weights(noise, discount, method.n, method.m)
    products = (outer[..., None] + inner).reshape(-1, method.size)
    return without_residual(rank_logs(products) if method.ranked else products)


def cdf(
    noise: KeyNoise, discount: Array, concentration: Array, method: RankedProduct, levels: Array
) -> Array:
    """The mass below each level under a uniform base, which needs no weight in order.

    Over the last arrival, the others are uniform order statistics. So each run draws its least
    uniform, and the rest independently above it, with no running sum. Algorithm A's weights
    are likewise independent gamma draws, normalized.
    """
    paths, n, m = noise.paths, method.n, method.m
    least = -expm1(noise.exponential(n) / -m).reshape(-1, 1)
    power = jnp.repeat(1 / discount, n, axis=0) if discount.ndim else 1 / discount
    uniform = materialize(least + (1 - least) * noise.stream.uniform((paths * n, m)))
    first = lax.broadcasted_iota(jnp.int32, uniform.shape, 1) == 0
    depth = materialize(log(uniform)) - log(least)
    # Rounding may take a depth below 0, which a tiny discount would magnify.
    jumps = jnp.exp(jnp.where(first, 0, jnp.maximum(depth, 0)) * -power)
    atoms = noise.stream.uniform(jumps.shape)
    sums = mass_below(jumps, atoms, jnp.append(levels, 1)).reshape(paths, n, -1)
    log_outer = noise.log_gamma(concentration / n, n)
    outer = jnp.exp(log_outer - lax.stop_gradient(log_outer.max(axis=1, keepdims=True)))
    mass = jnp.sum((outer / sums[..., -1])[..., None] * sums, axis=1)
    return mass[:, :-1] / mass[:, -1:]
