"""How the normal family reads its columns, complete or with missing cells."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.laws import Bell, Transformed
from jaxbnp.mixture.encoding.normal.settings import NormalSettings
from jaxbnp.mixture.encoding.part import Encoded, Part, over_atoms, over_bases
from jaxbnp.mixture.encoding.repeats import cell_widths
from jaxbnp.mixture.encoding.standardization import Standardization, without_ties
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


def missing_places(is_missing: np.ndarray) -> np.ndarray:
    """For each row, counted from 1, after as many 0s as make them all one length."""
    places = np.sort(is_missing * np.arange(1, is_missing.shape[1] + 1, dtype=np.int32), axis=1)
    return places[:, places.any(axis=0)]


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

    def _cell(self, place: int) -> np.ndarray:
        """A row that is 1 at this place."""
        one_hot = np.arange(len(self.names)).reshape(len(self.settings.floor), -1) == place
        return np.insert(1.0 * one_hot, 0, 0, axis=1)

    def _students(self, place: int, factor: Any, rows: Any, bases: Any) -> Bell:
        new = over_bases(conditionals.students, factor, bases, rows, self._cell(place))
        return Bell(*new.transpose(1, 2, 0, 3))

    def _bells(self, place: int, factor: Any, rows: Any, components: Components) -> list[Bell]:
        """The laws of the cell at this place, where the rows hold 0."""
        old = over_atoms(conditionals.normals, factor, *components[:2], rows, self._cell(place))
        return [Bell(*old), self._students(place, factor, rows, components.new)]


@dataclass(frozen=True)
class NormalPart(GaussianPart):
    resolution: np.ndarray | None
    """None if the values are exact, or the floor holds their rounding."""
    transforms: list[Transform]
    """One for each column, or none."""

    @property
    def named_transforms(self) -> dict[Hashable, Transform]:
        return {name: self._transform(place) for place, name in enumerate(self.names)}

    @property
    def _blocks(self) -> int:
        return len(self.settings.floor)

    @property
    def kinds(self) -> dict[Hashable, str]:
        kind = f"normal with a {self.settings.covariance} covariance"
        kind = kind if len(self.names) > 1 else "normal"
        named = self.named_transforms.items()
        return {name: f"{kind}, {own.name}" if own.name else kind for name, own in named}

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
        kind = EquallyIncompleteRows if np.all(is_latent == is_latent[0]) else IncompleteRows
        incomplete = kind(*rows, missing_places(is_latent))
        return self._as(IncompleteGaussian, is_training), incomplete

    def _standardized(self, columns: Columns) -> np.ndarray:
        values = np.stack([columns[name] for name in self.names], axis=1).astype(float)
        return self.scaling.standardized(transformed(values, self.transforms)[0])

    def _restored(self, values: np.ndarray) -> Columns:
        columns = zip(self.named_transforms.items(), self.scaling.restored(values).T, strict=True)
        return {name: transform.inverse(z) for (name, transform), z in columns}

    def _transform(self, place: int) -> Transform:
        return self.transforms[place] if self.transforms else Transform()

    def _with_zero(self, name: Hashable, table: Table) -> tuple[Any, Any]:
        values = self._standardized(table.columns)
        values[:, self.names.index(name)] = 0
        return self._factor_and_rows(values, False)

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        bells = self._bells(
            place := self.names.index(name), *self._with_zero(name, table), components
        )
        return [
            Transformed(x, self.scaling.of_column(place), self._transform(place)) for x in bells
        ]

    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        rows = encoded.rows
        values = np.where(rows.values[..., :1] > 0, rows.values, np.nan)
        if hasattr(rows, "missing"):
            places = rows.missing[:, : -1 if hasattr(rows, "lower") else None]
            np.put_along_axis(values[:, 0], places, np.nan, axis=1)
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
