"""The one criterion by which a column gets its model: the evidence for it, given the others.

A candidate scale is scored by the BIC of a few normal clusters on it, or of what its regression on
the other columns leaves, if that is higher. So a scale that would bend a tie loses by it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbnp.mixture.encoding.repeats import MARGIN, cell_widths
from jaxbnp.mixture.encoding.transforms import Transform

# These bound the work.
_POINTS, _MOST_COMPONENTS, _EM_STEPS, _MOST_TERMS = 400, 4, 30, 40
_MOST_CURVES, _ROWS_FOR_A_SLOPE = 16, 4


def _mixture_bic(z: np.ndarray, blur: np.ndarray, n: int, most: int) -> float:
    """The best of up to `most` normals, in nats. The points stand for n rows."""
    blur, z = blur[order := np.argsort(z)], z[order]
    # One row's worth of the neighbours' spread keeps a component off a lone point.
    scores, least = [], np.ptp(np.quantile(z, [0.15, 0.85])) ** 2 / 4 / len(z)
    by_rank, by_value = np.arange(len(z)) / len(z), (z - z[0]) / (1.001 * np.ptp(z) or 1)
    for k in range(1, most + 1):
        starts = (k * np.stack([by_rank, by_value][:k])).astype(int)
        shares = np.eye(k)[starts].mT + 1e-9
        for _ in range(_EM_STEPS if k > 1 else 1):
            sizes = shares.sum(axis=2, keepdims=True)
            squares = (z - shares @ z[:, None] / sizes) ** 2 + blur
            variances = (np.sum(shares * squares, axis=2, keepdims=True) + least) / sizes
            terms = sizes / np.sqrt(2 * np.pi * variances) * np.exp(-squares / variances / 2)
            totals = terms.sum(axis=1, keepdims=True) + 1e-300
            shares = terms / totals + 1e-12
        scores.append(n * np.log(totals / len(z)).mean(axis=2).max() - (3 * k - 1) * np.log(n) / 2)
    return max(scores)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Of each column, between 0 and 1."""
    ends = (np.searchsorted(np.sort(x), [x, np.nextafter(x, np.inf)]).mean(0) for x in values.T)
    return np.stack(list(ends), axis=1) / np.maximum(np.sum(values == values, axis=0), 1)


def ties(values: np.ndarray) -> np.ndarray:
    """For each pair of columns, the nats that slices of one tell of the other's ranks, per row."""
    is_seen = values == values
    # Rows that hold rare cells come first, since some columns are mostly point masses.
    rarity = is_seen @ (1 / np.maximum(is_seen.sum(axis=0), 1))
    rows = np.argsort(np.random.default_rng(0).random(len(values)) / (rarity + 1e-300))[:_POINTS]
    is_seen, ranks = is_seen[rows], _ranks(values[rows])
    count, centred = int(np.clip(len(rows) // 10, 2, 8)), np.where(is_seen, ranks - 0.5, 0)
    slices = (ranks[..., None] * count).astype(int) == np.arange(count)
    slices = np.float64(slices & is_seen[..., None]).T
    explained = np.sum((slices @ centred) ** 2 / np.maximum(slices @ is_seen, 1), axis=0)
    shares = explained / np.maximum(is_seen.T @ centred**2, 1e-9)
    pairs = np.maximum(np.float64(is_seen).T @ is_seen, 2)
    prices, shares = (
        (count - 1) * np.log(pairs) / 2 + np.log(len(shares)),
        shares - (count - 1) / pairs,
    )
    found = -np.log1p(-shares.clip(max=0.99)) / 2 - prices / pairs
    return np.where(np.eye(len(found), dtype=bool), -np.inf, np.maximum(found, found.T))


def _curve_and_steps(y: np.ndarray) -> np.ndarray:
    """The gains of a polynomial and of a few steps, over a constant, for the values' ranks."""
    y = _ranks(y[y == y, None])[:: -(-len(y) // (5 * _POINTS)), 0]
    n, cuts, most = len(y), [0, len(y)], min(_MOST_TERMS, len(y) // 3)

    def bic(squares: float, terms: int) -> float:
        return -n / 2 * np.log(squares + 1e-12) - terms * np.log(n) / 2

    curves = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n), most))[0]
    left = np.maximum(y @ y - np.cumsum((y @ curves) ** 2), 0)
    of_steps, squares, sums = [bic(left[0], 0)], left[0], np.append(0, np.cumsum(y))
    for count in range(1, most // 2):
        at = np.setdiff1d(np.arange(n), cuts)
        low, high = (np.sort(cuts)[np.searchsorted(np.sort(cuts), at) + x] for x in (-1, 0))
        gaps = (sums[at] - sums[low]) / (at - low) - (sums[high] - sums[at]) / (high - at)
        gains = gaps**2 * (at - low) * (high - at) / (high - low)
        cuts, squares = [*cuts, at[gains.argmax()]], max(squares - gains.max(), 0)
        of_steps.append(bic(squares, 2 * count))
    return np.array([max(map(bic, left, range(len(left)))), max(of_steps)]) - of_steps[0]


def follow_a_curve(columns: list[np.ndarray]) -> bool:
    """Whether values in order suit curves better than the steps of rows that are sorted by kind."""
    gains = [ties(np.c_[np.arange(len(y)), y])[0, 1] for y in columns]
    found = [_curve_and_steps(columns[place]) for place in np.argsort(gains)[-_MOST_CURVES:]]
    of_curves, of_steps = np.sum([np.zeros(2), *found], axis=0)
    return of_curves > of_steps + MARGIN + np.log1p(len(columns))


@dataclass(frozen=True)
class Evidence:
    """For the models of one column, whose point masses and wild values have been taken out."""

    column: np.ndarray
    others: Callable[[np.ndarray], list[np.ndarray]]
    """From some rows, to each other column on the scales that it might take. The most tied lead."""

    @cached_property
    def _rows(self) -> np.ndarray:
        """At even steps in the column's order."""
        order, count = np.argsort(self.column)[: self.n], min(self.n, _POINTS)
        return order[((np.arange(count) + 0.5) * self.n / count).astype(int)]

    @cached_property
    def n(self) -> int:
        return int(np.sum(self.column == self.column))

    @cached_property
    def _widths(self) -> np.ndarray:
        span = np.nanmax(self.column) - np.nanmin(self.column)
        return span * cell_widths((self.column - np.nanmin(self.column)) / span)[self._rows]

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Which points are complete, and an orthonormal basis of their predictors."""
        is_complete, terms = np.ones(len(self._rows), bool), np.zeros((len(self._rows), 0))
        for other in self.others(self._rows):
            both = is_complete & ~np.isnan(other).any(axis=1)
            if both.sum() >= max(len(both) / 3, _ROWS_FOR_A_SLOPE * (terms.shape[1] + 3)):
                is_complete, terms = both, np.c_[terms, other]
        centred = terms[is_complete] - terms[is_complete].mean(axis=0)
        axes, spreads, _ = np.linalg.svd(centred / abs(centred).max(0).clip(1e-300), False)
        return is_complete, axes[:, spreads > 1e-9]

    def _scored(self, transform: Transform, is_given: bool, most: int) -> float:
        z, slopes = transform(self.column[self._rows])
        unit, price = np.ptp(z) or 1.0, 0.0
        z, slopes = (z - z.mean()) / unit, slopes / unit
        blur = (self._widths * slopes) ** 2 / 12 + 1e-12 * z.var() + 1e-30
        if is_given:
            (kept, axes), price = self._regression, MARGIN
            z, slopes, blur = z[kept] - z[kept].mean(), slopes[kept], blur[kept]
            # Each point is left out of its own fit, which pays for the slopes.
            z = (z - axes @ (z @ axes)) / np.maximum(1 - np.sum(axes**2, 1) - 1 / len(z), 0.1)
        return _mixture_bic(z, blur, self.n, most) + self.n * np.log(slopes).mean() - price

    def at_a_glance(self, transform: Transform) -> np.ndarray:
        """With one cluster: alone, and given the others."""
        return np.array([self._scored(transform, is_given, 1) for is_given in (False, True)])

    def of_scale(self, transform: Transform) -> float:
        alone, given = self.at_a_glance(transform)
        return max(self._scored(transform, x, _MOST_COMPONENTS) for x in {False, given > alone})

    def of_levels(self) -> float:
        """Of a chance for each value. One that was seen once speaks for others that were not."""
        from scipy.special import gammaln  # Deferred: SciPy is slow to import.

        values, counts = np.unique(self.column[self.column == self.column], return_counts=True)
        k, log_width = len(values), np.log(self._widths.clip(np.diff(values).min())).mean()
        places = max(np.ptp(values) / np.exp(log_width) + 1, k)
        of_places = np.log((places - np.arange(k)) / np.arange(1, k + 1)).sum()
        of_cells = gammaln(counts + 0.5).sum() - k * gammaln(0.5)
        of_cells += gammaln(k / 2) - gammaln(self.n + k / 2)
        return of_cells - of_places - self.n * log_width - 2 * np.sum(counts == 1)
