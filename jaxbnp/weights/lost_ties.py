"""The share of E Σ wᵢ² that lies beyond the n largest jumps.

Two tied observations sit on a Gamma(2 - α) jump, and the tie is lost if n other jumps are larger.
Each formula runs in JAX, or for concrete parameters in NumPy, which has nothing to compile.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.floats import tiny
from jaxbnp.special import levy, quadrature
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.special.inversion import log_probability, log_quantile
from jaxbnp.special.quadrature import average
from jaxbnp.weights.mixing import off_zero


class Maths(NamedTuple):
    xp: ModuleType
    log_gamma_nodes: Callable[..., Any]
    tilt_share: Callable[..., Any]
    below_nth_jump: Callable[..., Any]
    """P(Gamma(2 - α) < Jₙ), from α, log masses (rows) and logs of the n-th arrival (columns)."""
    below_upper_quantile: Callable[..., Any]
    """From a, b and p: P(Gamma(a) < x), where P(Gamma(b) > x) = p."""


def _below_nth_jump(discount: Array, log_masses: Array, log_arrivals: Array) -> Array:
    log_levels = levy.log_level_scale(discount, log_masses)[:, None] + log_arrivals[None, :]
    log_jump = levy.log_inverse(jnp.maximum(jnp.exp(log_levels), tiny(log_levels)), discount)
    return jnp.exp(log_probability(SMALL_SHAPE_GAMMA, log_jump, 2 - discount, False))


def _below_on_host(discount: float, log_masses: np.ndarray, log_arrivals: np.ndarray) -> np.ndarray:
    from scipy.special import gammainc  # Deferred: SciPy is slow to import.

    log_levels = math.lgamma(1 - discount) - log_masses[:, None] + log_arrivals
    return gammainc(2 - discount, np.exp(levy.log_inverse_on_host(discount, log_levels)))


def _tilt_share_on_host(discount: float, mass: float, exponential: np.ndarray) -> np.ndarray:
    alpha = max(discount, 1e-30)
    return -np.expm1(-np.log1p(alpha * exponential / mass) / alpha)


def _below_quantile(a: Array, b: Array, tails: Array) -> Array:
    is_inner = tails < 1
    log_x = log_quantile(GAMMA, jnp.where(is_inner, tails, 0.5), b, jnp.bool_(True))
    return jnp.where(is_inner, jnp.exp(log_probability(GAMMA, log_x, a, False)), 0)


def _below_quantile_on_host(a: float, b: float, tails: np.ndarray) -> np.ndarray:
    from scipy.special import gammainc, gammainccinv  # Deferred: SciPy is slow to import.

    return gammainc(a, gammainccinv(b, tails))


IN_JAX = Maths(
    jnp, partial(quadrature.log_nodes, GAMMA), levy.tilt_share, _below_nth_jump, _below_quantile
)
ON_HOST = Maths(
    np,
    quadrature.log_gamma_nodes_on_host,
    _tilt_share_on_host,
    _below_on_host,
    _below_quantile_on_host,
)


def generalized_gamma(maths: Maths, discount: Any, mass: Any, n: Any) -> Any:
    """Given U, the other jumps are a generalized gamma measure of mass m + αE."""
    log_exponential, log_arrivals = maths.log_gamma_nodes(maths.xp.ones_like(n), n)
    exponential = maths.xp.exp(log_exponential)
    chance = maths.tilt_share(discount, mass, exponential)
    lost = maths.below_nth_jump(discount, maths.xp.log(mass + discount * exponential), log_arrivals)
    return average(chance[:, None] * lost) / average(chance)


def pitman_yor(maths: Maths, discount: Any, concentration: Any, n: Any) -> Any:
    """The other jumps have mass α Gamma(θ/α + 1), whatever U."""
    alpha = off_zero(discount)
    log_gammas, log_arrivals = maths.log_gamma_nodes((concentration + discount) / alpha, n)
    return average(maths.below_nth_jump(discount, maths.xp.log(alpha) + log_gammas, log_arrivals))
