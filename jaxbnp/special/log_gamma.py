"""Pieces of log Γ that keep their relative accuracy where `lgamma` cancels."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.floats import is_double
from jaxbnp._support.polynomial import polynomial
from jaxbnp._xla.logs import log, log1p
from jaxbnp.special.elementary import scaled_log1p

# Stirling's series reaches float64 accuracy from here on.
STIRLING_FROM = 5


@cache
def zeta_less_one(k: int) -> float:
    """ζ(k) - 1 for k ≥ 2, by Euler-Maclaurin. SciPy's would add half a second to a first call."""
    n = 200.0
    tail = n / (k - 1) + 0.5 + k / (12 * n) - k * (k + 1) * (k + 2) / (720 * n**3)
    return math.fsum(j**-k for j in range(2, int(n))) + tail * n**-k


@cache
def _stirling_terms(count: int) -> list[float]:
    """B₂ₖ / (2k (2k - 1))."""
    return [
        -2 * math.factorial(2 * k - 2) * (1 + zeta_less_one(2 * k)) / (-4 * math.pi**2) ** k
        for k in range(1, count + 1)
    ]


def _remainder_at_inverse(inverse: Array) -> Array:
    return inverse * polynomial(_stirling_terms(13 if is_double(inverse) else 4), inverse * inverse)


def stirling_remainder(a: Array) -> Array:
    """log Γ(a) - (a - ½) log a + a - ½ log 2π, for a ≥ 5."""
    return _remainder_at_inverse(1 / a)


@jax.jit
def log_gamma_1p(a: Array) -> Array:
    """log Γ(1 + a) for -½ ≤ a ≤ 5, from the series of log Γ about 2."""
    whole = jnp.round(a)
    z = a - whole
    series = [(-1) ** k * zeta_less_one(k) / k for k in range(2, 26 if is_double(a) else 12)]
    about_two = z * polynomial([1 - float(np.euler_gamma), *series], z)
    steps = math.prod(jnp.where(whole >= j, z + j, 1) for j in range(2, STIRLING_FROM + 1))
    sign = jnp.where(whole == 0, -1, 1).astype(a.dtype)
    return about_two + sign * log1p(jnp.where(whole == 0, z, steps - 1))


def log_gamma_1m(a: Array) -> Array:
    """log Γ(1 - a) for 0 ≤ a < 1."""
    return log_gamma_1p(1 - a) - log1p(-a)


@jax.jit
def log_rising(a: Array, n: Array) -> Array:
    """log a (a + 1) … (a + n - 1) for a > 0 and whole n ≥ 0."""
    head = sum(jnp.where(n > j, log(a + j), 0) for j in range(STIRLING_FROM))
    a, n = a + STIRLING_FROM, jnp.maximum(n - STIRLING_FROM, 0)
    stirling = stirling_remainder(a + n) - stirling_remainder(a)
    return head + (a - 0.5) * log1p(n / a) + n * (log(a + n) - 1) + stirling


@jax.jit
def log_stepped_rising(a: Array, step: Array, n: Array) -> Array:
    """log a (a + step) … (a + (n - 1) step) for a > 0, step ≥ 0 and whole n ≥ 0."""
    head = sum(jnp.where(n > j, log(a + j * step), 0) for j in range(STIRLING_FROM))
    a, n = a + STIRLING_FROM * step, jnp.maximum(n - STIRLING_FROM, 0)
    x = step / a
    stirling = _remainder_at_inverse(x / (1 + n * x)) - _remainder_at_inverse(x)
    return head + n * log(a) + (scaled_log1p(x, n) - n) + (n - 0.5) * log1p(n * x) + stirling


@jax.jit
def log_gamma_ratio(a: Array, b: Array) -> Array:
    """log Γ(b + a) / Γ(b) for b > 0 and a > -b."""
    head = sum(log1p(a / (b + j)) for j in range(STIRLING_FROM))
    b = b + STIRLING_FROM
    stirling = stirling_remainder(b + a) - stirling_remainder(b)
    return (b - 0.5) * log1p(a / b) + a * (log(a + b) - 1) + stirling - head


@jax.jit
def log_rising_ratio(a: Array, gap: Array, n: Array) -> Array:
    """log ∏ (a + gap + j) / (a + j) over j < n, for a > 0 and gap ≥ 0."""

    def step(a: Array) -> Array:
        return log1p(gap / (a + gap + n) * (n / a))

    head, a = sum(step(a + j) for j in range(STIRLING_FROM)), a + STIRLING_FROM
    powers = gap * log1p(n / (a + gap)) + n * log1p(gap / (a + n)) - (a - 0.5) * step(a)
    upper, lower = (stirling_remainder(x + n) - stirling_remainder(x) for x in (a + gap, a))
    return head + powers + (upper - lower)


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b) for 0 < a ≤ 5 and b > 0. JAX's own is good to only 1e-6 near b = 8."""
    return log_gamma_1p(a) - log(a) - log_gamma_ratio(a, b)
