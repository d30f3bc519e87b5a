"""The law of one column in a block of rows, under each of some mixing measures."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.results.measures import Measures
from jaxbnp.tables.table import Table

# A quantile is found once its cdf is this near the level, in normal deviations.
_TOLERANCE = 1e-7
_MOST_STEPS = 2200  # Halving reaches any float in fewer.


class Conditional:
    """Its answers are shaped (measures, rows). `numbers` are the rows' own, for errors to name."""

    def __init__(self, measures: Measures, table: Table, name: Hashable, numbers: np.ndarray):
        self.measures = measures = measures.within(table)
        self.table, self.name, self.numbers = table, name, numbers
        *self.likelihoods, self.top = measures.likelihoods(table, numbers)
        for row in numbers[self.top == -np.inf][:1]:
            raise ValueError(f"row {row} has density 0, so nothing follows from its cells")
        self.totals = measures.total(*self.likelihoods)

    @property
    def chance_of_a_new_cluster(self) -> np.ndarray:
        return self.measures.new @ self.likelihoods[1] / self.totals

    @cached_property
    def laws(self) -> Laws:
        return self.measures.model.laws(self.name, self.table, self.measures.components)

    def _averaged(self, values: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self.likelihoods, values, strict=True)
        return self.measures.total(*(weights * own for weights, own in pairs)) / self.totals

    def mean(self) -> np.ndarray:
        return self._averaged([law.mean() for law in self.laws])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._averaged([law.cdf(x) for law in self.laws]).clip(0, 1)

    def probabilities(self) -> np.ndarray:
        """With a last axis for the levels."""
        columns = zip(*(law.chances.T for law in self.laws), strict=True)  # type: ignore[attr-defined]
        return np.stack([self._averaged([x[:, None] for x in own]) for own in columns], axis=-1)

    def of_nearest(self, levels: np.ndarray) -> np.ndarray:
        """The same for a measured column, whose value goes to the nearest of some sorted levels."""
        edges = [np.full(len(self.table), x) for x in (-np.inf, *(levels[1:] + levels[:-1]) / 2)]
        return np.diff(np.stack(list(map(self.cdf, edges)), axis=-1), append=1)

    def density(self, x: np.ndarray) -> np.ndarray:
        whole = self.table.with_column(self.name, x)
        old, new, top = self.measures.likelihoods(whole, self.numbers)
        totals = self.measures.total(old, new)
        if len(totals) == 1:
            self.measures.warn_if_rough(
                whole, (self.measures.new @ new)[0], totals[0], self.numbers
            )
        if self.table.is_censored(self.name):
            totals *= (self.table.columns[self.name] <= x) & (x <= self.table.upper)
        return totals / self.totals * np.exp(top - self.top)

    def quantile(
        self, p: np.ndarray, start: tuple[np.ndarray, np.ndarray], share: float = 0.5
    ) -> tuple[np.ndarray, np.ndarray]:
        """The one that this share of the measures' own lie below, as `least_reaching` gives it."""

        def cdf(x: np.ndarray) -> np.ndarray:
            return np.quantile(self.cdf(x), 1 - share, axis=0)

        return least_reaching(cdf, p, *start, self.laws[0].jumps, self.laws[0].is_discrete)


def least_reaching(
    cdf: Callable[[np.ndarray], np.ndarray],
    p: np.ndarray,
    x: np.ndarray,
    spread: np.ndarray,
    jumps: np.ndarray,
    is_discrete: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The least x at which a cdf reaches p, and x's rise for each normal deviation there.

    It starts from a guess of both. On the normal scale most cdfs are nearly straight, so it takes
    secant steps there. Where those stall it halves the bracket, and first at the jumps.
    """
    from scipy.special import ndtri  # Deferred: SciPy is slow to import.

    is_whole, stops = (
        is_discrete and not len(jumps),
        np.union1d(jumps, np.nextafter(jumps, -np.inf)),
    )
    low, high, found = np.full_like(x, -np.inf), np.full_like(x, np.inf), np.full_like(x, np.nan)
    x, last_x, last_gap = np.round(x) if is_whole else x, found, found
    for _ in range(_MOST_STEPS):
        value = cdf(x)
        gap = ndtri(value).clip(-40, 9) - ndtri(p)
        low, high = np.where(value < p, x, low), np.where(value < p, high, x)
        above_low = low + 1 if is_whole else np.nextafter(low, np.inf)
        is_near = (abs(gap) < _TOLERANCE) & (not is_discrete)
        found = np.select([found == found, is_near, above_low >= high], [found, x, high], np.nan)
        if not np.isnan(found).any():
            return found, spread
        with np.errstate(all="ignore"):
            secant, stalls = (x - last_x) / (gap - last_gap), abs(gap) > abs(last_gap) / 2
            spread = np.where((secant > 0) & (secant < np.inf) & ~stalls, secant, spread)
            step, middle = x - gap * spread, low / 2 + high / 2
            onward = x + np.where(value < p, 1, -1) * np.fmax(3 * abs(x - last_x), spread)
        first, end = np.searchsorted(stops, low, "right"), np.searchsorted(stops, high)
        middle = np.where(first < end, np.append(stops, 0)[(first + end) // 2], middle)
        safe = np.where(np.isfinite(middle), middle, onward)
        step = np.where(stalls | ~((low < step) & (step < high)), safe, step)
        below_high = high - 1 if is_whole else np.nextafter(high, -np.inf)
        step = np.clip(np.round(step) if is_whole else step, above_low, below_high)
        x, last_x, last_gap = np.where(found == found, found, step), x, gap
    raise FloatingPointError("a quantile lies beyond the largest float")
