"""How the normal family reads its columns, whole or with holes."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate.gaussian import Gaussian, Rows
from jaxbnp.mixture.conjugate.holes import GaussianWithHoles, RowsWithHoles, RowsWithSameHoles
from jaxbnp.mixture.conjugate.learner import NormalLearner
from jaxbnp.mixture.conjugate.shared import Shared
from jaxbnp.mixture.conjugate.start import stretched
from jaxbnp.mixture.families.conjugate import Columns, Encoded, Part
from jaxbnp.mixture.families.units import Units, cell_widths
from jaxbnp.mixture.families.warps import Warp, warped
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


@dataclass(frozen=True)
class NormalPart(Part):
    names: list[Hashable]
    units: Units
    """Of the warped values."""
    gaussian: Any
    prior: NormalLearner | None
    resolution: np.ndarray | None
    """None if the values are exact, or the factor's floor holds their rounding."""
    warps: list[Warp]
    """One for each column, or none."""

    @property
    def factor(self) -> Gaussian | Shared:
        return self.gaussian

    @property
    def learner(self) -> NormalLearner | None:
        return self.prior

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        return self.prior.traces(bases, np.log(self.units.scale).mean()) if self.prior else {}

    @property
    def _groups(self) -> int:
        return 1 if isinstance(self.gaussian, Shared) else len(self.gaussian.prior)

    @property
    def kinds(self) -> dict[Hashable, str]:
        if isinstance(self.gaussian, Shared):
            kind = "normal with a shared covariance"
        elif len(self.names) > 1:
            kind = f"normal with a {'full' if self._groups == 1 else 'diagonal'} covariance"
        else:
            kind = "normal"
        named = zip_longest(self.names, (warp.name for warp in self.warps))
        return {name: f"{kind}, {warp}" if warp else kind for name, warp in named}

    def _as(self, kind: type[Gaussian], is_training: bool) -> Any:
        own = replace(self.gaussian, floor=self.gaussian.floor * is_training)
        return own if isinstance(own, Shared) else kind(**vars(own))

    def _rows(self, values: np.ndarray, exact: np.ndarray, is_training: bool) -> Rows:
        """From standardized values with NaN where they are missing, and those not censored."""
        grouped = values.reshape(len(values), self._groups, -1)
        seen = (grouped == grouped).any(axis=2, keepdims=True)
        z = np.concatenate([seen, np.nan_to_num(grouped)], axis=2)
        if self.resolution is None or not is_training:
            return Rows(z, None)
        blur = rounding_variances(exact, self.units, self.resolution).reshape(grouped.shape)
        return Rows(z, np.pad(blur, [(0, 0), (0, 0), (1, 0)]))

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        values, slopes = warped(table.numbers(self.names), self.warps)
        if is_training:
            table.refuse(slopes == 0, self.names, "must lie within its bounds")
        values, missing = self.units.standardized(values), values != values
        with np.errstate(divide="ignore"):
            log_offsets = np.where(missing, 0, np.log(slopes / self.units.scale)).sum(axis=1)
        rows = self._rows(values, values, is_training)
        holes = missing & ~missing.all(axis=1, keepdims=True)
        if self._groups > 1 or not holes.any():
            return Encoded(self._as(Gaussian, is_training), rows, log_offsets)
        places = np.sort(holes * np.arange(1, holes.shape[1] + 1, dtype=np.int32), axis=1)
        kind = RowsWithSameHoles if np.all(holes == holes[0]) else RowsWithHoles
        with_holes = kind(*rows, places[:, -holes.sum(axis=1).max() :])
        return Encoded(self._as(GaussianWithHoles, is_training), with_holes, log_offsets)

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        return stretched(encoded.rows.values[..., 1:].reshape(-1, len(self.names)))

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        if isinstance(factor, Shared):
            drawn = factor.responses(rng, atoms)
        else:
            drawn = draw_responses(rng, factor, atoms, np.ones((len(atoms), 1)))
        columns = zip_longest(
            self.names, self.units.restored(drawn.reshape(len(atoms), -1)).T, self.warps
        )
        return {name: warp.inverse(z) if warp else z for name, z, warp in columns}
