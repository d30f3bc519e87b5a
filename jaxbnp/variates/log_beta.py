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

from jaxbnp._support.checks import Shape
from jaxbnp._support.floats import epsilon
from jaxbnp._xla.derivative import constant, with_derivative
from jaxbnp._xla.exps import expm1
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp.special.elementary import softplus
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.special.inversion import InvertibleLaw, reparameterized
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

    def attempt(round: Array) -> Attempt:
        own = stream.in_round(round)
        log_gamma = quantile(own.signed_uniform(shape))
        # sinh(h) / h = e^h (1 - e^(-2h)) / 2h, which is 1 to rounding for the smallest h.
        depth = jnp.maximum(jnp.exp(log_gamma) / rate, epsilon(rate))
        log_sinhc = materialize(depth / 2 + log(expm1(-depth) / -depth))
        return log_gamma, own.uniform(shape) > jnp.exp((a - 1) * log_sinhc)

    return redraw_all(attempt, stream, shape)


def _logit_rule(logit: Array, inputs: Any, tangents: Any) -> Array:
    """The derivative that the logit would have as log(G_a / G_b), for two gamma draws.

    Their sum is independent of V, so it need not be drawn until a derivative is wanted.
    """
    a, b, words = inputs
    fixed = constant(logit)
    log_sum = draw_log_gamma(Stream(words, a.dtype), constant(a + b), logit.shape)

    def change(
        family: InvertibleLaw, log_share: Array, shape: Array, tangent: Array | None
    ) -> Array:
        if tangent is None:
            return jnp.zeros_like(logit)
        log_gamma = partial(reparameterized, family, log_sum + log_share)
        return jax.jvp(log_gamma, (shape,), (tangent,))[1]

    of_a = change(SMALL_SHAPE_GAMMA, -softplus(-fixed), a, tangents[0])
    return of_a - change(GAMMA, -softplus(fixed), b, tangents[1])


def _log_sigmoid_rule(_: Array, inputs: Any, tangents: Any) -> Array:
    return tangents[0] * jax.nn.sigmoid(-inputs[0])


def _draw(stream: Stream, a: Array, b: Array, shape: Shape) -> tuple[Array, Array]:
    rate = b + (1 + a) / 2
    log_gamma = _draw_scaled_log_depth(stream, a, rate, shape)
    # A uniform that falls below a / (a + b) is uniform there, and so gives the exponential too.
    added = log(jnp.minimum(stream.uniform(shape) * (1 + b / a), 1)) / -b
    depth = jnp.exp(log_gamma) / rate + added
    # The smallest V equal their depth, which is kept as a log because it may underflow.
    small = (depth < epsilon(depth)) & (added == 0)
    log_v = log(materialize(jnp.where(small, 1 / rate, -expm1(-depth))))
    return materialize(log_v + jnp.where(small, log_gamma, 0)), -depth


def draw_log_beta(stream: Stream, a: Array, b: Array, shape: Shape) -> tuple[Array, Array]:
    """log V and log(1 - V), differentiable in a and b."""
    log_v, log_rest = _draw(stream, constant(a), constant(b), shape)
    logit = with_derivative(log_v - log_rest, _logit_rule, a, b, stream.child(jnp.uint32(0)).words)
    return (
        with_derivative(log_v, _log_sigmoid_rule, logit),
        with_derivative(log_rest, _log_sigmoid_rule, -logit),
    )
