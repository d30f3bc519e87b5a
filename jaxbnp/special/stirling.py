"""Generalized Stirling numbers of any size, in NumPy, at a cost that does not grow with them.

S(m, j) weighs the ways for m items to open j clusters, when older clusters hold weight r:

    S(m, j) = m! / j! · [z^m] (1 - z)^(-r) φ^j,    φ = (1 - (1 - z)^α) / α.

With z = 1 - e^(-w), the coefficient is ∮ e^f(w) dw / (2πi (e^w - 1)), where
f = r w + j log φ - m log z has no branch cut. On the path of steepest descent from its real saddle,
f falls by t²/2 and the integrand does not oscillate, so the trapezoid rule in t converges quickly.
"""

import math

import numpy as np

_STEPS = 96
_FURTHEST = 8.5
_NEWTON_STEPS = 3


def _log_one_less_exp(w: np.ndarray) -> np.ndarray:
    """log(1 - e^(-w)). NumPy's complex log1p loses small arguments."""
    x = -np.exp(-w)
    far = np.log1p(x.real * (2 + x.real) + x.imag**2) / 2 + 1j * np.arctan2(x.imag, 1 + x.real)
    return np.where(w.real > 0.7, far, np.log(-np.expm1(-w)))


def _log_coefficients(alpha: float, r: float, m: float, j: np.ndarray, rough: bool) -> np.ndarray:
    """For 0 ≤ j < m."""

    def f(w: np.ndarray) -> np.ndarray:
        return r * w + j * _log_one_less_exp(alpha * w) - m * _log_one_less_exp(w)

    def slope(w: np.ndarray) -> np.ndarray:
        return r + j * alpha / np.expm1(alpha * w) - m / np.expm1(w)

    low, high = np.full_like(j, -40.0), np.full_like(j, 6.0)
    for _ in range(60):
        middle = (low + high) / 2
        rises = slope(np.exp(middle)) > 0
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    saddle = np.exp(high)
    bend = m / (2 * np.sinh(saddle / 2)) ** 2 - j * (alpha / (2 * np.sinh(alpha * saddle / 2))) ** 2
    top = f(saddle + 0j).real
    if rough:
        return top - j * math.log(alpha) - np.log(np.expm1(saddle) * np.sqrt(2 * np.pi * bend))

    # A small r puts other saddles near this one, so the steps start small.
    scale = np.minimum(np.sqrt(bend) * np.minimum(saddle, 1), 2.0)
    step = np.arcsinh(_FURTHEST / scale) / _STEPS
    w, velocity, before = saddle + 0j, 1j / np.sqrt(bend), 0.0
    total = velocity.imag * scale / np.expm1(saddle) / 2
    for number in range(1, _STEPS + 1):
        t = scale * np.sinh(number * step)
        w = w + velocity * (t - before)
        for _ in range(_NEWTON_STEPS):
            w = w - (f(w) - top + t * t / 2) / slope(w)
        velocity, before = -t / slope(w), t
        total += np.exp(-t * t / 2) * (velocity / np.expm1(w)).imag * np.hypot(scale, t)
    return top - j * math.log(alpha) + np.log(total * step / np.pi)


def log_stirling_over_factorial(
    alpha: float, r: float, m: int, j: np.ndarray, rough: bool = False
) -> np.ndarray:
    """log S(m, j) / m!, for whole 0 ≤ j ≤ m, 0 ≤ α < 1 and r > 0.

    `rough` takes the saddle alone, which is right to a few units.
    """
    j = np.asarray(j, float)
    with np.errstate(all="ignore"):
        found = _log_coefficients(max(alpha, 1e-30), r, float(m), np.minimum(j, m - 1), rough)
    return np.where(j < m, found, 0) - np.vectorize(math.lgamma)(j + 1)
