"""The peers in NumPy and R, each in the fastest form that we could find.

They work in float32 when JAX does, except where NumPy has no generator for it.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import special

rng = np.random.default_rng(0)
POINTS = np.arange(1, 11) / 10
LEVY_GRID = np.linspace(np.log(40), -40, 1001)


def r_seconds(expression, package=None, **vectors):
    """The time of an R expression on these vectors, or None if R cannot run it."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"library({package})"] if package else []
        for name, vector in vectors.items():
            np.asarray(vector, float).tofile(Path(folder) / name)
            lines.append(f"{name} <- readBin('{name}', 'double', {len(vector)})")
        lines.append(f"cat(system.time({expression})[['elapsed']])")
        done = subprocess.run(["Rscript", "-e", ";".join(lines)], cwd=folder, capture_output=True)
    return float(done.stdout) if done.returncode == 0 else None


def dtype():
    return np.float64 if jax.config.jax_enable_x64 else np.float32


def _normalize(jumps):
    jumps /= jumps.sum(axis=-1, keepdims=True)
    return jumps


def _arrivals(shape):
    gaps = rng.standard_exponential(shape, dtype())
    return np.cumsum(gaps, axis=-1, out=gaps)


def _ranked(jumps):
    jumps.sort()
    return _normalize(jumps)[:, ::-1]


def _cdf(weights):
    """On the ten equally spaced points, where an atom's cell is just a random digit."""
    return np.bincount(rng.integers(0, 10, weights.size), weights.ravel(), 10).cumsum()


def log_gamma(a, size):
    draws = rng.standard_gamma(a, size, dtype())
    with np.errstate(divide="ignore"):
        return np.log(draws, out=draws)


def algorithm_a(concentration, paths, n):
    return _ranked(rng.standard_gamma(concentration / n, (paths, n), dtype()))


def algorithm_d(concentration, paths, n):
    return _ranked(rng.wald(1, concentration / n, (paths, n)).astype(dtype(), copy=False))


def algorithm_b(discount, paths, n):
    jumps = _arrivals((paths, n))
    np.log(jumps, out=jumps)  # With exp, this is faster than np.power.
    jumps *= -1 / discount
    return _normalize(np.exp(jumps, out=jumps))


def _products(discount, concentration):
    products = algorithm_b(discount, 100, 500)
    products *= _normalize(rng.standard_gamma(concentration / 100, 100, dtype()))[:, None]
    return products.ravel()


def algorithm_c_cdf(discount, concentration, paths):
    return [_cdf(_products(discount, concentration)) for _ in range(paths)]


def algorithm_c_ranked(discount, concentration, paths):
    return [np.sort(_products(discount, concentration))[::-1] for _ in range(paths)]


def sticks(discount, concentration, paths, n):
    weights = rng.beta(1 - discount, concentration + discount * np.arange(1, n + 1), (paths, n))
    weights[:, 1:] *= np.cumprod(1 - weights[:, :-1], axis=1)
    return weights


def sticks_cdf(discount, concentration, paths, n):
    b = concentration + discount * np.arange(1, n + 1)

    def path():
        weights = rng.beta(1 - discount, b)
        weights[-1] = 1
        weights[1:] *= np.cumprod(1 - weights[:-1])
        return _cdf(weights)

    return [path() for _ in range(paths)]


def _levy_table(discount, mass, x):
    """The tail at descending x, from SciPy's incomplete gamma function."""
    power = x**-discount * np.exp(-x) / special.gamma(1 - discount)
    return mass * (power - special.gammaincc(1 - discount, x)) / discount


def ready_table(discount, mass):
    x = np.exp(LEVY_GRID)
    return _levy_table(discount, mass, x), x


def interpolated_weights(table, paths, n):
    return _normalize(np.interp(_arrivals((paths, n)), *table))


def interpolated_weights_each(discounts, mass, n):
    """A table for each path, by the trapezoid rule."""
    x, step = np.exp(LEVY_GRID), LEVY_GRID[0] - LEVY_GRID[1]
    density = np.exp(-discounts[:, None] * LEVY_GRID - x)
    tails = np.cumsum(density, axis=1) - density / 2
    tails *= (mass * step / special.gamma(1 - discounts))[:, None]
    jumps = _arrivals((len(discounts), n))
    for row, tail in zip(jumps, tails, strict=True):
        row[:] = np.interp(row, tail, x)
    return _normalize(jumps)
