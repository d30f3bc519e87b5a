"""How many species there are in all, by profile likelihood, in NumPy.

With k species of Dirichlet(γ) shares, K seen among n have the likelihood
k! / (k - K)! · ∏ (γ)ₙⱼ / (γk)ₙ. For each k, γ takes the value that suits it best.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbnp._support.warn import warn

# Beyond this many for each that was seen, the likelihood is that of the Dirichlet process.
_MOST_FOR_EACH = 1e6
_POOR = 0.01


class TotalSpecies(NamedTuple):
    """The likeliest number of species, and a confidence interval. Only `lower` is always finite."""

    estimate: float
    lower: int
    upper: float


def _least(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    from scipy import optimize  # Deferred: SciPy is slow to import.

    found = optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-8})
    return found.x, found.fun


def _chance_of_fit(counts: np.ndarray, k: float, gamma: float) -> float:
    """By a G test of how many species were seen once, twice, 3 or 4 times, 5 to 8, and so on."""
    from scipy import special  # Deferred: SciPy is slow to import.

    if counts.size < 20:  # Too few for four classes of five.
        return 1.0
    n, tops = counts.sum(), 2 ** np.arange(13)
    j = np.arange(1, min(n, tops[-1]) + 1)
    # Each is beta-binomial, here from the ratios of its neighbouring chances.
    rest = gamma * max(k - 1, 1e-9)
    ratios = np.log((n - j + 1) * (gamma + j - 1) / (j * (rest + n - j)))
    of_none = special.betaln(rest + gamma, n) - special.betaln(rest, n)
    chances = np.exp(of_none + np.cumsum(ratios)) / -np.expm1(of_none)
    below = counts.size * np.cumsum(chances)[np.minimum(tops, len(j)) - 1]
    # Only cuts that leave five on either side, and since the cut before.
    is_cut = (np.diff(below, prepend=0) >= 5) & (below <= counts.size - 5)
    expected = np.diff([0, *below[is_cut], counts.size])
    found = np.bincount(np.searchsorted(tops[is_cut], counts), minlength=len(expected))
    if len(expected) <= 3:
        return 1.0
    return special.chdtrc(len(expected) - 3, 2 * special.xlogy(found, found / expected).sum())


class Profile:
    """Minus the log likelihood of log(1 + k - K), and the place where it is least."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts, self.end = counts, math.log(_MOST_FOR_EACH * counts.size)
        self._sizes, self._times = np.unique(counts, return_counts=True)
        self.place, self.least = _least(self.misfit, 0, self.end)

    def number(self, place: float) -> float:
        return self.counts.size + math.expm1(place)

    def _best_log_gamma(self, k: float) -> tuple[float, float]:
        from scipy.special import betaln  # Deferred: SciPy is slow to import.

        n = self._times @ self._sizes

        def given(log_gamma: float) -> float:
            gamma = math.exp(log_gamma)
            return self._times @ betaln(gamma, self._sizes) - betaln(gamma * k, n)

        return _least(given, -35, 15)

    def misfit(self, place: float) -> float:
        from scipy.special import betaln  # Deferred: SciPy is slow to import.

        k, seen = self.number(place), self.counts.size
        return betaln(k - seen + 1, seen) + self._best_log_gamma(k)[1]

    def warn_if_poor(self, consequence: str) -> bool:
        k = self.number(self.place)
        chance = _chance_of_fit(self.counts, k, math.exp(self._best_log_gamma(k)[0]))
        if chance < _POOR:
            warn(
                f"these counts do not look like those of Dirichlet shares (p = {chance:.1g}), so "
                f"{consequence}. For a long tail of rare species, forecast with PitmanYorProcess"
            )
        return chance < _POOR


def _chao1(counts: np.ndarray) -> float:
    """Chao's estimate of a lower bound, in its form that needs no doubletons."""
    once, twice = np.sum(counts == 1), np.sum(counts == 2)
    return counts.size + once * (once - 1) / (2 * (twice + 1))


def total_species(counts: np.ndarray, level: float) -> TotalSpecies:
    from scipy import optimize, special  # Deferred: SciPy is slow to import.

    profile, seen = Profile(counts), counts.size
    misfit, end = profile.misfit, profile.end
    is_poor = profile.warn_if_poor(
        "the total and its interval may be far off, and are too high if the shares are lognormal. "
        f"Chao1, which needs no model, says that there are about {_chao1(counts):,.0f} or more"
    )
    limit = profile.least + special.chdtri(1, 1 - level) / 2

    def crossing(edge: float) -> float:
        return profile.number(optimize.brentq(lambda x: misfit(x) - limit, profile.place, edge))

    likeliest = round(profile.number(profile.place)) if seen > 1 else 1
    lower = seen if misfit(0) <= limit else min(math.ceil(crossing(0)), likeliest)
    estimate = math.inf if misfit(end) < profile.least + 1e-4 and seen > 1 else likeliest
    if misfit(end) > limit:
        return TotalSpecies(estimate, lower, max(math.floor(crossing(end)), likeliest))
    least = "" if is_poor else f". If the shares are Dirichlet, there are at least {lower:,}"
    warn(
        "these counts cannot bound the number of species: infinitely many, most of them very "
        f"rare, would fit too{least}"
    )
    return TotalSpecies(estimate, lower, math.inf)
