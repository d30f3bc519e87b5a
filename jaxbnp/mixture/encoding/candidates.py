"""The models that a numeric column may get, each with its price, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxbnp.mixture.encoding.criterion import Evidence
from jaxbnp.mixture.encoding.repeats import MARGIN, point_masses
from jaxbnp.mixture.encoding.transforms import Transform, fences, has_gaps, logarithms
from jaxbnp.tables.codebook import MOST_LEVELS

# In nats, for each value on the wrong side of a logarithm's origin.
_OF_A_STRAY = 2.0
# With less, a logarithm could gain under a hundredth of a nat for each row.
_LEAST_SKEW = 0.3


@dataclass(frozen=True)
class Candidates:
    column: np.ndarray
    has_origin: bool = True
    """Dates have none."""
    are_exact: bool = True
    """The ends of censored values make no point masses."""

    @cached_property
    def masses(self) -> list[float]:
        return point_masses(self.column) if self.are_exact else []

    @cached_property
    def _distinct(self) -> np.ndarray:
        return np.setdiff1d(self.column[self.column == self.column], self.masses)

    @cached_property
    def _fences(self) -> tuple[float, float]:
        return fences(self._distinct) if len(self._distinct) else (-np.inf, np.inf)

    @cached_property
    def ordinary(self) -> np.ndarray:
        """With NaN for point masses and wild values."""
        is_tame = self.column.clip(*self._fences) == self.column
        is_kept = is_tame & ~np.isin(self.column, self.masses)
        return np.where(is_kept, self.column, np.nan)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._distinct[self._distinct.clip(*self._fences) == self._distinct]

    @cached_property
    def plain(self) -> Transform:
        """Its values keep to their own side of a point mass, and counts stay at 0 or above."""
        if len(values := self._values) < 2:
            return Transform()
        low = max((x for x in self.masses if x < self._distinct[0]), default=-np.inf)
        high = min((x for x in self.masses if x > self._distinct[-1]), default=np.inf)
        deviation = np.ptp(values) * np.nanstd(self.ordinary / np.ptp(values))
        plain = Transform.between(values, low, high, deviation)
        are_counts = self.has_origin and 0 <= values[0] < deviation and not np.any(values % 1)
        return replace(plain, limits=(max(low, 0), high)) if are_counts else plain

    @cached_property
    def _logarithms(self) -> tuple[list[Transform], float]:
        """Of the values' sizes, on the side of 0 where most of them lie; and their price."""
        above, below = (np.sum(sign * self.ordinary > 0) for sign in (1, -1))
        if not self.has_origin or len(self._values) < 2:
            return [], 0
        plain = self.plain if above >= below else self.plain.mirrored()
        values = self._values if above >= below else -self._values[::-1]
        scaled = (self.ordinary - np.nanmean(self.ordinary)) / plain.reach
        if np.nanmean(scaled**3) * (1 if above >= below else -1) < _LEAST_SKEW:
            return [], 0
        found = logarithms(values, plain.low, plain.high, plain.reach)
        price = MARGIN * np.isinf(plain.low) + _OF_A_STRAY * min(above, below)
        return (found if above >= below else [own.mirrored() for own in found]), price

    def as_predictors(self, rows: np.ndarray) -> np.ndarray:
        """Some rows as they are, and on any log scale."""
        x = self.ordinary[rows]
        return np.transpose([x, *(own(x)[0] for own in self._logarithms[0][-1:])])

    def _even(self) -> Transform:
        """It stretches the ends, past which an even spread has no tails."""
        values, (low, high) = self._values, self.plain.limits
        n = np.sum(self.ordinary == self.ordinary)
        padding = max(np.ptp(values) / n, np.diff(values).min() / 2)
        own = Transform.between(values, values[0] - padding, values[-1] + padding, self.plain.reach)
        limits = max(low, 0 if values[0] >= 0 else -np.inf), high
        return replace(own, limits=limits, name="spread evenly")

    def _whole(self, transform: Transform) -> Transform:
        """For all the column's cells."""
        if np.isfinite(self._fences).all():
            far = 3 * self._distinct[[0, -1]] - 2 * np.median(self._values)
            is_past = self._distinct[[0, -1]] != self._values[[0, -1]]
            low, high = np.where(is_past, far, np.clip(transform.limits, *self._fences)).tolist()
            name = ", ".join(filter(None, [transform.name, "with far values pulled in"]))
            transform = replace(transform, fences=self._fences, limits=(low, high), name=name)
        return replace(transform, masses=tuple(self.masses))

    def best(
        self, others: Any = lambda rows: [], tie: float = 0.0, has_levels: bool = False
    ) -> Transform | None:
        """The scale with the most evidence, or None for a chance for each of a few values.

        Args:
            others: As for `Evidence`.
            tie: The most that another column tells of a row, which stretched ends could lose.
            has_levels: Whether levels are a candidate.

        Returns:
            That transform.
        """
        if has_levels and 0 < len(self._distinct) + len(self.masses) <= MOST_LEVELS:
            return self._one_normal_or_levels(others)
        if len(self._values) < 2:
            return self._whole(self.plain)
        evidence, (logs, price) = Evidence(self.ordinary, others), self._logarithms
        priced = [(max(logs, key=lambda x: max(evidence.at_a_glance(x))), price)] if logs else []
        if not has_gaps(self._values):
            priced.append((self._even(), MARGIN + np.log(evidence.n) + max(tie, 0) * evidence.n))
        if not self.plain.is_straight:  # Its bend beside a point mass would bend a tie too.
            priced.append((Transform(limits=self.plain.limits), MARGIN))
        to_beat = evidence.at_a_glance(self.plain)
        priced = [pair for pair in priced if any(evidence.at_a_glance(pair[0]) - pair[1] > to_beat)]
        if not priced:
            return self._whole(self.plain)
        best = max([(self.plain, 0), *priced], key=lambda x: evidence.of_scale(x[0]) - x[1])
        return self._whole(best[0])

    def _one_normal_or_levels(self, others: Any) -> Transform | None:
        """Several normal clusters would only imitate the levels, and split the groups by them."""
        if len(self._values) < 3:
            return None
        evidence = Evidence(self.ordinary, others)
        alone, given = evidence.at_a_glance(self.plain)
        # Clusters can tie two levels to other columns as well as a slope can, but not many.
        of_normal = alone + max(given - alone, 0) * (1 - 2 / len(self._values))
        if evidence.of_levels() + MARGIN > of_normal:
            return None
        return replace(self._whole(self.plain), limits=tuple(self._distinct[[0, -1]].tolist()))

    def best_by(self, log_likelihood: Callable[[Transform], float]) -> Transform:
        """Among the plain and log scales, for values that `Evidence` cannot score."""
        logs, price = self._logarithms
        priced = [(self.plain, 0.0), *((own, price) for own in logs)]
        return self._whole(max(priced, key=lambda pair: log_likelihood(pair[0]) - pair[1])[0])
