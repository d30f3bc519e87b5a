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


def _chance_of_fit(counts: np.ndarray, k: float, gamma: float) -> float:
    """By a G test of how many species were seen once, twice, 3 or 4 times, 5 to 8, and so on."""
    from scipy import special  # Deferred: SciPy is slow to import.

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


def total_species(counts: np.ndarray, level: float) -> TotalSpecies:
    from scipy import optimize, special  # Deferred: SciPy is slow to import.

    n, seen = counts.sum(), counts.size
    sizes, times = np.unique(counts, return_counts=True)

    def best(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
        found = optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-8})
        return found.x, found.fun

    def best_log_gamma(k: float) -> tuple[float, float]:
        def given(log_gamma: float) -> float:
            gamma = math.exp(log_gamma)
            return times @ special.betaln(gamma, sizes) - special.betaln(gamma * k, n)

        return best(given, -35, 15)

    def misfit(log_unseen: float) -> float:
        """At log(1 + k - K)."""
        k = seen + math.expm1(log_unseen)
        return special.betaln(k - seen + 1, seen) + best_log_gamma(k)[1]

    end = math.log(_MOST_FOR_EACH * seen)
    place, least = best(misfit, 0, end)
    likeliest = seen + math.expm1(place)
    if (
        chance := _chance_of_fit(counts, likeliest, math.exp(best_log_gamma(likeliest)[0]))
    ) < _POOR:
        warn(
            f"these counts do not look like those of Dirichlet shares (p = {chance:.1g}), so the "
            "total and its interval may be far off. They are too high if the shares are lognormal"
        )
    limit = least + special.chdtri(1, 1 - level) / 2

    def crossing(edge: float) -> float:
        found = optimize.brentq(lambda x: misfit(x) - limit, place, edge)
        return seen + math.expm1(found)

    lower = seen if misfit(0) <= limit else math.floor(crossing(0))
    is_endless = misfit(end) < least + 1e-4 and seen > 1
    estimate = math.inf if is_endless else round(likeliest) if seen > 1 else 1
    if misfit(end) > limit:
        return TotalSpecies(estimate, lower, math.ceil(crossing(end)))
    warn(
        f"if the shares are Dirichlet, the number of species is at least {lower:,}, but these "
        "counts cannot bound it: infinitely many, most of them very rare, would fit too"
    )
    return TotalSpecies(estimate, lower, math.inf)
