"""Logs of positive stable draws, plain and exponentially tilted.

Kanter's representation gives a variable with Laplace transform exp(-t s^α) as
X^α = t α^α (1-α)^(1-α) ζ(U) / E^(1-α), for U uniform on (0, π) and E exponential. Tilting
weights the pair by e^(-X). Below t = 1 plain rejection does that.

Above it, write E = (1-α) t ζ e^q and X = α t ζ e^r, so that (1-α) q + α r = 0. With
φ(x) = e^x - 1 - x and D = (1-α) t φ(q) + α t φ(r), the density of (U, q) is proportional to

    exp(log ζ - (ζ - 1)(t + D)) · exp(q - D).

The first factor is at most exp(-(t - 1) α (1-α) U² / 2), a half-normal. In the second, the
sharper term of D makes a log-gamma density. One joint test then accepts at least 3 candidates
in 10, whatever α and t, with no inner loop.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._support.floats import is_double
from jaxbnp._support.polynomial import multiply_add, polynomial
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.special.elementary import exp_remainder, expm1
from jaxbnp.special.log_gamma import zeta_less_one
from jaxbnp.variates.gamma import marsaglia_tsang
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import Stream, as_exponential, as_normal, as_uniform

_NO_GRADIENT = (
    "exact tilted-stable draws come from rejection and have no pathwise gradient; differentiate "
    "sample_weights, or sample_cdf with method=FergusonKlass(n), instead"
)


@jax.jit
def _log_zolotarev(alpha: Array, v: Array, one_less_v: Array) -> Array:
    """log ζ(πv), where ζ(u) = sinc(αu)^α sinc((1-α)u)^(1-α) / sinc(u), without cancellation."""
    # log sinc(πv) = log(1 - y) - y P(y), with y = v².
    series = [zeta_less_one(2 * k) / k for k in range(1, 24 if is_double(v) else 11)]
    b, y = jnp.minimum(alpha, 1 - alpha), v * v
    odds = y / (one_less_v * (1 + v))
    shrink = b * (2 - b)  # 1 - (1-b)²
    nearby = y - shrink * y
    value, divided_difference = jnp.zeros_like(y), jnp.zeros_like(y)
    for term in reversed(series):
        value = multiply_add(value, y, term)
        divided_difference = multiply_add(divided_difference, nearby, value)
    far = log1p((1 - b * b) * odds) + y * (value - b * b * polynomial(series, b * b * y))
    near = log1p(shrink * odds) + shrink * y * divided_difference
    return b * far + (1 - b) * near


def _uniform_and_complement(signed: Array) -> tuple[Array, Array]:
    return jnp.where(signed > 0, signed, 1 + signed), jnp.where(signed > 0, 1 - signed, -signed)


def _kanter(alpha: Array, log_t_zeta: Array, exponential: Array) -> Array:
    return log(alpha) + (log_t_zeta + (1 - alpha) * log((1 - alpha) / exponential)) / alpha


def draw_log_stable(stream: Stream, alpha: Array, shape: Shape) -> Array:
    log_zeta = _log_zolotarev(alpha, *_uniform_and_complement(stream.signed_uniform(shape)))
    return _kanter(alpha, log_zeta, stream.exponential(shape))


@jax.jit
def _propose(uniforms: Array, alpha: Array, log_mass: Array) -> tuple[Array, Array]:
    log_t = log_mass - log(alpha)
    plain = ~(log_t > 0)
    mass = jnp.exp(log_mass)
    t = mass / alpha
    rest = (1 - alpha) * t

    precision = (t - 1) * alpha * (1 - alpha)
    peaked = precision > 1 / (2 * math.pi)
    z = as_normal(uniforms[:2])
    half_normal = jnp.abs(z) * lax.rsqrt(precision) / math.pi
    v, one_less_v = _uniform_and_complement(uniforms[0])
    v = materialize(jnp.where(peaked, half_normal, v))
    log_zeta = materialize(_log_zolotarev(alpha, v, jnp.where(peaked, 1 - v, one_less_v)))

    # e^q is Gamma(k + 1) / k with k = (1-α) t or, for small α, e^r is Gamma(k) / k with k = α t.
    by_r = alpha < 0.3
    k = jnp.where(by_r, mass, rest)
    offset, log_chance = marsaglia_tsang(uniforms[2:4], k + 2 / 3)
    exponential = materialize(as_exponential(uniforms[4]))
    drawn = materialize(offset + log1p(2 / (3 * k)) - jnp.where(by_r, exponential / k, 0))
    q = jnp.where(by_r, -drawn * (alpha / (1 - alpha)), drawn)
    r = jnp.where(by_r, drawn, -drawn * ((1 - alpha) / alpha))
    q_term, r_term = materialize(rest * exp_remainder(q)), materialize(mass * exp_remainder(r))
    peak = (1 + rest) * log1p(1 / rest) - 1
    log_chance += jnp.where(by_r, q - q_term - peak, -r_term)
    log_chance += log_zeta - expm1(log_zeta) * (t + q_term + r_term)
    log_chance += jnp.where(peaked, z * z / 2, 0)

    log_x = jnp.where(plain, _kanter(alpha, log_t + log_zeta, exponential), log_mass + log_zeta + r)
    log_x = materialize(log_x)
    log_chance = jnp.where(plain, -jnp.exp(log_x), materialize(log_chance))
    accepted = (as_uniform(uniforms[5]) < jnp.exp(log_chance)) & (v <= 1)
    return log_x, ~accepted & (log_t == log_t)


def draw_log_tilted_stable(stream: Stream, alpha: Array, log_mass: Array, shape: Shape) -> Array:
    """The log of a generalized gamma measure's total, whose mean is the mass α t."""
    log_x = rejection_sample(Proposal(6, _propose, 2**11), stream, shape, alpha, log_mass)
    return refuse_gradient(log_x, (alpha, log_mass), _NO_GRADIENT)
