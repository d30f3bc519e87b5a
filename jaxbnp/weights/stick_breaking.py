"""Weights in size-biased order."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.sums import cumsum
from jaxbnp.measure import Weights
from jaxbnp.methods import StickBreaking
from jaxbnp.special.elementary import log1mexp
from jaxbnp.weights.noise import Noise
from jaxbnp.weights.normalize import without_residual

NO_STOPPING_GRADIENT = (
    "the epsilon rule stops at a random stick, so the weights jump as the parameters move and "
    "have no pathwise gradient; use StickBreaking(n) without epsilon, or FergusonKlass(n)"
)


class Sticks(NamedTuple):
    log_fraction: Array
    """The share of what was left that each stick takes."""
    log_left: Array
    """What is left after each stick."""


def dirichlet(noise: Noise, concentration: Array, n: int) -> Sticks:
    """Fractions are Beta(1, θ), so 1 - V = U^(1/θ)."""
    log_kept = noise.exponential(n) * (-1 / concentration)
    return Sticks(log1mexp(log_kept), cumsum(log_kept))


def pitman_yor(noise: Noise, discount: Array, concentration: Array, n: int) -> Sticks:
    """Fraction i is Beta(1 - α, θ + iα)."""
    index = jnp.arange(1, n + 1, dtype=discount.dtype)[None, :]
    log_fraction, log_kept = noise.log_beta(1 - discount, concentration + index * discount, n)
    return Sticks(log_fraction, cumsum(log_kept))


def inverse_gaussian(noise: Noise, concentration: Array, n: int) -> Sticks:
    """After j sticks, c / (c + N₁² + … + Nⱼ²) is left, where c = θ² / T and T is the total mass.

    This is the law of the paper's GIG recursion with its index corrected, and cannot collapse.
    """
    log_theta = log(concentration)
    log_c = log_theta - noise.log_inverse_gaussian(log_theta, 1)
    log_steps = materialize(noise.log_chi_square(n) - log_c)
    log_left = -log1p(cumsum(jnp.exp(log_steps)))
    return Sticks(log_steps + log_left, log_left)


def to_weights(sticks: Sticks, method: StickBreaking) -> Weights:
    log_before = jnp.pad(sticks.log_left[:, :-1], ((0, 0), (1, 0)))
    log_weights = sticks.log_fraction + log_before
    index = lax.broadcasted_iota(jnp.int32, log_weights.shape, 1)
    if method.epsilon is None:
        if method.close:
            return without_residual(jnp.where(index == method.n - 1, log_before, log_weights))
        return Weights(log_weights, sticks.log_left[:, -1])

    small = log_weights < math.log(method.epsilon)
    last = jnp.where(small, index, method.n - 1).min(axis=1, keepdims=True)
    log_residual = jnp.take_along_axis(sticks.log_left, last, axis=1)[:, 0]
    if method.close:
        log_weights = jnp.where(index == last, log_before, log_weights)
        log_residual = jnp.full_like(log_residual, -jnp.inf)
    log_weights = jnp.where(index <= last, log_weights, -jnp.inf)
    return Weights(
        refuse_gradient(log_weights, sticks, NO_STOPPING_GRADIENT),
        refuse_gradient(log_residual, sticks, NO_STOPPING_GRADIENT),
        exhausted=~small.any(axis=1),
        closed=method.close,
    )
