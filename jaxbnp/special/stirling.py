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
# Among so few, a discount below -1 puts zeros of φ in the way of the path.
_FEW_ITEMS = 1000


def _log_one_less_exp(w: np.ndarray) -> np.ndarray:
    """log(1 - e^(-w)). NumPy's complex log1p loses small arguments."""
    x = -np.exp(-w)
    far = np.log1p(x.real * (2 + x.real) + x.imag**2) / 2 + 1j * np.arctan2(x.imag, 1 + x.real)
    return np.where(w.real > 0.7, far, np.log(-np.expm1(-w)))


def _log_coefficients(
    alpha: np.ndarray, r: np.ndarray, m: float, j: np.ndarray, rough: bool
) -> np.ndarray:
    """For 0 ≤ j < m."""

    def f(w: np.ndarray) -> np.ndarray:
        return r * w + j * _log_one_less_exp(alpha * w) - m * _log_one_less_exp(w)

    def slope(w: np.ndarray) -> np.ndarray:
        return r - j * alpha * np.exp(-alpha * w) / np.expm1(-alpha * w) - m / np.expm1(w)

    low, high = np.full_like(j, -40.0), np.full_like(j, 6.0)
    for _ in range(60):
        middle = (low + high) / 2
        rises = slope(np.exp(middle)) > 0
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    saddle = np.exp(high)
    bend = m / (2 * np.sinh(saddle / 2)) ** 2 - j * (alpha / (2 * np.sinh(alpha * saddle / 2))) ** 2
    top = f(saddle + 0j).real
    if rough:
        return top - j * np.log(alpha) - np.log(np.expm1(saddle) * np.sqrt(2 * np.pi * bend))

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
    return top - j * np.log(alpha) + np.log(total * step / np.pi)


def _by_recursion(alpha: float, r: float, m: int) -> np.ndarray:
    """For every j."""
    logs = np.zeros(1)
    for done in range(m):
        joins = logs + np.log(r + done - alpha * np.arange(done + 1))
        logs = np.logaddexp(np.append(joins, -np.inf), np.append(-np.inf, logs)) - np.log(done + 1)
    return logs


def log_stirling_over_factorial(
    alpha: float, r: float, m: int, j: np.ndarray, rough: bool = False
) -> np.ndarray:
    """log S(m, j) / m!, for whole 0 ≤ j ≤ m, α < 1 and r > 0.

    `rough` takes the saddle alone, which is right to a few units.
    """
    j = np.asarray(j, float)
    if alpha < 0 and m <= _FEW_ITEMS:
        return _by_recursion(alpha, r, m)[j.astype(int)]
    fewer = np.minimum(j, m - 1)
    with np.errstate(all="ignore"):
        # φ at a negative α is that at -α, times (1 - z)^α.
        weight = r + fewer * max(-alpha, 0)
        size = np.where(fewer > 0, max(abs(alpha), 1e-30), 0.5)  # φ⁰ is 1, even if φ overflows.
        found = _log_coefficients(size, weight, float(m), fewer, rough)
    return np.where(j < m, found, 0) - np.vectorize(math.lgamma)(j + 1)
