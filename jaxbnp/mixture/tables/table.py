"""A user's data as named columns, and the way back."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp.mixture.tables.clocks import Clock
from jaxbnp.mixture.tables.types import ColumnType, column_of

_MOST_LISTED, _OBJECT = 8, np.dtype(object)


@dataclass(frozen=True, eq=False)
class Censored:
    """One-dimensional data, each value of which is known to lie between two ends.

    Equal ends are an exact value. An end that is missing or infinite is open.

    Args:
        left: The lower ends.
        right: The upper ends.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> lives = rng.normal(10, 2, 90)  # The study ends at 11, and some outlive it.
        >>> seen = bnp.mixture.Censored(np.minimum(lives, 11), np.where(lives < 11, lives, np.inf))
        >>> print(f"{bnp.mixture.fit(key, seen).given().quantile(0, [0.5])[0, 0]:.0f}")
        10
    """

    left: Any
    right: Any

    def __len__(self) -> int:
        return len(self.left)


@dataclass(frozen=True)
class Table:
    """A column is float64 with NaN for a missing cell, or holds objects with None for one."""

    columns: dict[Hashable, np.ndarray]
    form: str
    """How it came: as a "vector", "matrix", "Series", "DataFrame", "dict" or "records"."""
    categories: dict[Hashable, list[Any]] = field(default_factory=dict)
    """Those that a categorical declares."""
    upper: np.ndarray | None = None
    """If the one column is censored, its upper ends. The column then holds the lower ones."""
    clocks: dict[Hashable, Clock] = field(default_factory=dict)
    """For the columns whose numbers stand for times."""
    library: Any = None
    """That of a Series or DataFrame, by name."""
    types: dict[Hashable, ColumnType] = field(default_factory=dict)
    groups: np.ndarray | None = None
    """Each row's place in `group_names`."""
    group_names: list[Any] = field(default_factory=list)
    group_column: Hashable | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: Any) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        upper, groups = (x if x is None else x[rows] for x in (self.upper, self.groups))
        return replace(self, columns=columns, upper=upper, groups=groups)

    @property
    def measured(self) -> list[Hashable]:
        """All the columns but that of the groups."""
        return [name for name in self.columns if name != self.group_column or name is None]

    def is_numeric(self, name: Hashable) -> bool:
        return self.columns[name].dtype != object

    def is_missing(self, name: Hashable) -> np.ndarray:
        """A censored cell counts as missing."""
        column = self.columns[name]
        if self.is_numeric(name):
            return column != (column if self.upper is None else self.upper)
        return np.array([cell is None for cell in column])

    def with_column(self, name: Hashable, cells: Any) -> "Table":
        """With one cell, or one for each row, in place of that column's."""
        column = np.full(len(self), cells, self.columns[name].dtype)
        return replace(self, columns=self.columns | {name: column}, upper=None)

    def numbers(self, names: list[Hashable]) -> np.ndarray:
        """These columns side by side."""
        for name in names:
            if not self.is_numeric(name):
                is_text = [not (x is None or is_number(x)) for x in self.columns[name]]
                self.refuse(np.array(is_text)[:, None], [name], "must be a number", TypeError)
        return np.stack([self.columns[name].astype(float) for name in names], axis=1)

    def place(self, row: int, name: Hashable) -> str:
        return f"row {row}" + ("" if self.form == "vector" else f" of column {name!r}")

    def refuse(self, bad: np.ndarray, names: list[Any], rule: str, kind: type = ValueError) -> None:
        """Raise an error that names the first bad cell among these columns."""
        for row, place in np.argwhere(bad)[:1]:
            value = self.columns[names[place]][row : row + 1].tolist()[0]
            raise kind(f"{self.place(row, names[place])} {rule}, got {value!r}")

    def levels(self, name: Hashable) -> list[Any]:
        """Those that were declared, or else the cells in order of appearance."""
        cells = dict.fromkeys(self.columns[name].tolist())
        return self.categories.get(name) or [x for x in cells if x is not None and x == x]

    def _times(self, name: Hashable, numbers: np.ndarray) -> Any:
        cells = self.clocks[name].cells(numbers, self.columns[name])
        return column_of(self.library, name, cells, self.types.get(name))

    def restored(self, columns: dict[Hashable, np.ndarray]) -> Any:
        """New rows, in the form in which this table came."""
        return self.assembled(
            {
                name: self._times(name, columns[name]) if name in self.clocks else columns[name]
                for name in self.columns
                if name in columns
            }
        )

    def assembled(self, ordered: dict[Hashable, Any]) -> Any:
        if self.library == "pandas":  # Its names need not be text.
            import pandas

            frame = pandas.DataFrame(ordered)
            return frame.iloc[:, 0] if self.form == "Series" else frame
        if self.library:
            plain = {
                str(name): x.tolist() if x.dtype is _OBJECT else x for name, x in ordered.items()
            }
            frame = nw.from_dict(plain, backend=self.library)
            return (frame[:, 0] if self.form == "Series" else frame).to_native()
        if self.form == "records":
            rows = zip(*(column.tolist() for column in ordered.values()), strict=True)
            return [dict(zip(ordered, row, strict=True)) for row in rows]
        if self.form == "dict":
            return ordered
        matrix = np.stack(list(ordered.values()), axis=1)
        return matrix[:, 0] if self.form == "vector" else matrix


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def listed(names: list[Hashable]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"column{'s' * (len(names) > 1)} {', '.join(map(repr, names[:_MOST_LISTED]))}{more}"
