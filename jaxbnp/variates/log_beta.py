"""Logs of Beta(a, b) draws with a ≤ 1, from one gamma draw rather than two.

For V ~ Beta(a, b + 1), the depth Y = -log(1 - V) has density proportional to

    y^(a-1) e^(-cy) · (sinh(y/2) / (y/2))^(a-1),    c = b + (1 + a) / 2.

The first factor is a gamma density. The second is at most 1, and is the chance of acceptance:
about 1 - (1 - a) y² / 24, so failures are rare. Adding an exponential of rate b to Y, with
probability a / (a + b), then lowers b + 1 to b. Without that detour c could be negative.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._checks import Shape
from jaxbnp._gradients import constant
from jaxbnp.special.arrays import materialize
from jaxbnp.special.elementary import epsilon, expm1, log, softplus
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.special.inversion import reparameterized
from jaxbnp.variates.gamma import draw_log_gamma, log_gamma_table
from jaxbnp.variates.rejection import Attempt, redraw_all
from jaxbnp.variates.stream import Stream


def split_logits(logits: Array) -> tuple[Array, Array]:
    """log V and log(1 - V), from log(V / (1 - V))."""
    log_complement = materialize(-softplus(materialize(logits)))
    return logits + log_complement, log_complement


def _draw_scaled_log_depth(stream: Stream, a: Array, rate: Array, shape: Shape) -> Array:
    """log(cY), with c the rate."""
    quantile = log_gamma_table(SMALL_SHAPE_GAMMA, a)

    def attempt(stream: Stream) -> Attempt:
        log_gamma = quantile(stream.signed_uniform(shape))
        # sinh(h) / h = e^h (1 - e^(-2h)) / 2h, which is 1 to rounding for the smallest h.
        depth = jnp.maximum(jnp.exp(log_gamma) / rate, epsilon(rate))
        log_sinhc = materialize(depth / 2 + log(expm1(-depth) / -depth))
        return log_gamma, stream.uniform(shape) > jnp.exp((a - 1) * log_sinhc)

    return redraw_all(attempt, stream, shape)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_gamma_ratio(
    shape: Shape, logs: tuple[Array, Array], words: Array, a: Array, b: Array
) -> tuple[Array, Array]:
    """Give the draws the derivatives that they would have as G_a / (G_a + G_b).

    The sum of those gammas is independent of V, so it is drawn only if a derivative is wanted.
    """
    return logs


@_as_gamma_ratio.defjvp
def _as_gamma_ratio_jvp(shape: Shape, primals: Any, tangents: Any) -> tuple[Any, Any]:
    logs, words, a, b = primals
    log_sum = draw_log_gamma(Stream(words, a.dtype), constant(a + b), shape)

    def from_gammas(a: Array, b: Array) -> tuple[Array, Array]:
        log_gamma_a = reparameterized(SMALL_SHAPE_GAMMA, log_sum + logs[0], a)
        logits = log_gamma_a - reparameterized(GAMMA, log_sum + logs[1], b)
        return -softplus(-logits), -softplus(logits)

    return _as_gamma_ratio(shape, *primals), jax.jvp(from_gammas, (a, b), tangents[2:])[1]


def _draw(stream: Stream, a: Array, b: Array, shape: Shape) -> tuple[Array, Array]:
    rate = b + (1 + a) / 2
    log_gamma = _draw_scaled_log_depth(stream, a, rate, shape)
    # A uniform that falls below a / (a + b) is uniform there, and so gives the exponential too.
    added = log(jnp.minimum(stream.uniform(shape) * (1 + b / a), 1)) / -b
    depth = materialize(jnp.exp(log_gamma) / rate + added)
    # The smallest V equal their depth, which is kept as a log because it may underflow.
    small = (depth < epsilon(depth)) & (added == 0)
    log_v = log(materialize(jnp.where(small, 1 / rate, -expm1(-depth))))
    return materialize(log_v + jnp.where(small, log_gamma, 0)), -depth


def draw_log_beta(stream: Stream, a: Array, b: Array, shape: Shape) -> tuple[Array, Array]:
    """log V and log(1 - V), differentiable in a and b."""
    logs = _draw(stream, constant(a), constant(b), shape)
    return _as_gamma_ratio(shape, logs, stream.child(jnp.uint32(0)).words, a, b)
