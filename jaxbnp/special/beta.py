"""The beta law's cdf at large shapes, where `betainc` and `gammainc` lose their digits in float32.

Those subtract terms as large as a log a. Here the density of u, the logit less its mode, is written
with nothing to cancel, and the smaller tail is integrated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.shapes import along_last
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.exps import exp_remainder
from jaxbnp.special.log_gamma import STIRLING_FROM, log_beta, stirling_remainder

# Ooura and Mori's rule for integrands that decay exponentially on a half-line.
_STEP = 0.14
_TIMES = np.arange(-3, 6, _STEP)
_DISTANCES = np.exp(_TIMES - np.exp(-_TIMES))
_WEIGHTS = _STEP * _DISTANCES * (1 + np.exp(-_TIMES))


def _log_density_at_mode(a: Array, b: Array) -> Array:
    less, more = jnp.minimum(a, b), jnp.maximum(a, b)
    small, large = jnp.minimum(less, STIRLING_FROM), jnp.maximum(less, STIRLING_FROM)
    plain = (
        -small * jnp.log1p(more / small) - more * jnp.log1p(small / more) - log_beta(small, more)
    )
    more = jnp.maximum(more, STIRLING_FROM)
    remainders = (
        stirling_remainder(large + more) - stirling_remainder(large) - stirling_remainder(more)
    )
    stirling = (jnp.log(large / (2 * math.pi)) - jnp.log1p(large / more)) / 2 + remainders
    return jnp.where(less < STIRLING_FROM, plain, stirling)


def _cdf(a: Array, b: Array, odds: Array) -> Array:
    a, b, odds = jnp.broadcast_arrays(a, b, odds)
    p, q = a / (a + b), b / (a + b)
    start = jnp.log(jnp.clip(odds * (b / a), 1e-35, 1e35))
    upper = start > 0
    x = jax.nn.sigmoid(start + jnp.log(a / b))
    steepness = abs(a * (1 - x) - b * x) + jnp.sqrt((a + b) * x * (1 - x))
    scale = constant(jnp.where(upper, 1, -1).astype(a.dtype) / steepness)
    u = start[..., None] + scale[..., None] * along_last(_DISTANCES, a)
    p, q, total = p[..., None], q[..., None], (a + b)[..., None]
    excess = q * exp_remainder(jnp.minimum(-p * u, 80)) + p * exp_remainder(jnp.minimum(q * u, 80))
    # Far out, where that would overflow, one exponential alone is left.
    far = jnp.maximum(jnp.log(q) - p * u, jnp.log(p) + q * u)
    falls = total * jnp.where(jnp.maximum(-p * u, q * u) < 80, jnp.log1p(excess), far)
    area = abs(scale) * jnp.sum(jnp.exp(-falls) * along_last(_WEIGHTS, a), axis=-1)
    tail = area * jnp.exp(_log_density_at_mode(a, b))
    return jnp.where(upper, 1 - tail, tail)


@jax.jit
def beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    """P(X / (1 - X) ≤ odds) for X ~ Beta(a, b), to about 1e-7 √min(a, b)."""
    return in_chunks(_cdf, a, b, odds, size=2**14)


def gamma_cdf(a: Array, x: Array) -> Array:
    """The same for Gamma(a, 1), as the limit of large b."""
    b = 2.0**30 * (a + 1)
    return beta_cdf(a, b, x / b)
