"""How the normal family reads one column, which may be censored or bounded."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.laws import Bell, Folded
from jaxbnp.mixture.encoding.normal.part import NormalPart
from jaxbnp.mixture.encoding.part import Encoded
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.encoding.transforms import transformed
from jaxbnp.mixture.families.normal.intervals import GaussianInIntervals, Intervals
from jaxbnp.tables.table import Table

# Between two bounds, the reflections on either side that count. No cluster reaches further.
_REFLECTIONS = 4
# A fit to censored values that is wider than this, beside their ends, has not converged.
_WIDEST, _ROWS_FOR_UNITS = 100, 2000


def _ends(table: Table, names: list[Hashable], bounds: tuple[float, float]) -> list[np.ndarray]:
    """Of each cell, within the bounds. A cell outside them has its ends the wrong way round."""
    lower = table.numbers(names)
    upper = lower if table.upper is None else table.upper[:, None]
    return [np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1])]


def is_exact(table: Table, names: list[Hashable]) -> np.ndarray:
    lower = table.numbers(names)
    return lower == (lower if table.upper is None else table.upper[:, None])


def representatives(table: Table, names: list[Hashable], bounds: tuple[float, float]) -> np.ndarray:
    """A value for each cell: an interval's middle, or its one end, or else NaN."""
    lower, upper = (np.where(np.isinf(x), np.nan, x) for x in _ends(table, names, bounds))
    middle = lower + (upper - lower) / 2
    return np.where(middle == middle, middle, np.fmax(lower, upper))


def scaling_of_censored(
    table: Table, names: list[Hashable], bounds: tuple[float, float], rough: Standardization
) -> Standardization:
    """Those of a normal law fitted to the intervals, whose ends understate the spread."""
    from scipy.stats import CensoredData, norm  # Deferred: SciPy is slow to import.

    lower, upper = (
        rough.standardized(ends)[:, 0] for ends in _ends(table, names, (-np.inf, np.inf))
    )
    for side, near, far, sign in (("above", lower, upper, 1), ("below", -upper, -lower, -1)):
        last = far[np.isfinite(far)].max(initial=-np.inf)
        beyond = np.isinf(far) & np.isfinite(near) & (near >= last)
        if beyond.mean() > 0.5 and np.isinf(bounds[sign > 0]):
            edge = rough.restored(sign * near[beyond].min())[0]
            warn(
                f"{beyond.mean():.0%} of the values are known only to lie {side} {edge:.6g}, so "
                "the density there is mostly the base's; set Normal's mean and scale if you can"
            )
    told = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    told = told[:: len(told) // _ROWS_FOR_UNITS + 1]
    if not (np.isfinite(lower).any() and np.isfinite(upper).any()):
        return rough
    with np.errstate(all="ignore"):
        data = CensoredData.interval_censored(lower[told], upper[told])
        mean, deviation = norm.fit(data, loc=0, scale=1)
    if not (abs(mean) < _WIDEST and deviation < _WIDEST):
        return rough
    return Standardization(rough.restored(mean), rough.scale * max(deviation, 0.25))


@dataclass(frozen=True)
class IntervalPart(NormalPart):
    """One column. What would fall outside the bounds is reflected back in."""

    bounds: tuple[float, float]

    def _images(self, ends: np.ndarray) -> np.ndarray:
        """Of a column of values: standardized, with a column for each."""
        ends = self.scaling.standardized(transformed(ends, self.transforms)[0])
        low, high = self.scaling.standardized(np.array(self.bounds))
        if np.isinf([low, high]).any():
            return np.hstack([ends, *(2 * end - ends for end in (low, high) if np.isfinite(end))])
        turns = np.arange(-_REFLECTIONS, _REFLECTIONS + 1)
        return low + turns * (high - low) + np.where(turns % 2, high - ends, ends - low)

    def _spread_within(self, values: np.ndarray, *ends: np.ndarray) -> np.ndarray:
        """First latent values. Tied at an end, they would shrink a learned base to nothing."""
        from scipy.stats import truncnorm  # Deferred: SciPy is slow to import.

        low, high = (self.scaling.standardized(transformed(x, self.transforms)[0]) for x in ends)
        is_latent, spread = (low < high) & (values == values), values.copy()
        chances = np.random.default_rng(0).uniform(0.01, 0.99, is_latent.sum())
        spread[is_latent] = truncnorm.ppf(chances, low[is_latent], high[is_latent])
        return spread

    def _is_plain(self, table: Table) -> bool:
        return table.upper is None and bool(np.isinf(self.bounds).all())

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
            values = self._spread_within(values, lower, upper)
        first, second = (np.where(values == values, self._images(x), 0) for x in (lower, upper))
        ends = np.minimum(first, second), None if table.upper is None else np.maximum(first, second)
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
        if table.upper is None:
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
