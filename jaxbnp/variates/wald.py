"""Logs of inverse-Gaussian (Wald) draws."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._xla.logs import log1p
from jaxbnp.special.inverse_gaussian import INVERSE_GAUSSIAN
from jaxbnp.special.inversion import reparameterized
from jaxbnp.variates.stream import Stream


def draw_log_inverse_gaussian(stream: Stream, log_phi: Array, shape: Shape) -> Array:
    """log X for mean 1 and shape φ, differentiable in log φ.

    Michael, Schucany and Haas pick one root of a quadratic. The roots are exp(±2 asinh h),
    a form in which the smaller cannot cancel to zero.
    """
    h = jnp.abs(stream.normal(shape)) * jnp.exp(-lax.stop_gradient(log_phi) / 2) / 2
    larger = 2 * log1p(h + h * (h / (1 + jnp.hypot(h, 1))))
    take_larger = stream.uniform(shape) * (1 + jnp.exp(larger)) < 1
    return reparameterized(INVERSE_GAUSSIAN, jnp.where(take_larger, larger, -larger), log_phi)
