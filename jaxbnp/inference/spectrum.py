"""The frequency spectrum: how many species were seen once, twice, and so on.

A species of abundance λ is seen Poisson(λ) times. If the abundances are a Poisson process, the
classes of the spectrum are independent Poisson counts, whose means are integrals over log λ.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

_STEP, _SINGLE_CLASSES = 0.1, 8
# A large count's class has sharp edges in log λ, so its chance is averaged across a step.
_WITHIN_A_STEP = _STEP * np.linspace(-0.4, 0.4, 5)


def abundances_at(logs: np.ndarray) -> np.ndarray:
    """No survey can tell an abundance beyond these ends from one at them."""
    return np.exp(np.clip(logs, -80, 600))


@dataclass(frozen=True)
class Spectrum:
    counts: np.ndarray
    starts: np.ndarray
    """The least count of each class. The last class is empty, and has no end."""
    species: np.ndarray
    """In each class."""
    nodes: np.ndarray
    """Values of log λ. They spread out at both ends, to follow a power law's tails."""
    widths: np.ndarray
    chances: np.ndarray
    """That a species at each node (rows) falls in each class (columns), over its abundance."""

    @classmethod
    def of(cls, counts: np.ndarray) -> Self:
        from scipy.special import gammainc  # Deferred: SciPy is slow to import.

        top = math.log(counts.max())
        half_octaves = np.arange(max(2 * math.log2(counts.max() / _SINGLE_CLASSES), 0) + 2)
        wider = np.ceil(_SINGLE_CLASSES * 2 ** (half_octaves / 2))
        starts = np.unique([*range(1, _SINGLE_CLASSES), counts.min(), *wider])
        species = np.bincount(np.searchsorted(starts, counts, "right") - 1, minlength=len(starts))
        u = np.arange(-22, top + 10, _STEP)[:, None] + _WITHIN_A_STEP
        left, right = np.exp(-10 - u), np.exp(u - top - 4)
        nodes, widths = u - left + right, _STEP * (1 + left + right)
        rates = abundances_at(nodes)[..., None]
        at_least = (gammainc(starts, rates) / rates).mean(axis=1)
        chances = np.maximum(-np.diff(at_least, append=0), 0)
        return cls(counts, starts, species, nodes[:, 2], widths[:, 2], chances)

    def seen_abundance(self, masses: np.ndarray) -> np.ndarray:
        """The mean total of the species that were seen. A common one's is about its count."""
        rare = self.chances[:, : _SINGLE_CLASSES - 1]
        each = masses @ (rare * abundances_at(self.nodes)[:, None]) / (masses @ rare + 1e-300)
        common = self.counts[self.counts >= _SINGLE_CLASSES]
        return each @ self.species[: rare.shape[1]] + common.sum()


def g_test(found: np.ndarray, shares: np.ndarray, fitted: int) -> float:
    """The p-value, with neighbouring classes pooled until each expects five; NaN if too few are."""
    from scipy.special import chdtrc, xlogy  # Deferred: SciPy is slow to import.

    sums, cuts = np.append(0, np.cumsum(shares)) * (found.sum() / shares.sum()), [0]
    for place, before in enumerate(sums):
        if before - sums[cuts[-1]] >= 5 and sums[-1] - before >= 5:
            cuts.append(place)
    pooled, expected = np.add.reduceat(found, cuts), np.diff([*sums[cuts], sums[-1]])
    freedom = len(cuts) - 1 - fitted
    statistic = 2 * xlogy(pooled, pooled / expected).sum()
    return float(chdtrc(freedom, statistic)) if freedom > 0 else math.nan
