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
from jaxbnp.special.elementary import epsilon, expm1, log, log1p, softplus
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.special.inversion import reparameterized
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.rejection import redraw_all
from jaxbnp.variates.stream import Stream


def split_logits(logits: Array) -> tuple[Array, Array]:
    """log V and log(1 - V), from log(V / (1 - V))."""
    log_complement = materialize(-softplus(materialize(logits)))
    return logits + log_complement, log_complement


def _propose(a: Array, b: Array, shape: Shape, stream: Stream) -> tuple[Array, Array]:
    log_depth = draw_log_gamma(stream, a, shape, small=True) - materialize(log(b + (1 + a) / 2))
    half = materialize(jnp.exp(log_depth) / 2)
    # sinh(h) / h = e^h (1 - e^(-2h)) / 2h, which is 1 to rounding for the smallest h.
    half = jnp.maximum(half, epsilon(half))
    log_sinhc = materialize(half + log(materialize(expm1(-2 * half) / (-2 * half))))
    return log_depth, stream.uniform(shape) > jnp.exp((a - 1) * log_sinhc)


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


def draw_log_beta(stream: Stream, a: Array, b: Array, shape: Shape) -> tuple[Array, Array]:
    """log V and log(1 - V), differentiable in a and b."""
    fixed_a, fixed_b = constant((a, b))
    log_depth = redraw_all(partial(_propose, fixed_a, fixed_b, shape), stream, shape)
    # An exponential forgets its past, so one draw decides both whether to add and how much.
    excess = stream.exponential(shape) - materialize(log1p(fixed_b / fixed_a))
    added = materialize(jnp.maximum(excess, 0) / fixed_b)
    depth = materialize(jnp.exp(log_depth) + added)
    underflows = (depth < epsilon(depth)) & (added == 0)
    log_v = jnp.where(underflows, log_depth, log(materialize(-expm1(-depth))))
    return _as_gamma_ratio(
        shape, (materialize(log_v), -depth), stream.child(jnp.uint32(0)).words, a, b
    )
