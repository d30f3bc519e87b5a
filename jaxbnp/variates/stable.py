"""Logs of positive stable draws, plain and exponentially tilted.

Kanter's representation gives a variable with Laplace transform exp(-t s^α) as
X^α = t α^α (1-α)^(1-α) ζ(πV) / E^(1-α), for V uniform and E exponential. Tilting weights the pair
by e^(-X). With y = E - (1-α) t ζ, its density is then proportional to

    exp(-t (ζ - 1) - g(y)),    g(y) = E + X - t ζ.

g is convex, and 0 at its least, so e^(-g) lies under a flat top with an exponential tail on each
side. The top widens with ζ, and the tails do not. What is left for V lies under a Student density
with two degrees of freedom, whose quantiles are algebraic. One joint test then accepts over half
of the candidates, whatever α and t.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.floats import epsilon, is_double, surely_concentrated
from jaxbnp._support.polynomial import multiply_add
from jaxbnp._xla.exps import exp, expm1
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import Stream, as_exponential, as_uniform

_NO_GRADIENT = (
    "exact tilted-stable draws come from rejection and have no pathwise gradient; differentiate "
    "sample_weights, or sample_cdf with method=FergusonKlass(n), instead"
)


_SINC = [(-(math.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(20)]


@jax.jit
def _log_zolotarev(alpha: Array, square: Array, complement: Array) -> Array:
    """log ζ(πv), from v² and 1 - v², where ζ(u) = sinc(αu)^α sinc((1-α)u)^(1-α) / sinc(u)."""
    # The series of sinc(πv) / (1 - v²), in v².
    series = [-math.fsum(_SINC[k + 1 :]) for k in range(13 if is_double(square) else 9)]

    def term(share: Array, other: Array) -> Array:
        """`share` times log(sinc(share u) / sinc(u)), without cancellation."""
        gap = other * (1 + share) * square
        value, divided_difference, nearby = jnp.zeros_like(gap), jnp.zeros_like(gap), square - gap
        for coefficient in reversed(series):
            divided_difference = multiply_add(divided_difference, nearby, value)
            value = multiply_add(value, square, coefficient)
        rise = gap * (value - (complement + gap) * divided_difference) / (complement * value)
        return share * materialize(log1p(materialize(rise)))

    square = jnp.broadcast_to(square, jnp.broadcast_shapes(square.shape, alpha.shape))
    return term(alpha, 1 - alpha) + term(1 - alpha, alpha)


def _square_and_complement(signed: Array) -> tuple[Array, Array]:
    """Of a uniform's square, each to full relative precision."""
    v, rest = jnp.where(signed > 0, signed, 1 + signed), jnp.where(signed > 0, 1 - signed, -signed)
    return v * v, rest * (1 + v)


def draw_log_stable(stream: Stream, alpha: Array, shape: Shape) -> Array:
    log_zeta = _log_zolotarev(alpha, *_square_and_complement(stream.signed_uniform(shape)))
    log_ratio = log((1 - alpha) / stream.exponential(shape))
    return log(alpha) + (log_zeta + (1 - alpha) * log_ratio) / alpha


class _Side(NamedTuple):
    """At ζ = 1, g(±y) ≥ (y - flat) / tail."""

    flat: Array
    tail: Array


def _sides(alpha: Array, t: Array) -> tuple[_Side, _Side]:
    """With σ² = α (1-α) t, any j > 0 gives lines under g, with flats of σ²j.

    Their tails are 1 / (j (j + 2)) on the left, and 1 more on the right. This takes j = 1 / (√2 σ).
    """
    flat = materialize(jnp.sqrt(t * (alpha * (1 - alpha) / 2)))
    tail = flat * flat / (flat + 0.25)

    def narrower(edge: Array) -> _Side:
        is_cut = edge < flat + tail
        return _Side(jnp.where(is_cut, edge, flat), jnp.where(is_cut, 0, tail))

    # E is positive, and so is X.
    left, right = narrower((1 - alpha) * t), narrower(alpha * t)
    return left, right._replace(tail=1 + right.tail)


@jax.jit
def _propose(uniforms: Array, alpha: Array, t: Array) -> tuple[Array, Array]:
    """A candidate for log(X / αt)."""
    left, right = _sides(alpha, t)
    top, tails = left.flat + right.flat, left.tail + right.tail
    # log ζ(πv) ≥ α (1-α) π² v² / 2, so V lies under (1 + sharpness v²)^(-3/2).
    sharpness = materialize((t - top / (top + tails)) * (alpha * (1 - alpha) * math.pi**2 / 3))
    square, complement = _square_and_complement(uniforms[0])
    shrunk = 1 / (1 + sharpness * complement)
    stretch = (1 + sharpness) * shrunk
    log_zeta = materialize(_log_zolotarev(alpha, square * shrunk, complement * stretch))
    excess = materialize(expm1(log_zeta))

    zeta, exponential = 1 + excess, materialize(as_exponential(uniforms[1]))
    area = zeta * top + tails
    along = as_uniform(uniforms[2]) * area - left.tail
    on_top = jnp.clip(along, 0, zeta * top)
    beyond = jnp.where(along < 0, -left.tail, jnp.where(along > on_top, right.tail, 0))
    y = materialize(on_top - zeta * left.flat + beyond * exponential)
    r = materialize(log1p(y / (zeta * t * (1 - alpha))) * (-(1 - alpha) / alpha))

    g = y + zeta * t * alpha * materialize(expm1(r))
    log_ratio = materialize(jnp.where(along == on_top, 0, exponential) - g - t * excess)
    chance = exp(log_ratio) * stretch * jnp.sqrt(stretch) * area
    accepted = as_uniform(uniforms[3]) * (top + tails) < chance
    return log_zeta + r, ~accepted & (t == t)


def draw_log_tilted_stable(stream: Stream, alpha: Array, log_mass: Array, shape: Shape) -> Array:
    """The log of a generalized gamma measure's total, whose mean is the mass α t."""
    log_t = log_mass - log(alpha)
    # Below this the tilt is lost in rounding, and X only scales, as t^(1/α).
    below = jnp.minimum(log_t - 2 * math.log(epsilon(alpha)), 0)
    t = jnp.minimum(exp(log_t - below), surely_concentrated(alpha))
    drawn = rejection_sample(Proposal(4, _propose, 2**9), stream, shape, alpha, t)
    log_x = log_mass + drawn + below * ((1 - alpha) / alpha)
    return refuse_gradient(log_x, (alpha, log_mass), _NO_GRADIENT)
