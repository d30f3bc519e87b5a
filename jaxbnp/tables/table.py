"""A user's data as named columns of floats, and the way back."""

from collections import namedtuple
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp.tables.codebook import Codebook
from jaxbnp.tables.labels import is_number
from jaxbnp.tables.series import Series, labels_of, missing, native, taken
from jaxbnp.tables.times import Clock

_MOST_LISTED = 8


@dataclass(frozen=True)
class Table:
    columns: dict[Hashable, np.ndarray]
    """Each cell's key, or NaN if it is missing."""
    codebooks: dict[Hashable, Codebook]
    form: str
    """A "vector", "matrix", "Series", "DataFrame", "dict", "records" or "named tuples"."""
    library: Any = None
    """That of a Series or DataFrame, by name."""
    upper: np.ndarray | None = None
    """If a column is censored, its upper ends. The column then holds the lower ones."""
    groups: np.ndarray | None = None
    """Each row's place in `group_names`."""
    group_names: list[Any] = field(default_factory=list)
    group_column: Hashable | None = None
    groups_made_from: Hashable | None = None
    """A measured column whose name the groups' labels had, though they are not its cells."""
    unseen: dict[Hashable, list[Any]] = field(default_factory=dict)
    """Of new rows, the labels that each codebook lacks."""
    censored_column: Hashable = 0

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: Any) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        upper, groups = (x if x is None else x[rows] for x in (self.upper, self.groups))
        return replace(self, columns=columns, upper=upper, groups=groups)

    @property
    def has_names(self) -> bool:
        is_nameless = self.form == "Series" and list(self.columns) == [0]
        return self.form not in ("vector", "matrix") and not is_nameless

    @property
    def measured(self) -> list[Hashable]:
        """All the columns but that of the groups."""
        return [name for name in self.columns if name != self.group_column or name is None]

    def is_numeric(self, name: Hashable) -> bool:
        return self.codebooks[name].is_numeric

    def clock(self, name: Hashable) -> Clock | None:
        return self.codebooks[name].clock

    def is_censored(self, name: Hashable) -> bool:
        return self.upper is not None and name == self.censored_column

    def upper_ends(self, name: Hashable) -> Any:
        return self.upper if self.is_censored(name) else self.columns[name]

    def is_missing(self, name: Hashable) -> np.ndarray:
        """A censored cell counts as missing."""
        return self.columns[name] != self.upper_ends(name)

    def with_column(self, name: Hashable, keys: Any, upper: np.ndarray | None = None) -> "Table":
        """With one key, or one for each row, in place of that column's; and any upper ends."""
        own = replace(self, columns=self.columns | {name: np.full(len(self), keys, float)})
        if upper is None and not self.is_censored(name):
            return own
        return replace(own, upper=upper, censored_column=name)

    def numbers(self, names: list[Hashable]) -> np.ndarray:
        """These columns side by side."""
        for name in (name for name in names if not self.codebooks[name].has_numbers):
            own = self.codebooks[name]
            words = own.keys[[not is_number(x) for x in own.labels or ()]]
            rule = "must be a number" + " that a float can hold" * (not words.size)
            is_bad = np.isin(self.columns[name], words if words.size else own.keys)
            self.refuse(is_bad[:, None], [name], rule, TypeError)
        return np.stack([self.columns[name] for name in names], axis=1)

    def place(self, row: int, name: Hashable) -> str:
        return f"row {row}" + ("" if self.form == "vector" else f" of column {name!r}")

    def refuse(self, bad: np.ndarray, names: list[Any], rule: str, kind: type = ValueError) -> None:
        """Raise an error that names the first bad cell among these columns."""
        for row, place in np.argwhere(bad)[:1]:
            own, key = self.codebooks[names[place]], self.columns[names[place]][row : row + 1]
            (value,) = own.shown(key) if own.places(key)[0] >= 0 else key.tolist()
            raise kind(f"{self.place(row, names[place])} {rule}, got {value!r}")

    def levels(self, name: Hashable) -> np.ndarray:
        """The keys of those that were declared, or else of the cells in order of appearance."""
        keys = self.codebooks[name].keys
        return keys[np.sort(np.unique(keys, return_index=True)[1])]

    def restored(self, columns: dict[Hashable, np.ndarray], given: Any = None) -> Any:
        """New rows in this table's form and types, from keys and from any columns of cells."""
        cells = {name: self.codebooks[name].decoded(keys) for name, keys in columns.items()}
        cells |= given or {}
        return self._assembled({name: cells[name] for name in self.columns if name in cells})

    def _assembled(self, columns: dict[Any, Series]) -> Any:
        own = {name: native(column) for name, column in columns.items()}
        if self.library == "pandas":  # Its names need not be text.
            pandas = import_module("pandas")
            series = [pandas.Series(x).reset_index(drop=True) for x in own.values()]
            if self.form == "DataFrame":
                return pandas.concat(series, axis=1).set_axis(list(own), axis=1)
            return series[0].rename(next(iter(own)) if self.has_names else None)
        if self.library:
            frame = nw.from_dict({str(x): own[x] for x in own}, backend=self.library)
            if self.form == "DataFrame":
                return frame.to_native()
            return frame[:, 0].alias(frame.columns[0] * self.has_names).to_native()
        if self.form == "dict":
            return {
                name: x.reset_index(drop=True).rename(name) if hasattr(x, "iloc") else x
                for name, x in own.items()
            }
        if self.form == "vector":
            return own[0]
        kinds = {x.dtype.kind in "iuf" or x.dtype.kind for x in own.values()}
        if self.form == "matrix" and len(kinds) == 1:
            return np.stack(list(own.values()), axis=1)
        cells = np.stack(list(map(_objects, columns.values())), axis=1)
        if self.form == "matrix":
            return cells
        if self.form == "records":
            return [dict(zip(own, row, strict=True)) for row in cells]
        row: Any = namedtuple("Row", list(own), rename=True)  # type: ignore[misc]
        return list(map(row._make, cells))


def _objects(series: Series) -> np.ndarray:
    is_seen = ~missing(series)
    cells = np.fromiter(labels_of(series[np.flatnonzero(is_seen)]), object)
    return taken(cells, np.where(is_seen, np.cumsum(is_seen) - 1, -1))


def listed(names: list[Hashable]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"column{'s' * (len(names) > 1)} {', '.join(map(repr, names[:_MOST_LISTED]))}{more}"
