"""Rows of which some cells are known, and handing them back with the others filled."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp.mixture.tables.groups import groups_of_new_rows
from jaxbnp.mixture.tables.reading import NAMED, as_rows, matched, named_columns, read, wrapped
from jaxbnp.mixture.tables.table import Table
from jaxbnp.mixture.tables.types import cells_of, column_of


def check_column(name: Any, fitted: Table) -> None:
    if not isinstance(name, Hashable) or name not in fitted.columns:
        raise ValueError(f"there is no column {name!r}; the columns are {list(fitted.columns)}")


def _as_some_columns(x: Any, fitted: Table, group: Any) -> Any:
    """No rows are ones that know nothing. A number beside columns stands for a whole column."""
    rows = len(group) if np.ndim(group) == 1 else 1
    if x is None or (isinstance(x, Mapping) and not x):
        return {fitted.measured[0]: [None] * rows}
    if isinstance(x, Mapping):
        n = max((len(cell) for cell in x.values() if np.ndim(cell)), default=rows)
        return {name: cell if np.ndim(cell) else [cell] * n for name, cell in x.items()}
    if isinstance(wrapped(x), nw.Series) and wrapped(x).name in fitted.columns:
        is_a_row = hasattr(x, "iloc") and set(x.index) == set(fitted.columns) and len(x) > 1
        if not is_a_row:
            return wrapped(x).to_frame().to_native()
    return as_rows(x, len(fitted.columns))


def _like_the_fitted(table: Table, fitted: Table, name: Hashable) -> np.ndarray:
    if fitted.is_numeric(name):
        return table.numbers([name])[:, 0]
    return np.fromiter(cells_of(table.columns[name]), object)


@dataclass(frozen=True)
class PartialRows:
    fitted: Table
    table: Table
    """It has every fitted column."""
    given: dict[Hashable, Any]
    """Copies of the columns that came."""
    unused: list[Hashable]
    index: Any
    """If they are pandas's."""
    schema: Any
    """If they are Arrow's."""

    @classmethod
    def read(
        cls, x: Any, fitted: Table, unused: list[Hashable], group: Any = None
    ) -> "PartialRows":
        table = read(x := _as_some_columns(x, fitted, group))
        names = list(fitted.columns)
        is_named = table.form in NAMED and (
            fitted.form in NAMED or len(table.columns) != len(names) or {*table.columns} == {*names}
        )
        for name in table.columns if is_named else ():
            check_column(name, fitted)
        sources = names if is_named else list(table.columns)
        table = matched(table, fitted, sources)
        found = {} if table.upper is not None else named_columns(wrapped(x))[0]
        own = {name: found[x] for name, x in zip(names, sources, strict=True) if x in found}
        columns = {
            name: table.columns[name] if name in unused else _like_the_fitted(table, fitted, name)
            for name in names
        }
        table = groups_of_new_rows(table, fitted, group, own.get(fitted.group_column))
        given = {name: _copied(column) for name, column in own.items()}
        index = x.index if table.library == "pandas" else None
        is_arrow = table.library == "pyarrow" and table.form == fitted.form == "DataFrame"
        schema = x.schema if is_arrow else None
        return cls(fitted, replace(table, columns=columns), given, unused, index, schema)

    def _cells(self, name: Hashable, drawn: np.ndarray, kinds: list[Any]) -> list[Any]:
        if clock := self.fitted.clocks.get(name):
            return clock.cells(drawn, self.fitted.columns[name])
        ends = next((kind.whole_range for kind in kinds if kind and kind.whole_range), None)
        if ends and self.fitted.is_numeric(name):
            return [x and min(max(round(x), ends[0]), ends[1]) for x in cells_of(drawn)]
        return cells_of(drawn)

    def _filled(self, name: Hashable, drawn: np.ndarray) -> Any:
        library, is_unknown = self.fitted.library, self.table.is_missing(name)
        given, is_alike = self.given.get(name), self.table.library == library
        is_done = np.array_equal(is_unknown, self.table.with_column(name, drawn).is_missing(name))
        if is_done and is_alike and isinstance(given, nw.Series if library else np.ndarray):
            return _renumbered(given) if library == "pandas" else given
        # A column with no cell says nothing of its type.
        own = self.table.types.get(name) if is_alike and not is_unknown.all() else None
        kinds = [own, self.fitted.types.get(name)]
        cells, kept = self._cells(name, drawn, kinds), np.flatnonzero(~is_unknown)
        # An array holds times as numbers.
        if given is not None and (name not in self.fitted.clocks or self.table.form != "matrix"):
            known = cells_of(given)
            cells = [x if new else y for x, y, new in zip(cells, known, is_unknown, strict=True)]
        return column_of(library, name, cells, *kinds, kept=kept)

    def filled(self, drawn: dict[Hashable, np.ndarray]) -> Any:
        """In the fitted table's form. A column that was left out stays as it came."""
        names = [
            name for name in self.fitted.columns if name in self.given or name not in self.unused
        ]
        whole = self.fitted.assembled({name: self._filled(name, drawn[name]) for name in names})
        if self.index is not None and self.fitted.library == "pandas":
            whole.index = self.index
        if self.schema is not None and self.fitted.library == "pyarrow":
            return _in_arrows_own_types(whole, self.schema)
        return whole


def _in_arrows_own_types(table: Any, schema: Any) -> Any:
    """Narwhals has one type for its several kinds of text, and of dictionary."""
    import pyarrow

    for place, name in enumerate(table.column_names):
        if name in schema.names:
            field = schema.field(name)
            with suppress(pyarrow.ArrowException):
                table = table.set_column(place, field, table[name].cast(field.type))
    return table


def _renumbered(column: Any) -> Any:
    return column.to_native().reset_index(drop=True)


def _copied(column: Any) -> Any:
    if isinstance(column, nw.Series):
        return wrapped(column.to_native().copy()) if column.implementation.is_pandas() else column
    return column.copy() if hasattr(column, "copy") else list(column)
