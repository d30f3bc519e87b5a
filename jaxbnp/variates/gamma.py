"""Logs of gamma draws."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._xla import loops
from jaxbnp._xla.exps import exp, exp_remainder, expm1
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.generators import SIGNED_OCTAVES
from jaxbnp._xla.logs import log, log1p, rsqrt
from jaxbnp._xla.table import WORTH_TABULATING, signed_table
from jaxbnp.special import inversion
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import Stream, as_exponential, as_normal, as_uniform

_MANY = 4 * WORTH_TABULATING


def _marsaglia_tsang(uniforms: Array, d: Array) -> tuple[Array, Array]:
    """A candidate for log(G / d), where G ~ Gamma(d + ⅓) with d ≥ ⅔."""
    z = materialize(as_normal(uniforms[:2]))
    offset = materialize(3 * log1p(jnp.maximum(z * rsqrt(9 * d), -1)))
    log_chance = materialize(z * z / 2 - d * exp_remainder(offset))
    return offset, as_uniform(uniforms[2]) > exp(log_chance)


def _below_one(uniforms: Array, a: Array) -> tuple[Array, Array]:
    """A candidate for log G with a ≤ 1, from X = -log(1 - V) and V = U^(1/a).

    The gamma density over that of X is (X / V)^(a-1), so the share accepted is Γ(1 + a) > 0.88.
    """
    log_v = materialize(-as_exponential(uniforms[0]) / a)
    rest = materialize(-expm1(log_v))
    # The rounding of a small V cancels between the two sides of this ratio.
    log_ratio = log(jnp.where(rest == 1, 1, log(rest) / (rest - 1)))
    return log_v + log_ratio, as_uniform(uniforms[1]) > exp((a - 1) * log_ratio)


def is_tabulated(a: Array, shape: Shape) -> bool:
    """Whether enough draws share a shape to repay a table of its quantiles."""
    return a.size == 1 and math.prod(shape) >= _MANY


def log_gamma_table(family: inversion.InvertibleLaw, a: Array) -> Callable[[Array], Array]:
    """From a stream's signed uniforms to draws that carry no gradient."""
    shared = lax.stop_gradient(a.reshape(()))
    return signed_table(lambda signed: family.solve(signed, shared), SIGNED_OCTAVES, a.dtype)


def _of_any_shape(stream: Stream, a: Array, shape: Shape) -> Array:
    # Below shape 1, Gamma(a) is Gamma(a + 1) U^(1/a).
    boosted = a < 1
    d = a + jnp.where(boosted, 2 / 3, -1 / 3).astype(a.dtype)
    log_draw = log(d) + rejection_sample(Proposal(3, _marsaglia_tsang), stream, shape, d)

    def boost() -> Array:
        return log_draw - jnp.where(boosted, stream.exponential(shape) / a, 0)

    many = math.prod(shape) >= _MANY
    return loops.cond(jnp.any(boosted), boost, lambda: log_draw) if many else boost()


def draw_log_gamma(stream: Stream, a: Array, shape: Shape, *, small: bool = False) -> Array:
    """log Gamma(a, 1), differentiable in a. `small` promises that a ≤ 5."""
    family = SMALL_SHAPE_GAMMA if small else GAMMA
    if is_tabulated(a, shape):
        log_draw = log_gamma_table(family, a)(stream.signed_uniform(shape))
        return inversion.reparameterized(family, log_draw, a.reshape(()))
    fixed = lax.stop_gradient(a)
    general = partial(_of_any_shape, stream, fixed, shape)
    quicker = partial(rejection_sample, Proposal(2, _below_one), stream, shape, fixed)
    many = math.prod(shape) >= _MANY
    log_draw = loops.cond(fixed.max() <= 1, quicker, general) if many else general()
    return inversion.reparameterized(family, log_draw, a)
