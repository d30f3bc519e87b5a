"""The tails and log-quantiles of the inverse-Gaussian law.

X / mean depends on φ = shape / mean alone. With c = √(φx), h = √(φ/x) and Mills' ratio M,
its tails are the normal density at c - h times M(h - c) + M(h + c) below x, and times
M(c - h) - M(c + h) above it. The kernels take log φ, since φ itself may overflow.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE, checked_tails
from jaxbnp._support.floats import is_double
from jaxbnp._support.polynomial import polynomial
from jaxbnp._support.shapes import align
from jaxbnp._xla.exps import expm1
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.logs import log
from jaxbnp.special import inversion
from jaxbnp.special.elementary import softplus
from jaxbnp.special.inversion import InvertibleLaw, Tail

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


@cache
def _mills_coefficients(degree: int) -> list[float]:
    """(x + 5) M(x) as a polynomial in 1 - 9 / (x + 5), which maps x ≥ -½ to [-1, 1)."""

    def scaled(t: Any) -> Any:
        x = 9 / (1 - t) - 5
        near, far = np.minimum(x, 2), np.maximum(x, 2)
        tail = np.vectorize(math.erfc)(near / math.sqrt(2)) / 2
        fraction = far  # Laplace's continued fraction.
        for k in range(200, 0, -1):
            fraction = far + k / fraction
        return (x + 5) * np.where(
            x < 2, tail * np.exp(near**2 / 2 + _HALF_LOG_TWO_PI), 1 / fraction
        )

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def _mills_ratio(x: Array) -> Array:
    inverse = 1 / (x + 5)
    return inverse * polynomial(_mills_coefficients(23 if is_double(x) else 11), 1 - 9 * inverse)


def _mills_difference(c: Array, h: Array, mills: Array) -> Array:
    """(M(c - h) - M(c + h)) / h by its Taylor series in h ≤ ½, given M(c)."""
    even, odd = mills, 1 - c * mills  # |M⁽ᵏ⁾(c)| / k!, scaled by the even power of h below k.
    total, square = odd, h * h
    for k in range(2, 22 if is_double(c) else 12, 2):
        even = (even - c * odd) * (square * (1 / k))
        odd = (odd * square - c * even) * (1 / (k + 1))
        total = total + odd
    return 2 * total


def _coordinates(log_x: Array, log_phi: Array) -> tuple[Array, Array, Array]:
    """c, h and c - h."""
    c, h = jnp.exp((log_phi + log_x) / 2), jnp.exp((log_phi - log_x) / 2)
    close = jnp.abs(log_x) < 0.5
    return c, h, jnp.where(close, h * expm1(jnp.where(close, log_x, 0)), c - h)


def log_density_of_log(log_x: Array, log_phi: Array) -> Array:
    """The log density of log X, for mean 1."""
    *_, score = _coordinates(log_x, log_phi)
    return (log_phi - log_x - score * score) / 2 - _HALF_LOG_TWO_PI


@jax.jit
def _tail(log_x: Array, log_phi: Array) -> Tail:
    c, h, score = _coordinates(log_x, log_phi)
    upper = (log_x > 0) | (h < 0.5)
    # Where the two ratios nearly cancel. The tail is 0 well before c reaches `far`.
    far = 1e4 if is_double(c) else 50.0
    by_series = upper & (log_phi < math.log(0.25))
    remote = upper & (score > far)
    middle = jnp.where(by_series & ~remote, c, 1)
    first = _mills_ratio(jnp.where(by_series, middle, jnp.where(upper, score, -score)))
    second = _mills_ratio(c + h)
    series = _mills_difference(middle, jnp.where(by_series, h, 0), first)
    direct = jnp.where(upper, first - second, first + second) / jnp.where(by_series, 1, h)
    ratio = jnp.where(by_series, series, direct)
    ratio = jnp.where(remote, 2 / jnp.where(remote, score * (c + h), 1), ratio)
    slope = jnp.where(upper, -1, 1).astype(c.dtype) / ratio
    return Tail(log_density_of_log(log_x, log_phi) + log(ratio), slope, upper)


def _guess(signed: Array, log_lower: Array, log_upper: Array, log_phi: Array) -> Array:
    # Near-normal laws: c - h is a normal score, with the lower tail up to twice as heavy.
    doubling = log(1 + jax.nn.sigmoid(-log_phi))
    score = inversion.rough_normal_score(jnp.where(signed > 0, log_lower - doubling, log_upper))
    half = jnp.abs(score) * jnp.exp(-log_phi / 2) / 2
    distance = 2 * log(half + jnp.hypot(half, 1))
    normal = jnp.where(signed > 0, -distance, distance)
    # Small φ: the upper tail follows the Lévy tail, as 1/√x and then exponentially.
    v = log_phi - log_upper - 0.226
    log_v = jnp.where(v < -10, v, log(softplus(v))) + math.log(2)
    levy = 2 * log_v - log(4 + jnp.exp(log_v)) - log_phi
    return jnp.where((signed < 0) & (log_phi < 0), jnp.minimum(normal, levy), normal)


@jax.jit
def _solve(signed: Array, log_phi: Array) -> Array:
    def slopes(log_x: Array) -> tuple[Array, Array]:
        c, h, score = _coordinates(log_x, log_phi)
        return -(1 + score * (c + h)) / 2, -(c * c + h * h) / 2

    log_lower, log_upper = inversion.log_tails(signed)
    guess = _guess(signed, log_lower, log_upper, log_phi)
    spread = jnp.exp(-jnp.maximum(log_phi, 0) / 2)
    return inversion.refine(
        guess, log_lower, log_upper, lambda log_x: _tail(log_x, log_phi), slopes, spread
    )


INVERSE_GAUSSIAN = InvertibleLaw(_tail, _solve)


def standardize(mean: Array, shape: Array) -> tuple[Array, Array]:
    """log mean and log φ; both NaN where a parameter is invalid."""
    mean, shape = align(mean, shape)
    log_mean = log(POSITIVE.or_nan(mean))
    log_phi = log(POSITIVE.or_nan(shape)) - log_mean
    return log_mean + 0 * log_phi, log_phi


@kernel()
def _log_quantile(p: Array, mean: Array, shape: Array, upper: Array) -> Array:
    p, log_mean, log_phi, upper = align(p, *standardize(mean, shape), upper)
    return log_mean + inversion.log_quantile(INVERSE_GAUSSIAN, p, log_phi, upper)


def inverse_gaussian_log_quantile(
    p: ArrayLike, mean: ArrayLike, shape: ArrayLike, *, upper: ArrayLike = False
) -> Array:
    """log x such that P(X ≤ x) = p, for an inverse-Gaussian X; with derivatives of any order.

    The density is √(shape / 2πx³) exp(-shape (x - mean)² / (2 mean² x)).

    Args:
        p: Probabilities.
        mean: The law's mean, which is positive.
        shape: The law's shape, which is positive.
        upper: Where true, p is P(X > x).

    Returns:
        An array shaped as the four arguments broadcast.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.special.inverse_gaussian_log_quantile(0.5, 1.0, 1.0):.3f}")
        -0.392
    """
    return _log_quantile(*checked_tails(p, upper, mean=(mean, POSITIVE), shape=(shape, POSITIVE)))
