"""How the normal family reads its columns, complete or with missing cells."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.laws import Bell, Transformed
from jaxbnp.mixture.encoding.normal.settings import NormalSettings
from jaxbnp.mixture.encoding.part import Encoded, Part, over_atoms, over_bases
from jaxbnp.mixture.encoding.standardization import Standardization, cell_widths, without_ties
from jaxbnp.mixture.encoding.transforms import Transform, transformed
from jaxbnp.mixture.families.normal import conditionals
from jaxbnp.mixture.families.normal.full import Gaussian, Rows
from jaxbnp.mixture.families.normal.missing import (
    EquallyIncompleteRows,
    IncompleteGaussian,
    IncompleteRows,
)
from jaxbnp.mixture.families.normal.shared import Shared
from jaxbnp.tables.table import Table


def rounding_variances(values: np.ndarray, scaling: Standardization, resolution: Any) -> np.ndarray:
    """For standardized values. Each stands for its whole cell, so no cluster is narrower."""
    if resolution is None:
        return np.stack(list(map(cell_widths, values.T)), axis=1) ** 2 / 12
    return np.where(values == values, (resolution / scaling.scale) ** 2 / 12, 0)


def draw_responses(
    rng: np.random.Generator, factor: Gaussian, atoms: np.ndarray, predictors: np.ndarray
) -> np.ndarray:
    """Shaped (atoms, blocks, responses), from predictors shaped (atoms, predictors)."""
    forms, first = factor.quadratic_forms(atoms), factor.predictors
    precision = forms[..., first:, first:]
    pull = -forms[..., first:, :first] @ predictors[:, None, :, None]
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(pull.shape)
    return np.linalg.solve(precision, pull + noise)[..., 0]


def _given_the_known(precisions: np.ndarray, drawn: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Free normal draws become conditional ones when moved by their regression on the misses."""
    is_missing = known != known
    pull = is_missing[..., None] * (precisions @ np.nan_to_num(known - drawn)[..., None])
    of_missing = np.where(
        is_missing[..., None] & is_missing[:, None], precisions, np.eye(known.shape[1])
    )
    return drawn - np.linalg.solve(of_missing, pull)[..., 0]


@dataclass(frozen=True)
class GaussianPart(Part):
    """What the normal family shares with regression."""

    names: list[Hashable]
    scaling: Standardization
    """Of the values after any transform."""
    settings: NormalSettings

    @property
    def factor(self) -> Any:
        return self.settings.factor

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        log_unit = np.log(self.scaling.scale[self.settings.predictors :]).mean()
        return self.factor.hyperprior.traces(bases, log_unit) if bases else {}

    def _as(self, kind: type[Gaussian], is_training: bool) -> Any:
        own = replace(self.factor, floor=self.factor.floor * is_training)
        return own if isinstance(own, Shared) else kind(**vars(own))

    def _bells(self, place: int, factor: Any, rows: Any, components: Components) -> list[Bell]:
        """The laws of the cell at this place, where the rows hold 0."""
        blocks = len(self.settings.floor)
        one_hot = np.arange(len(self.names)).reshape(blocks, -1) == place
        given = rows, np.insert(1.0 * one_hot, 0, 0, axis=1)
        old = over_atoms(conditionals.normals, factor, *components[:2], *given)
        new = over_bases(conditionals.students, factor, components.new, *given)
        return [Bell(*old), Bell(*new.transpose(1, 2, 0, 3))]


@dataclass(frozen=True)
class NormalPart(GaussianPart):
    resolution: np.ndarray | None
    """None if the values are exact, or the floor holds their rounding."""
    transforms: list[Transform]
    """One for each column, or none."""

    @property
    def normal_columns(self) -> list[Hashable]:
        return self.names

    @property
    def _blocks(self) -> int:
        return len(self.settings.floor)

    @property
    def kinds(self) -> dict[Hashable, str]:
        kind = f"normal with a {self.settings.covariance} covariance"
        kind = kind if len(self.names) > 1 else "normal"
        named = zip_longest(self.names, (transform.name for transform in self.transforms))
        return {name: f"{kind}, {transform}" if transform else kind for name, transform in named}

    def _rows(self, values: np.ndarray, exact: np.ndarray, is_training: bool) -> Rows:
        """From standardized values with NaN where they are missing, and those not censored."""
        grouped = values.reshape(len(values), self._blocks, -1)
        seen = (grouped == grouped).any(axis=2, keepdims=True)
        z = np.concatenate([seen, np.nan_to_num(grouped)], axis=2)
        if self.resolution is None or not is_training:
            return Rows(z, None)
        blur = rounding_variances(exact, self.scaling, self.resolution).reshape(grouped.shape)
        return Rows(z, np.pad(blur, [(0, 0), (0, 0), (1, 0)]))

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        values, slopes = transformed(table.numbers(self.names), self.transforms)
        if is_training:
            table.refuse(slopes == 0, self.names, "must lie within its bounds")
        values, missing = self.scaling.standardized(values), values != values
        with np.errstate(divide="ignore"):
            log_offsets = np.where(missing, 0, np.log(slopes / self.scaling.scale)).sum(axis=1)
        return Encoded(*self._factor_and_rows(values, is_training), log_offsets)

    def _factor_and_rows(self, values: np.ndarray, is_training: bool) -> tuple[Any, Any]:
        rows, missing = self._rows(values, values, is_training), values != values
        is_latent = missing & ~missing.all(axis=1, keepdims=True)
        if self._blocks > 1 or not is_latent.any():
            return self._as(Gaussian, is_training), rows
        places = np.sort(is_latent * np.arange(1, is_latent.shape[1] + 1, dtype=np.int32), axis=1)
        kind = EquallyIncompleteRows if np.all(is_latent == is_latent[0]) else IncompleteRows
        incomplete = kind(*rows, places[:, -is_latent.sum(axis=1).max() :])
        return self._as(IncompleteGaussian, is_training), incomplete

    def _standardized(self, columns: Columns) -> np.ndarray:
        values = np.stack([columns[name] for name in self.names], axis=1).astype(float)
        return self.scaling.standardized(transformed(values, self.transforms)[0])

    def _restored(self, values: np.ndarray) -> Columns:
        columns = zip_longest(self.names, self.scaling.restored(values).T, self.transforms)
        return {name: transform.inverse(z) if transform else z for name, z, transform in columns}

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        values, place = self._standardized(table.columns), self.names.index(name)
        values[:, place] = 0
        bells = self._bells(place, *self._factor_and_rows(values, False), components)
        scaling, transform = (
            self.scaling.of_column(place),
            self.transforms[place] if self.transforms else Transform(),
        )
        return [Transformed(bell, scaling, transform) for bell in bells]

    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        rows = encoded.rows
        values = np.where(rows.values[..., :1] > 0, rows.values, np.nan)
        if isinstance(rows, IncompleteRows):
            np.put_along_axis(values[:, 0], rows.missing, np.nan, axis=1)
        # The rounding is even on the columns' own scales, and not after a transform.
        columns = self._restored(values[..., 1:].reshape(-1, len(self.names)))
        spread = without_ties(self.scaling.standardized(np.transpose([*columns.values()])), rng)
        return self._standardized(dict(zip(columns, self.scaling.restored(spread).T, strict=True)))

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        if isinstance(factor, Shared):
            drawn = factor.responses(rng, atoms)
        else:
            drawn = draw_responses(rng, factor, atoms, np.ones((len(atoms), 1)))
        drawn, known = drawn.reshape(len(atoms), -1), self._standardized(given)
        some = np.isnan(known).any(axis=1) & ~np.isnan(known).all(axis=1)
        if self._blocks == 1 and some.any():
            drawn[some] = _given_the_known(factor.precisions(atoms[some]), drawn[some], known[some])
        return self._restored(drawn)
