"""Pitman-Yor cdfs on ten equal cells in NumPy, by two routes that keep the variance to 0.2%."""

import numpy as np

from benchmarks.peers import dtype, rng

CELLS = 10


def sticks_needed(discount, concentration):
    """With the rest spread like the base, the variance lost is that of the later sticks."""
    b = concentration + discount * np.arange(1, 10**6)
    square = np.cumprod(b / (b + 1 - discount) * (b + 1) / (b + 2 - discount))
    return 1 + int(np.argmax(square * (1 + concentration) / (1 + b) < 0.002))


def by_sticks(discount, concentration, paths, n):
    weights = rng.beta(1 - discount, concentration + discount * np.arange(1, n + 1), (paths, n))
    left = np.cumprod(1 - weights, axis=1)
    weights[:, 1:] *= left[:, :-1]
    cells = rng.integers(0, CELLS, weights.shape) + CELLS * np.arange(paths)[:, None]
    masses = np.bincount(cells.ravel(), weights.ravel(), CELLS * paths).reshape(paths, CELLS)
    return (masses + left[:, -1:] / CELLS).cumsum(axis=1)


def _log_zeta(alpha, u):
    """sinc(αu)^α sinc((1-α)u)^(1-α) / sinc(u), in which the powers of u cancel."""
    sine = np.sin(u)
    first, second = (np.log(np.sin(x * u) / (x * sine)) for x in (alpha, 1 - alpha))
    return alpha * first + (1 - alpha) * second


def _envelope(alpha, t):
    """That of `jaxbnp.variates.stable`, with a column for each cell."""
    flat = np.sqrt(t * (alpha * (1 - alpha) / 2))
    tail, rows = flat * flat / (flat + 0.25), []
    for edge in (1 - alpha) * t, alpha * t:
        is_cut = edge < flat + tail
        rows += [np.where(is_cut, edge, flat), tail * ~is_cut]
    left, left_tail, right, right_tail = rows
    top, tails = left + right, left_tail + right_tail + 1
    sharpness = (t - top / (top + tails)) * (alpha * (1 - alpha) * np.pi**2 / 3)
    return np.stack([t, left, left_tail, top, tails, sharpness])


def _propose(alpha, t, left, left_tail, top, tails, sharpness):
    """Our own proposal, without its guards against rounding."""
    p, along, coin = rng.random((3, t.size), dtype())
    shrunk = 1 / (1 + sharpness * (1 - p * p))
    stretch = (1 + sharpness) * shrunk
    zeta = np.exp(_log_zeta(alpha, np.pi * p * np.sqrt(shrunk)))
    width, tilt = zeta * top, zeta * t
    along = along * (width + tails) - left_tail
    on_top = np.minimum(np.maximum(along, 0), width)
    depth = rng.standard_exponential(t.size, dtype()) * (along != on_top)
    y = on_top - zeta * left + depth * (tails * (along > 0) - left_tail)
    x = alpha * tilt * np.exp(np.log(1 + y / ((1 - alpha) * tilt)) * (1 - 1 / alpha))
    chance = np.exp(depth - y - x + (alpha - 1) * tilt + t) * stretch * np.sqrt(stretch)
    return x, coin * (top + tails) < chance * (width + tails)


def by_masses(discount, concentration, paths):
    """Exact: given a gamma variable, the cells hold independent tilted stable variables."""
    t = rng.standard_gamma(concentration / discount, paths).astype(dtype()) / CELLS
    envelope = _envelope(discount, t)
    masses, waiting = np.empty(paths * CELLS, dtype()), np.arange(paths * CELLS)
    with np.errstate(all="ignore"):
        while waiting.size:
            masses[waiting], accepted = _propose(discount, *envelope.take(waiting // CELLS, 1))
            waiting = waiting[~accepted]
    sums = masses.reshape(paths, CELLS).cumsum(axis=1)
    return sums / sums[:, -1:]


def in_blocks(discount, concentration, paths, block=4000):
    """Blocks that fit the cache are quicker than one pass."""
    return [by_masses(discount, concentration, block) for _ in range(paths // block)]
