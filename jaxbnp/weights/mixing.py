"""Pitman-Yor as one stick and a generalized gamma measure of random mass.

PY(α, θ) is a Beta(1 - α, θ + α) stick, and the rest times PY(α, θ + α), whose concentration is
positive. That is the normalized generalized gamma process of mass α Gamma(θ/α + 1) (Pitman and
Yor 1997, Proposition 21). Breaking the stick for every θ leaves no special case at θ ≤ 0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import nan_unless
from jaxbnp._support.floats import epsilon, surely_concentrated
from jaxbnp._support.shapes import align
from jaxbnp._xla.derivative import with_derivative
from jaxbnp._xla.logs import log
from jaxbnp.special.elementary import softplus
from jaxbnp.weights.noise import Noise


def off_zero(discount: Array) -> Array:
    """A positive discount whose law rounding cannot tell from that of the given one."""
    return discount + epsilon(discount) ** 2


def _rough_at_zero(discount: Array) -> Array:
    """The mass varies as √α times noise, so at α = 0 a path has no derivative in α."""

    def rule(value: Array, _: Any, tangents: Any) -> Array:
        return nan_unless(value > 0, tangents[0])

    return with_derivative(discount, rule, discount)


def stick_and_mass(noise: Noise, discount: Array, concentration: Array) -> tuple[Array, ...]:
    """The logs of the stick, of what it leaves, and of the mass; each a column."""
    alpha = off_zero(_rough_at_zero(discount))
    alpha = jnp.maximum(*align(alpha, concentration / surely_concentrated(alpha)))
    shapes = jnp.broadcast_arrays(
        1 - discount, concentration + discount, (concentration + discount) / alpha
    )
    log_gammas = noise.log_gamma(jnp.stack(shapes, axis=-1).reshape(-1, 3), 3)
    logit = log_gammas[:, :1] - log_gammas[:, 1:2]
    return -softplus(-logit), -softplus(logit), log(alpha) + log_gammas[:, 2:]
