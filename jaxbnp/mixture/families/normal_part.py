"""How the normal family reads its columns, whole or with holes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate.gaussian import Gaussian, Rows
from jaxbnp.mixture.conjugate.holes import GaussianWithHoles, RowsWithHoles
from jaxbnp.mixture.families.conjugate import Columns, Encoded, Part
from jaxbnp.mixture.families.units import Units, cell_widths
from jaxbnp.mixture.tables.table import Table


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


def student(factor: Gaussian) -> tuple[np.ndarray, np.ndarray, float]:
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

        (centre, shape, dof), logs = student(self.gaussian), np.zeros(len(table))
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
