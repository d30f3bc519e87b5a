"""The law of the number of new clusters, for any number of items, on the host in float64.

Each probability costs the same whatever the number of items. So this finds the range of counts
that matter, computes a few thousand of them, and interpolates the smooth log between those.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxbnp._support.precision import as_float64
from jaxbnp._xla.settings import in_float64
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.stirling import log_stirling_over_factorial

MOST_ITEMS = 10**12
"""Beyond this the log probabilities, which are as large, lose too many digits."""
UNDERFLOW, NEGLIGIBLE = 750.0, 40.0
_CHUNK = 256
_MOST_CELLS = 2**18


@jax.jit
def _log_v(law: PartitionLaw, n: Array, k: Array) -> Array:
    return jax.vmap(law.log_v, (None, 0))(n, k)


def _places(low: float, high: float, count: int) -> np.ndarray:
    """Whole numbers across the range, crowded toward both ends, where the log bends most."""
    if high - low <= 1.5 * count:
        return np.arange(low, high + 1)
    crowded = np.geomspace(1, (high - low) / 2, count // 4)
    even = np.linspace(low, high, count // 2)
    return np.unique(np.concatenate([low + crowded, even, high - crowded]).round())


@dataclass(frozen=True)
class CountLaw:
    """A law on the integers from `low` to `high`."""

    low: int
    high: int
    log_weight: Callable[[np.ndarray], np.ndarray]
    """Up to a constant, with its greatest value near 0."""

    def pmf(self) -> np.ndarray:
        weights = np.exp(self.log_weight(np.arange(self.low, self.high + 1, dtype=float)))
        return weights / weights.sum()

    def cells(self, most: int = _MOST_CELLS) -> tuple[np.ndarray, np.ndarray]:
        """The edges of runs of integers, and the chance of each run."""
        count = min(self.high - self.low + 1, most)
        edges = np.linspace(self.low, self.high + 1, count + 1).round()
        weights = np.exp(self.log_weight((edges[:-1] + edges[1:] - 1) / 2)) * np.diff(edges)
        return edges, weights / weights.sum()

    def outline(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """At most this many counts across the range, and the chance of each."""
        edges, chances = self.cells(most)
        return (edges[:-1] + edges[1:] - 1) / 2, chances / np.diff(edges)

    def mean_and_deviation(self) -> tuple[float, float]:
        edges, chances = self.cells()
        middles = (edges[:-1] + edges[1:] - 1) / 2
        mean = chances @ middles
        return float(mean), float(np.sqrt(chances @ (middles - mean) ** 2))

    def quantile(self, level: float) -> int:
        """The least count whose cdf reaches it."""
        edges, chances = self.cells()
        cdf = np.append(0, np.cumsum(chances))
        return bisect_left(range(self.high), level, key=lambda j: np.interp(j + 1, edges, cdf))


def require_few_enough(items: float) -> None:
    if items > MOST_ITEMS:
        raise ValueError(f"the number of draws must be at most 1e12 in all, got {items:,.0f}")


def new_clusters(law: PartitionLaw, n: float, k: float, more: int, depth: float) -> CountLaw:
    """For `more` items after k clusters among n, down to chances of e^-depth times the greatest.

    The law's parameters are concrete scalars.
    """
    from scipy.interpolate import CubicSpline  # Deferred: SciPy is slow to import.

    require_few_enough(n + more)
    if n == 0 and more > 0:
        rest = new_clusters(law, 1, 1, more - 1, depth)
        return CountLaw(rest.low + 1, rest.high + 1, lambda j: rest.log_weight(j - 1))
    if more == 0:
        return CountLaw(0, 0, np.zeros_like)
    law = as_float64(law)
    alpha = float(law.discount)

    def log_weights(j: np.ndarray, rough: bool = False) -> np.ndarray:
        chunks = np.resize(k + j, (-(-j.size // _CHUNK), _CHUNK))
        with in_float64():
            log_v = np.ravel([_log_v(law, np.float64(n + more), chunk) for chunk in chunks])
        old_weight = (n - k) + k * (1 - alpha)
        logs = log_v[: j.size] + log_stirling_over_factorial(alpha, old_weight, more, j, rough)
        if not np.isfinite(logs).all():
            raise FloatingPointError(f"the law of {more:,} more draws under {law} is out of reach")
        return logs - logs.max()

    low, high = 0.0, float(more)
    while high - low > 500:
        j = _places(low, high, _CHUNK)
        matter = np.flatnonzero(log_weights(j, rough=True) > -depth - 10)
        width, low, high = high - low, j[max(matter[0] - 1, 0)], j[min(matter[-1] + 1, j.size - 1)]
        if high - low > width / 2:
            break
    j = _places(low, high, 2048 if depth > NEGLIGIBLE else 512)
    return CountLaw(int(low), int(high), CubicSpline(j, log_weights(j)))
