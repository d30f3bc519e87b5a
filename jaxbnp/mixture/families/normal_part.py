"""How the normal family reads its columns, whole or with holes."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate import conditionals
from jaxbnp.mixture.conjugate.gaussian import Gaussian, Rows
from jaxbnp.mixture.conjugate.holes import GaussianWithHoles, RowsWithHoles, RowsWithSameHoles
from jaxbnp.mixture.conjugate.learner import NormalLearner
from jaxbnp.mixture.conjugate.shared import Shared
from jaxbnp.mixture.conjugate.start import stretched
from jaxbnp.mixture.families.family import Columns, Components
from jaxbnp.mixture.families.laws import Laws
from jaxbnp.mixture.families.normal_laws import Bell, Warped
from jaxbnp.mixture.families.normal_settings import NormalSettings
from jaxbnp.mixture.families.part import Encoded, Part, over_atoms, over_bases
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


def _given_the_known(precisions: np.ndarray, drawn: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Free normal draws become conditional ones when moved by their regression on the misses."""
    is_hole = known != known
    pull = is_hole[..., None] * (precisions @ np.nan_to_num(known - drawn)[..., None])
    of_holes = np.where(is_hole[..., None] & is_hole[:, None], precisions, np.eye(known.shape[1]))
    return drawn - np.linalg.solve(of_holes, pull)[..., 0]


@dataclass(frozen=True)
class GaussianPart(Part):
    """What the normal family shares with regression."""

    names: list[Hashable]
    units: Units
    """Of the values after any warp."""
    settings: NormalSettings

    @property
    def factor(self) -> Any:
        return self.settings.factor

    @property
    def learner(self) -> NormalLearner | None:
        return self.settings.learner

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        log_unit = np.log(self.units.scale[self.settings.predictors :]).mean()
        return self.learner.traces(bases, log_unit) if self.learner else {}

    def _as(self, kind: type[Gaussian], is_training: bool) -> Any:
        own = replace(self.factor, floor=self.factor.floor * is_training)
        return own if isinstance(own, Shared) else kind(**vars(own))

    def _bells(self, place: int, factor: Any, rows: Any, components: Components) -> list[Bell]:
        """The laws of the cell at this place, where the rows hold 0."""
        groups = len(self.settings.floor)
        one_hot = np.arange(len(self.names)).reshape(groups, -1) == place
        given = rows, np.insert(1.0 * one_hot, 0, 0, axis=1)
        old = over_atoms(conditionals.normals, factor, self.learner, *components[:2], *given)
        new = over_bases(conditionals.students, factor, self.learner, components.new, *given)
        return [Bell(*old), Bell(*new.transpose(1, 2, 0, 3))]


@dataclass(frozen=True)
class NormalPart(GaussianPart):
    resolution: np.ndarray | None
    """None if the values are exact, or the floor holds their rounding."""
    warps: list[Warp]
    """One for each column, or none."""

    @property
    def normal_columns(self) -> list[Hashable]:
        return self.names

    @property
    def _groups(self) -> int:
        return len(self.settings.floor)

    @property
    def kinds(self) -> dict[Hashable, str]:
        kind = f"normal with a {self.settings.covariance} covariance"
        kind = kind if len(self.names) > 1 else "normal"
        named = zip_longest(self.names, (warp.name for warp in self.warps))
        return {name: f"{kind}, {warp}" if warp else kind for name, warp in named}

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
        return Encoded(*self._factor_and_rows(values, is_training), log_offsets)

    def _factor_and_rows(self, values: np.ndarray, is_training: bool) -> tuple[Any, Any]:
        rows, missing = self._rows(values, values, is_training), values != values
        holes = missing & ~missing.all(axis=1, keepdims=True)
        if self._groups > 1 or not holes.any():
            return self._as(Gaussian, is_training), rows
        places = np.sort(holes * np.arange(1, holes.shape[1] + 1, dtype=np.int32), axis=1)
        kind = RowsWithSameHoles if np.all(holes == holes[0]) else RowsWithHoles
        with_holes = kind(*rows, places[:, -holes.sum(axis=1).max() :])
        return self._as(GaussianWithHoles, is_training), with_holes

    def _standardized(self, columns: Columns) -> np.ndarray:
        values = np.stack([columns[name] for name in self.names], axis=1).astype(float)
        return self.units.standardized(warped(values, self.warps)[0])

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        values, place = self._standardized(table.columns), self.names.index(name)
        values[:, place] = 0
        bells = self._bells(place, *self._factor_and_rows(values, False), components)
        units, warp = self.units.of_column(place), self.warps[place] if self.warps else Warp()
        return [Warped(bell, units, warp) for bell in bells]

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        return stretched(encoded.rows.values[..., 1:].reshape(-1, len(self.names)))

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        if isinstance(factor, Shared):
            drawn = factor.responses(rng, atoms)
        else:
            drawn = draw_responses(rng, factor, atoms, np.ones((len(atoms), 1)))
        drawn, known = drawn.reshape(len(atoms), -1), self._standardized(given)
        some = np.isnan(known).any(axis=1) & ~np.isnan(known).all(axis=1)
        if self._groups == 1 and some.any():
            drawn[some] = _given_the_known(factor.precisions(atoms[some]), drawn[some], known[some])
        columns = zip_longest(self.names, self.units.restored(drawn).T, self.warps)
        return {name: warp.inverse(z) if warp else z for name, z, warp in columns}
