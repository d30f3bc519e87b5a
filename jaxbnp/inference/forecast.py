"""Species that were not seen, averaged over models and their parameters by posterior weight."""

import math
from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxbnp.inference.abundances import Communities, Finite, Model, Tilted, Wider, posterior
from jaxbnp.inference.spectrum import Spectrum, abundances_at, g_test

# With their prior chances. The fitted process has the rest.
_RIVALS: dict[Model, float] = {Wider(): 3 / 8, Tilted(): 1 / 16, Finite(): 1 / 16}
# A discrepancy among the counts foretells one beyond them, which grows with the reach to a limit.
_DISCREPANCY_BEYOND, _LONGEST_REACH = 0.5, 20.0
_MOST_SPECIES = 10**15


class NewSpecies(NamedTuple):
    """The posterior mean of a number of new species, and an equal-tailed credible interval."""

    mean: float
    lower: int
    upper: int


class TotalSpecies(NamedTuple):
    """The median number of species, and a credible interval. Only `lower` is always finite."""

    estimate: float
    lower: int
    upper: float


class _Draws(NamedTuple):
    """Of communities, from all the models."""

    log_weights: np.ndarray
    unseen: np.ndarray
    """The abundance at each node, of species that were not seen."""
    seen: np.ndarray
    """The total abundance of the others."""
    discrepancy: np.ndarray
    is_finite: np.ndarray


def _quantile(
    level: float, weights: np.ndarray, means: np.ndarray, variances: np.ndarray, most: int
) -> int:
    """Of a mixture of binomial and negative binomial laws with these moments; at most `most`."""
    from scipy.special import betainc  # Deferred: SciPy is slow to import.

    matters = weights > 1e-9
    means = np.maximum(means[matters], 1e-300)
    ratios = np.maximum(variances[matters] / means, 1e-12)
    ratios = np.where(abs(ratios - 1) < 1e-6, 1 + 1e-6, ratios)
    sizes, chances = means / abs(ratios - 1), np.minimum(ratios, 1 / ratios)

    def cdf(count: int) -> float:
        first = np.maximum(sizes - count * (ratios < 1), 1e-300)
        return weights[matters] @ betainc(first, count + 1, chances)

    end = 1
    while end < most and cdf(end) < level:
        end *= 16
    return bisect_left(range(min(end, most)), level, key=cdf)


class Forecaster:
    """For these counts, and the model of the process that was fitted to them."""

    def __init__(
        self, counts: np.ndarray, own: Model, rivals: dict[Model, float] = _RIVALS
    ) -> None:
        self._spectrum, self._own = Spectrum.of(counts), own
        self._abundances = abundances_at(self._spectrum.nodes)
        self._priors = rivals | {own: 1 - sum(rivals.values()) + rivals.get(own, 0)}

    @cached_property
    def _of_own(self) -> Communities:
        return posterior(self._own, self._spectrum)

    @cached_property
    def _draws(self) -> _Draws:
        def of(model: Model, prior: float) -> _Draws:
            drawn = self._of_own if model == self._own else posterior(model, self._spectrum)
            return _Draws(
                np.full(len(drawn.masses), math.log(prior) + drawn.log_marginal),
                drawn.masses * np.exp(-self._abundances),
                self._spectrum.seen_abundance(drawn.masses),
                drawn.discrepancy,
                np.full(len(drawn.masses), model.is_finite),
            )

        parts = (of(*pair) for pair in self._priors.items())
        return _Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def _error_beyond(self, reach: np.ndarray | float) -> np.ndarray:
        growth = np.log1p(np.minimum(reach, _LONGEST_REACH)) ** 2
        return _DISCREPANCY_BEYOND * self._draws.discrepancy * growth

    def new_species(self, m: int, level: float) -> NewSpecies:
        """The survey goes on until m more items have come, which takes `reach` times as long."""
        from scipy.special import softmax  # Deferred: SciPy is slow to import.

        logs, unseen, seen, *_ = self._draws
        of_unseen = unseen.sum(axis=1)
        rate = seen + of_unseen
        reach = m / rate
        hits = reach[:, None] * np.minimum(self._abundances, 1e3)
        means = (unseen * -np.expm1(-hits) / self._abundances).sum(axis=1)
        # A Poisson count at a fixed time, less what stopping at the m-th item takes from it.
        still_new = (unseen * np.exp(-hits)).sum(axis=1) / rate
        of_items = m + reach**2 * (seen + unseen @ self._abundances)
        variances = means - 2 * still_new * reach * of_unseen + still_new**2 * of_items
        variances += (means * (1 - still_new) * self._error_beyond(reach)) ** 2
        law = softmax(logs), means, variances
        ends = (_quantile(tail, *law, m) for tail in ((1 - level) / 2, (1 + level) / 2))
        return NewSpecies(float(law[0] @ means), *ends)

    def total_species(self, level: float) -> TotalSpecies:
        from scipy.special import softmax  # Deferred: SciPy is slow to import.

        (logs, unseen, *_, is_finite), seen = self._draws, self._spectrum.counts.size
        means = unseen @ (1 / self._abundances)
        variances = means + (means * self._error_beyond(math.inf)) ** 2
        is_finite = is_finite & (means < _MOST_SPECIES)

        def total(tail: float, weights: np.ndarray) -> float:
            found = _quantile(tail, weights * is_finite, means, variances, _MOST_SPECIES)
            return seen + found if found < _MOST_SPECIES else math.inf

        lower = total((1 - level) / 2, softmax(np.where(is_finite, logs, -np.inf)))
        estimate, upper = (total(tail, softmax(logs)) for tail in (1 / 2, (1 + level) / 2))
        return TotalSpecies(max(estimate, lower), int(lower), max(upper, lower))

    def p_value(self) -> float:
        best = self._of_own.masses[self._of_own.log_likelihoods.argmax()]
        return g_test(self._spectrum.species, best @ self._spectrum.chances, self._own.size)
