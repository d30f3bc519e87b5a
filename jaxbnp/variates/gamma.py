"""Logs of gamma draws."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._xla import loops
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.generators import SIGNED_OCTAVES
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.table import WORTH_TABULATING, signed_table
from jaxbnp.special import inversion
from jaxbnp.special.elementary import exp_remainder
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import Stream, as_normal, as_uniform

_MANY = 4 * WORTH_TABULATING


def marsaglia_tsang(pair: Array, d: Array) -> tuple[Array, Array]:
    """A candidate for log(G / d), G ~ Gamma(d + ⅓) with d ≥ ⅔, and its log chance of acceptance."""
    z = materialize(as_normal(pair))
    offset = materialize(3 * log1p(jnp.maximum(z * lax.rsqrt(9 * d), -1)))
    return offset, materialize(z * z / 2 - d * exp_remainder(offset))


def _propose(uniforms: Array, d: Array) -> tuple[Array, Array]:
    offset, log_chance = marsaglia_tsang(uniforms[:2], d)
    return offset, as_uniform(uniforms[2]) > jnp.exp(log_chance)


def is_tabulated(a: Array, shape: Shape) -> bool:
    """Whether enough draws share a shape to repay a table of its quantiles."""
    return a.size == 1 and math.prod(shape) >= _MANY


def log_gamma_table(family: inversion.Family, a: Array) -> Callable[[Array], Array]:
    """From a stream's signed uniforms to draws that carry no gradient."""
    shared = lax.stop_gradient(a.reshape(()))
    return signed_table(lambda signed: family.solve(signed, shared), SIGNED_OCTAVES, a.dtype)


def draw_log_gamma(stream: Stream, a: Array, shape: Shape, *, small: bool = False) -> Array:
    """log Gamma(a, 1), differentiable in a. `small` promises that a ≤ 5."""
    family = SMALL_SHAPE_GAMMA if small else GAMMA
    if is_tabulated(a, shape):
        log_draw = log_gamma_table(family, a)(stream.signed_uniform(shape))
        return inversion.reparameterized(family, log_draw, a.reshape(()))
    fixed = lax.stop_gradient(a)
    # Below shape 1, Gamma(a) is Gamma(a + 1) U^(1/a).
    boosted = fixed < 1
    d = fixed + jnp.where(boosted, 2 / 3, -1 / 3).astype(a.dtype)
    log_draw = log(d) + rejection_sample(Proposal(3, _propose), stream, shape, d)

    def boost() -> Array:
        return log_draw - jnp.where(boosted, stream.exponential(shape) / fixed, 0)

    many = math.prod(shape) >= _MANY
    log_draw = loops.cond(jnp.any(boosted), boost, lambda: log_draw) if many else boost()
    return inversion.reparameterized(family, log_draw, a)
