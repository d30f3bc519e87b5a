"""Rows that are read like a fitted table, and handed back with their unknown cells filled."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.tables import series as columns
from jaxbnp.tables.codebook import distinct_labels, encoded, spread
from jaxbnp.tables.groups import groups_of_new_rows
from jaxbnp.tables.labels import folded
from jaxbnp.tables.reading import (
    Censored,
    apart_from_censoring,
    are_records,
    as_name,
    as_record,
    check_finite,
    split,
)
from jaxbnp.tables.series import Series, as_series, is_column, labels_of, library_of, taken, wrapped
from jaxbnp.tables.table import Table, listed
from jaxbnp.tables.types import ColumnType, exactly_like, inferred


def check_column(name: Any, fitted: Table) -> None:
    if not isinstance(name, Hashable) or name not in fitted.columns:
        raise ValueError(f"there is no column {name!r}; the columns are {list(fitted.columns)}")


def _is_a_row(x: Any, fitted: Table) -> bool:
    """Of a pandas Series, whose index may hold the columns' names."""
    own, names = set(map(as_name, x.index[: 1000 + len(fitted.columns)])), set(fitted.columns)
    if own == names or x.name in names:
        return own == names and len(x) == len(names)
    return (
        own <= names
        or any(isinstance(name, str) for name in own & names)
        or (len(fitted.measured) > 1 and x.name is None)
    )


def _as_rows(x: Any, fitted: Table, width: int) -> Any:
    """One row may come alone. A number beside columns stands for a whole column."""
    if hasattr(x, "iloc") and x.ndim == 1 and _is_a_row(x, fitted):
        is_named = any(name in fitted.columns for name in x.index) or not fitted.has_names
        return [dict(x.items())] if is_named else [x.tolist()]
    if isinstance(x := as_record(x), Mapping):
        lengths = [len(cell) for cell in x.values() if is_column(cell)]
        return {
            name: own if is_column(own) else [own] * max(lengths, default=1)
            for name, own in x.items()
        }
    has_fields = getattr(getattr(x, "dtype", None), "names", None)
    is_table = wrapped(x) is not x or hasattr(x, "columns") or hasattr(x, "toarray")
    if are_records(x) or has_fields or is_table:
        return x
    x = columns.as_array(x)
    return x.reshape(1, -1) if x.ndim == 0 or (x.ndim == 1 and width > 1) else x


def keys_like(
    fitted: Table, name: Hashable, cells: Series, has_names: bool = True
) -> tuple[np.ndarray, list[Any]]:
    """Under a fitted column's codebook; and the labels that it lacks."""
    codebook = fitted.codebooks[name]
    if codebook.labels is not None:
        codes, _, labels = distinct_labels(name, cells)
        keys = codebook.keys_of(labels)
        unseen = [labels[place] for place in np.flatnonzero(codebook.places(keys) < 0)]
        return spread(keys, codes), unseen
    keys, own = encoded(name, cells, "numbers")
    found = Table({name: keys}, {name: own}, "vector" if fitted.form == "vector" else "dict")
    kind, own_kind = (getattr(x.clock, "kind", None) for x in (codebook, own))
    if own_kind and own_kind != kind:
        raise TypeError(
            f"column {name!r} holds {own_kind}, but was fitted with {kind or 'no times'}; give "
            "it the fitted type, with a time zone only if that had one"
        )
    # An array cannot hold times beside numbers, so there they stand as days.
    if kind and not own_kind and (has_names or own.labels):
        found.refuse(
            (keys == keys)[:, None], [name], f"must hold {kind}, as when fitted", TypeError
        )
    check_finite(found)
    return found.numbers([name])[:, 0], []


def _by_name(given: dict[Any, Series], form: str, fitted: Table) -> dict[Hashable, Series]:
    """Rows with no names are taken in order, and may leave out the groups' column."""
    has_names = Table(given, {}, form).has_names
    if has_names and (fitted.has_names or given.keys() <= fitted.columns.keys()):
        return given
    names = fitted.measured if len(given) == len(fitted.measured) else list(fitted.columns)
    if len(given) != len(names):
        raise ValueError(f"x must have {len(names)} columns, got {len(given)}")
    return dict(zip(names, given.values(), strict=True))


@dataclass(frozen=True)
class NewRows:
    fitted: Table
    table: Table
    """It has every fitted column, and their codebooks."""
    given: dict[Hashable, Series]
    """The columns that came, fitted or not."""
    unused: list[Hashable]
    """Of these, the table says only which cells are missing."""
    index: Any = None
    """If they are pandas's."""

    @classmethod
    def read(cls, x: Any, fitted: Table, unused: list[Hashable], group: Any = None) -> "NewRows":
        if isinstance(x, Censored) and len(fitted.measured) > 1:
            raise ValueError(f"x must have {len(fitted.measured)} columns, got 1")
        x, ends = apart_from_censoring(x, fitted.measured[0])
        found, form = split(x := _as_rows(x, fitted, len(fitted.measured)))
        given, n = _by_name(found, form, fitted), len(next(iter(found.values())))
        keys, unseen = {name: np.full(n, np.nan) for name in fitted.columns}, {}
        for name in (name for name in fitted.columns if name in given):
            if name in unused:
                keys[name] = np.where(columns.missing(given[name]), np.nan, np.inf)
            else:
                is_array = form in ("vector", "matrix")
                keys[name], unseen[name] = keys_like(fitted, name, given[name], not is_array)
        if group is None and given is found and fitted.groups_made_from in given.keys() - {None}:
            raise ValueError(
                f"the groups were made from column {fitted.groups_made_from!r}, but are not its "
                "cells, so pass each row's label as group; any other label is a new group"
            )
        table = replace(fitted, columns=keys, upper=None, groups=None, unseen=unseen)
        if ends:
            check_column(ends[0], fitted)
            table = table.with_column(*ends)
        column = None if fitted.group_column is None else given.get(fitted.group_column)
        table = groups_of_new_rows(table, fitted, group, column)
        return cls(fitted, table, given, unused, x.index if hasattr(x, "iloc") else None)

    @classmethod
    def whole(cls, x: Any, fitted: Table, unused: list[Hashable], group: Any = None) -> Table:
        """They must have every column that is used, and may have others."""
        rows, name = cls.read(x, fitted, unused, group), fitted.group_column
        others = [own for own in rows.given if own not in fitted.columns]
        absent = [own for own in fitted.columns if own not in [*rows.given, *unused]]
        if rows.given and absent:
            besides = f", and have {listed(others)}" * bool(others)
            raise ValueError(
                f"the rows lack the columns {absent}{besides}; rename one, or fill it with NaN to "
                "integrate it out. For one column's density, use given().density(column, points)"
            )
        if name is not None and name not in rows.given and group is None and others:
            warn(f"x has {listed(others)} but not {name!r}, so its rows count as a new group")
        for name, unseen in (pair for pair in rows.table.unseen.items() if pair[1]):
            alike = {folded(label): label for label in fitted.codebooks[name].labels or ()}
            for label in [x for x in unseen if folded(x) in alike][:1]:
                other = alike[folded(label)]
                warn(f"column {name!r} has the new level {label!r}, which is not {other!r}")
        return rows.table

    @classmethod
    def partial(cls, x: Any, fitted: Table, unused: list[Hashable], group: Any = None) -> "NewRows":
        """They may lack any column, and have no other. No rows are ones that know nothing."""
        if x is None or isinstance(x, Mapping):
            x = dict(x or {fitted.measured[0]: None})
            has_groups = is_column(group) and not isinstance(group, tuple)
            if has_groups and not any(map(is_column, x.values())):
                x = {name: [cell] * len(group) for name, cell in x.items()}
        rows = cls.read(x, fitted, unused, group)
        for name in rows.given:
            check_column(name, fitted)
        return rows

    def _joined(self, name: Hashable, known: Series, drawn: np.ndarray) -> Series:
        """In the rows' own type or else the fitted one, if it changes no known cell."""
        codebook = self.fitted.codebooks[name]
        library, new = library_of(codebook.cells), codebook.decoded(drawn)
        if ColumnType.of(known) == ColumnType.of(new):
            return columns.concatenated(known, new)
        if library_of(known) == library and (
            library or self.fitted.form in ("vector", "matrix", "dict")
        ):
            own = exactly_like(known, labels_of(new))
            if own is None and codebook.labels is None:
                with suppress(TypeError, ValueError):
                    own = codebook.converted(known, codebook.rounded(drawn))
            if own is not None and ColumnType.of(own) == ColumnType.of(known):
                return columns.concatenated(known, own)
        if (own := exactly_like(new, labels_of(known))) is not None:
            return columns.concatenated(own, new)
        return inferred(library, labels_of(known) + labels_of(new))

    def _filled(self, name: Hashable, drawn: np.ndarray) -> Series:
        codebook, given = self.fitted.codebooks[name], self.given.get(name)
        is_known = ~self.table.is_missing(name)
        if given is None or (name not in self.unused and not is_known.any()):
            return codebook.decoded(drawn)
        known = as_series(name, given[np.flatnonzero(is_known)])
        if codebook.labels is None and name not in self.unused:
            own = encoded(name, known, "numbers")[1]
            if bool(own.clock) != bool(codebook.clock):  # An array holds times as days.
                return codebook.decoded(drawn)
            known = own.cells if len(own.cells) == len(known) else known  # Text has been cast.
        is_new = ~is_known & (drawn == drawn)
        places = np.where(
            is_new, is_known.sum() + np.cumsum(is_new), is_known * np.cumsum(is_known)
        )
        return taken(self._joined(name, known, drawn[is_new]), places - 1)

    def filled(self, drawn: dict[Hashable, np.ndarray]) -> Any:
        """In the fitted table's form. A column that was left out stays as it came."""
        names = (x for x in self.fitted.columns if x in self.given or x not in self.unused)
        whole = self.fitted.restored({}, {name: self._filled(name, drawn[name]) for name in names})
        if self.index is not None and self.fitted.library == "pandas":
            whole.index = self.index
        return whole
