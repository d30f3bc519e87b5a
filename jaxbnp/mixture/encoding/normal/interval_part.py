"""How the normal family reads a column that is censored, or is alone and bounded."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.laws import Bell, Folded
from jaxbnp.mixture.encoding.normal.part import NormalPart, missing_places
from jaxbnp.mixture.encoding.part import Encoded
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.encoding.transforms import Transform, transformed
from jaxbnp.mixture.families.normal.intervals import (
    CensoredGaussian,
    CensoredRows,
    GaussianInIntervals,
    Intervals,
)
from jaxbnp.tables.table import Table

# Between two bounds, the reflections on either side that count. No cluster reaches further.
_REFLECTIONS = 4
# A fit to censored values that is wider than this, beside their ends, has not converged.
_WIDEST, _ROWS_FOR_UNITS = 100, 2000
_OPEN = -np.inf, np.inf


def _ends(table: Table, names: list[Hashable], bounds: Any = _OPEN) -> list[np.ndarray]:
    """Of each cell, within the bounds. A cell outside them has its ends the wrong way round."""
    upper = np.transpose(list(map(table.upper_ends, names)))
    return [np.maximum(table.numbers(names), bounds[0]), np.minimum(upper, bounds[1])]


def is_exact(table: Table, names: list[Hashable]) -> np.ndarray:
    return ~np.transpose(list(map(table.is_missing, names)))


def representatives(table: Table, names: list[Hashable], bounds: Any = _OPEN) -> np.ndarray:
    """A value for each cell: an interval's middle, or its one end, or else NaN."""
    lower, upper = (np.where(np.isinf(x), np.nan, x) for x in _ends(table, names, bounds))
    middle = lower + (upper - lower) / 2
    return np.where(middle == middle, middle, np.fmax(lower, upper))


def warn_of_open_ends(table: Table, bounds: tuple[float, float]) -> None:
    lower, upper = _ends(table, [table.censored_column])
    for side, near, far, sign in (("above", lower, upper, 1), ("below", -upper, -lower, -1)):
        last = far[np.isfinite(far)].max(initial=-np.inf)
        beyond = np.isinf(far) & np.isfinite(near) & (near >= last)
        if beyond.mean() > 0.5 and np.isinf(bounds[sign > 0]):
            warn(
                f"{beyond.mean():.0%} of the values are known only to lie {side} "
                f"{sign * near[beyond].min():.6g}, so the density there is mostly the base's; set "
                "Normal's mean and scale if you can"
            )


def censored_normal(table: Table, transform: Transform) -> tuple[Standardization, float]:
    """A normal law fitted to the intervals, whose ends understate the spread; and its log fit."""
    from scipy.stats import CensoredData, norm  # Deferred: SciPy is slow to import.

    values, slopes = transform(representatives(table, names := [table.censored_column]))
    rough, told = Standardization.of(values), np.flatnonzero(values == values)
    stride = len(told) // _ROWS_FOR_UNITS + 1
    lower, upper = (
        rough.standardized(transform(x)[0])[told[::stride], 0] for x in _ends(table, names)
    )
    if not (np.isfinite(lower).any() and np.isfinite(upper).any()):
        return rough, -np.inf
    with np.errstate(all="ignore"):
        law = norm(*norm.fit(CensoredData.interval_censored(lower, upper), loc=0, scale=1))
        densities = law.pdf(lower) * slopes[told[::stride], 0] / rough.scale
        fits = np.where(
            lower == upper, densities, Bell(law.mean(), law.std(), 1e9).mass(lower, upper)
        )
        fit = stride * np.log(fits).sum()
    if not (abs(law.mean()) < _WIDEST and law.std() < _WIDEST):
        return rough, -np.inf
    return Standardization(rough.restored(law.mean()), rough.scale * max(law.std(), 0.25)), fit


def _spread_within(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """First latent values. Tied at an end, they would shrink a learned base to nothing."""
    from scipy.stats import truncnorm  # Deferred: SciPy is slow to import.

    is_latent, spread = (low < high) & (values == values), values.copy()
    chances = np.random.default_rng(0).uniform(0.01, 0.99, is_latent.sum())
    spread[is_latent] = truncnorm.ppf(chances, low[is_latent], high[is_latent])
    return spread


class JointPart(NormalPart):
    """Several columns, of which one may be censored."""

    def _scaled(self, name: Hashable, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardized values, and their slopes."""
        place = self.names.index(name)
        scaling, (z, slopes) = self.scaling.of_column(place), self._transform(place)(x)
        return scaling.standardized(z), slopes / scaling.scale

    def _censored(self, table: Table) -> list[Hashable]:
        names = list(filter(table.is_censored, self.names))
        if names and self.settings.covariance != "full":
            raise TypeError('beside other columns, censored values need covariance="full"')
        return names

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        if not (names := self._censored(table)):
            return super().encode(table, is_training)
        (name,), place = names, self.names.index(names[0])
        others = table.with_column(name, np.nan)
        log_offsets, values = (
            super().encode(others, is_training)[2],
            self._standardized(others.columns),
        )
        (lower, slopes), (upper, _) = (self._scaled(name, x) for x in _ends(table, names))
        exact, missing = values.copy(), values != values
        values[:, [place]] = _spread_within(
            self._scaled(name, representatives(table, names))[0], lower, upper
        )
        exact[:, [place]], missing[:, place] = np.where(lower == upper, lower, np.nan), False
        rows = self._rows(values, exact, is_training)
        places = np.c_[missing_places(missing), np.full(len(values), place + 1)]
        places = np.int32(places * rows.values[:, 0, :1])
        log_offsets += np.log(np.where(lower == upper, slopes, 1))[:, 0]
        return Encoded(
            self._as(CensoredGaussian, is_training),
            CensoredRows(*rows, places, lower, upper),
            log_offsets,
        )

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        if not (names := self._censored(table)):
            return super().log_predictive(table, bases)
        others = table.with_column(name := names[0], np.nan)
        (lower, slopes), (upper, _) = (self._scaled(name, x[:, 0]) for x in _ends(table, names))
        bell = self._students(self.names.index(name), *self._with_zero(name, others), bases)
        masses = np.where(lower == upper, bell.density(lower) * slopes, bell.mass(lower, upper))
        with np.errstate(divide="ignore"):
            return super().log_predictive(others, bases) + np.log(bell.averaged(masses))

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        if not (names := self._censored(table)):
            return super().laws(name, table, components, earlier)
        lower, upper = (x[:, 0] for x in _ends(table, names))
        exact = table.with_column(names[0], np.where(lower == upper, lower, np.nan))
        plain: Any = super().laws(name, exact, components, earlier)
        if name in names:
            return [Folded(law, lambda x: self._scaled(name, x)[0], lower, upper) for law in plain]
        if np.any((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))):
            raise TypeError(
                f"given a censored {names[0]!r}, column {name!r} has a density and samples, but no "
                "closed form for its mean, cdf or quantiles"
            )
        return plain


@dataclass(frozen=True)
class IntervalPart(NormalPart):
    """One column. What would fall outside the bounds is reflected back in."""

    bounds: tuple[float, float]

    def _images(self, ends: np.ndarray, reflects: bool = True) -> np.ndarray:
        """Of a column of values: standardized, with a column for each."""
        ends = self.scaling.standardized(transformed(ends, self.transforms)[0])
        low, high = self.scaling.standardized(np.array(self.bounds if reflects else _OPEN))
        if np.isinf([low, high]).any():
            return np.hstack([ends, *(2 * end - ends for end in (low, high) if np.isfinite(end))])
        turns = np.arange(-_REFLECTIONS, _REFLECTIONS + 1)
        return low + turns * (high - low) + np.where(turns % 2, high - ends, ends - low)

    def _is_plain(self, table: Table) -> bool:
        return not table.is_censored(self.names[0]) and bool(np.isinf(self.bounds).all())

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        if self._is_plain(table):
            return super().encode(table, is_training)
        lower, upper = _ends(table, self.names, self.bounds)
        is_point = is_exact(table, self.names)
        outside = (lower > upper) | ((lower == upper) & ~is_point)
        if is_training:
            table.refuse(outside, self.names, f"must lie within the bounds {self.bounds}")
        values, slopes = transformed(
            representatives(table, self.names, self.bounds), self.transforms
        )
        values = self.scaling.standardized(values)
        exact = np.where(is_point, values, np.nan)
        if is_training:
            values = _spread_within(values, *(self._images(x, False) for x in (lower, upper)))
        first, second = (np.where(values == values, self._images(x), 0) for x in (lower, upper))
        is_censored = table.is_censored(self.names[0])
        ends = np.minimum(first, second), np.maximum(first, second) if is_censored else None
        of_units = np.where(is_point, np.log(slopes / self.scaling.scale), 0)
        log_offsets = np.where(outside, -np.inf, of_units)[:, 0]
        rows = Intervals(*self._rows(values, exact, is_training), *ends)
        return Encoded(self._as(GaussianInIntervals, is_training), rows, log_offsets)

    def _new_clusters(self, bases: Any) -> Bell:
        own = jax.vmap(self.factor.at)(bases) if bases else self.factor
        weight, pull, _, square = np.reshape(own.prior, (1, -1, 4, 1)).transpose(2, 0, 1, 3)
        centre, dof = pull / weight, np.reshape(own.dof, (1, -1, 1))
        return Bell(centre, np.sqrt((square - pull * centre) * (1 + 1 / weight) / dof), dof, 1.0)

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        if self._is_plain(table):
            return super().laws(name, table, components, earlier)
        # No other cell bears on this one, so one row serves for all.
        plain: Any = super().laws(name, table[:1].with_column(name, np.nan), components, earlier)
        lower, upper = (
            np.where(end == end, end, bound)[:, 0]
            for end, bound in zip(_ends(table, self.names, self.bounds), self.bounds, strict=True)
        )
        if not table.is_censored(name):
            lower, upper = lower[:1], upper[:1]
        return [Folded(law, self._images, lower, upper) for law in plain]

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        _, rows, log_offsets = self.encode(table)
        if not isinstance(rows, Intervals):
            return super().log_predictive(table, bases)
        bell, upper = self._new_clusters(bases), rows.lower if rows.upper is None else rows.upper
        total = sum(
            bell.averaged(np.where(low == high, bell.density(low), bell.mass(low, high)))
            for low, high in zip(rows.lower.T, upper.T, strict=True)
        )
        with np.errstate(divide="ignore"):
            return np.where(rows.values[:, 0, 0], np.log(total), 0) + log_offsets

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        ((name, values),) = super().sample(rng, factor, atoms, given).items()
        low, high = self.bounds
        if np.isfinite(self.bounds).all():
            values = low + (values - low) % (2 * (high - low))
        values = np.where(values > high, 2 * high - values, values)
        return {name: np.where(values < low, 2 * low - values, values)}
