"""How the normal family reads its columns: whole, with holes, or censored and bounded."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate.gaussian import Gaussian, Rows
from jaxbnp.mixture.conjugate.holes import GaussianWithHoles, RowsWithHoles
from jaxbnp.mixture.conjugate.intervals import GaussianInIntervals, Intervals
from jaxbnp.mixture.families.conjugate import Columns, Encoded, Part
from jaxbnp.mixture.families.units import Units, cell_widths
from jaxbnp.mixture.table import Table

# Between two bounds, the reflections on either side that count. No cluster reaches further.
_REFLECTIONS = 4


def rounding_variances(values: np.ndarray, units: Units, resolution: Any) -> np.ndarray:
    """For standardized values. Each stands for its whole cell, so no cluster is narrower."""
    if resolution is None:
        return np.stack(list(map(cell_widths, values.T)), axis=1) ** 2 / 12
    return np.where(values == values, (resolution / units.scale) ** 2 / 12, 0)


def draw_responses(
    rng: np.random.Generator, factor: Gaussian, atoms: np.ndarray, predictors: np.ndarray
) -> np.ndarray:
    """Shaped (atoms, groups, responses), from predictors shaped (atoms, predictors)."""
    forms, first = factor.quadratic_forms(atoms), factor.predictors
    precision = forms[..., first:, first:]
    pull = -forms[..., first:, :first] @ predictors[:, None, :, None]
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(pull.shape)
    return np.linalg.solve(precision, pull + noise)[..., 0]


def _student(factor: Gaussian) -> tuple[np.ndarray, np.ndarray, float]:
    """The centre, shape and degrees of freedom of one group's prior predictive law."""
    prior, dof = factor.prior[0], factor.dof - factor.width + 2
    weight, centre = prior[0, 0], prior[0, 1:] / prior[0, 0]
    scale = prior[1:, 1:] - weight * np.outer(centre, centre)
    return centre, scale * (1 + 1 / weight) / dof, dof


@dataclass(frozen=True)
class NormalPart(Part):
    names: list[Hashable]
    units: Units
    gaussian: Gaussian
    resolution: np.ndarray | None

    @property
    def factor(self) -> Gaussian:
        return self.gaussian

    def _as(self, kind: type[Gaussian], is_training: bool) -> Gaussian:
        own = self.gaussian
        return kind(own.prior, own.dof, own.floor * is_training, own.predictors)

    def _rows(self, values: np.ndarray, blur: np.ndarray) -> Rows:
        """From standardized values, with NaN where they are missing."""
        values, blur = (x.reshape(len(x), len(self.gaussian.prior), -1) for x in (values, blur))
        seen = (values == values).any(axis=2, keepdims=True)
        z = np.concatenate([seen, np.nan_to_num(values)], axis=2)
        return Rows(z, np.pad(blur, [(0, 0), (0, 0), (1, 0)]))

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        values = self.units.standardized(table.numbers(self.names))
        blur = rounding_variances(values, self.units, self.resolution if is_training else 0)
        rows, missing = self._rows(values, blur), values != values
        log_offsets = ~missing @ -np.log(self.units.scale)
        holes = missing & ~missing.all(axis=1, keepdims=True)
        if len(self.gaussian.prior) > 1 or not holes.any():
            return Encoded(self._as(Gaussian, is_training), rows, log_offsets)
        places = np.sort(holes * np.arange(1, holes.shape[1] + 1, dtype=np.int32), axis=1)
        with_holes = RowsWithHoles(*rows, places[:, -holes.sum(axis=1).max() :])
        return Encoded(self._as(GaussianWithHoles, is_training), with_holes, log_offsets)

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        return encoded.rows.values[..., 1:].reshape(-1, len(self.names))

    def log_predictive(self, table: Table) -> np.ndarray:
        values = self.units.standardized(table.numbers(self.names))
        if len(self.gaussian.prior) > 1 or not np.isnan(values).any():
            return super().log_predictive(table)
        from scipy.stats import multivariate_t  # Deferred: SciPy is slow to import.

        (centre, shape, dof), logs = _student(self.gaussian), np.zeros(len(table))
        patterns, which = np.unique(values == values, axis=0, return_inverse=True)
        for number in np.flatnonzero(patterns.any(axis=1)):
            seen, own = patterns[number], which.ravel() == number
            law = multivariate_t(centre[seen], shape[np.ix_(seen, seen)], dof)
            logs[own] = law.logpdf(values[own][:, seen]) - np.log(self.units.scale[seen]).sum()
        return logs

    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        drawn = draw_responses(rng, self.gaussian, atoms, np.ones((len(atoms), 1)))
        values = self.units.restored(drawn.reshape(len(atoms), -1))
        return dict(zip(self.names, values.T, strict=True))


def _ends(table: Table, names: list[Hashable], bounds: tuple[float, float]) -> list[np.ndarray]:
    """Of each cell, within the bounds. A cell outside them has its ends the wrong way round."""
    lower = table.numbers(names)
    upper = lower if table.upper is None else table.upper[:, None]
    return [np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1])]


def representatives(table: Table, names: list[Hashable], bounds: tuple[float, float]) -> np.ndarray:
    """A value for each cell: an interval's middle, or its one end, or else NaN."""
    lower, upper = (np.where(np.isinf(x), np.nan, x) for x in _ends(table, names, bounds))
    middle = lower + (upper - lower) / 2
    return np.where(middle == middle, middle, np.fmax(lower, upper))


@dataclass(frozen=True)
class IntervalPart(NormalPart):
    """One column. What would fall outside the bounds is reflected back in."""

    bounds: tuple[float, float]

    def _images(self, ends: np.ndarray) -> np.ndarray:
        """Of standardized values, with a column for each."""
        low, high = self.units.standardized(np.array(self.bounds))
        if np.isinf([low, high]).any():
            return np.hstack([ends, *(2 * end - ends for end in (low, high) if np.isfinite(end))])
        turns = np.arange(-_REFLECTIONS, _REFLECTIONS + 1)
        return low + turns * (high - low) + np.where(turns % 2, high - ends, ends - low)

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        if table.upper is None and np.isinf(self.bounds).all():
            return super().encode(table, is_training)
        lower, upper = _ends(table, self.names, self.bounds)
        is_exact = table.numbers(self.names) == (
            lower if table.upper is None else table.upper[:, None]
        )
        outside = (lower > upper) | ((lower == upper) & ~is_exact)
        if is_training:
            table.refuse(outside, self.names, f"must lie within the bounds {self.bounds}")
        values = self.units.standardized(representatives(table, self.names, self.bounds))
        exact = np.where(is_exact, values, np.nan)
        blur = rounding_variances(exact, self.units, self.resolution if is_training else 0)
        first, second = (
            self._images(np.where(values == values, self.units.standardized(end), 0))
            for end in (lower, upper)
        )
        ends = np.minimum(first, second), None if table.upper is None else np.maximum(first, second)
        log_offsets = np.where(outside, -np.inf, is_exact * -np.log(self.units.scale))[:, 0]
        rows = Intervals(*self._rows(values, blur), *ends)
        return Encoded(self._as(GaussianInIntervals, is_training), rows, log_offsets)

    def log_predictive(self, table: Table) -> np.ndarray:
        _, rows, log_offsets = self.encode(table)
        if not isinstance(rows, Intervals):
            return Part.log_predictive(self, table)
        from scipy.stats import t  # Deferred: SciPy is slow to import.

        centre, shape, dof = _student(self.gaussian)
        law, lower = t(dof, centre[0], shape[0, 0] ** 0.5), rows.lower
        upper = lower if rows.upper is None else rows.upper
        masses = np.where(
            lower > centre, law.sf(lower) - law.sf(upper), law.cdf(upper) - law.cdf(lower)
        )
        total = np.where(lower == upper, law.pdf(lower), masses).sum(axis=1)
        with np.errstate(divide="ignore"):
            return np.where(rows.values[:, 0, 0], np.log(total), 0) + log_offsets

    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        ((name, values),), (low, high) = super().sample(rng, atoms, given).items(), self.bounds
        if np.isfinite(self.bounds).all():
            values = low + (values - low) % (2 * (high - low))
        values = np.where(values > high, 2 * high - values, values)
        return {name: np.where(values < low, 2 * low - values, values)}
