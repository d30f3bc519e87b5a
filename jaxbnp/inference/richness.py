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


class TotalSpecies(NamedTuple):
    """The likeliest number of species, and a confidence interval. Only `lower` is always finite."""

    estimate: float
    lower: int
    upper: float


def total_species(counts: np.ndarray, level: float) -> TotalSpecies:
    from scipy import optimize, special  # Deferred: SciPy is slow to import.

    n, seen = counts.sum(), counts.size
    sizes, times = np.unique(counts, return_counts=True)

    def best(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
        found = optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-8})
        return found.x, found.fun

    def misfit(log_unseen: float) -> float:
        """At log(1 + k - K)."""
        k = seen + math.expm1(log_unseen)

        def given(log_gamma: float) -> float:
            gamma = math.exp(log_gamma)
            return times @ special.betaln(gamma, sizes) - special.betaln(gamma * k, n)

        return special.betaln(k - seen + 1, seen) + best(given, -35, 15)[1]

    end = math.log(_MOST_FOR_EACH * seen)
    place, least = best(misfit, 0, end)
    limit = least + special.chdtri(1, 1 - level) / 2

    def crossing(edge: float) -> float:
        found = optimize.brentq(lambda x: misfit(x) - limit, place, edge)
        return seen + math.expm1(found)

    lower = seen if misfit(0) <= limit else math.floor(crossing(0))
    is_endless = misfit(end) < least + 1e-4 and seen > 1
    estimate = math.inf if is_endless else float(seen + round(math.expm1(place)) * (seen > 1))
    if misfit(end) > limit:
        return TotalSpecies(estimate, lower, float(math.ceil(crossing(end))))
    warn(
        f"these counts show that there are at least {lower:,} species, but cannot bound the "
        "number above: infinitely many, most of them very rare, would fit too"
    )
    return TotalSpecies(estimate, lower, math.inf)
