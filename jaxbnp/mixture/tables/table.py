"""A user's data as named columns, and the way back."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Censored:
    """One-dimensional data, each value of which is known to lie between two ends.

    Equal ends are an exact value. An end that is missing or infinite is open.

    Args:
        left: The lower ends.
        right: The upper ends.

    Example:
        >>> import jaxbnp as bnp
        >>> len(bnp.mixture.Censored(left=[2.0, 1.5, None], right=[2.0, None, 0.4]))
        3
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
    """How it came: as a "vector", "matrix", "Series", "DataFrame" or "dict"."""
    categories: dict[Hashable, list[Any]] = field(default_factory=dict)
    """Those that a pandas categorical declares."""
    upper: np.ndarray | None = None
    """If the one column is censored, its upper ends. The column then holds the lower ones."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: Any) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(
            self, columns=columns, upper=None if self.upper is None else self.upper[rows]
        )

    def is_numeric(self, name: Hashable) -> bool:
        return self.columns[name].dtype != object

    def numbers(self, names: list[Hashable]) -> np.ndarray:
        """These columns side by side."""
        for name in names:
            if not self.is_numeric(name):
                is_text = [not (x is None or _is_number(x)) for x in self.columns[name]]
                self.refuse(np.array(is_text)[:, None], [name], "must be a number", TypeError)
        return np.stack([self.columns[name].astype(float) for name in names], axis=1)

    def place(self, row: int, name: Hashable) -> str:
        return f"row {row}" + ("" if self.form == "vector" else f" of column {name!r}")

    def refuse(self, bad: np.ndarray, names: list[Any], rule: str, kind: type = ValueError) -> None:
        """Raise an error that names the first bad cell among these columns."""
        for row, place in np.argwhere(bad)[:1]:
            value = self.columns[names[place]][row : row + 1].tolist()[0]
            raise kind(f"{self.place(row, names[place])} {rule}, got {value!r}")

    def restored(self, columns: dict[Hashable, np.ndarray]) -> Any:
        """New rows, in the form in which this table came."""
        ordered = {name: columns[name] for name in self.columns if name in columns}
        if self.form == "dict":
            return ordered
        if self.form in ("Series", "DataFrame"):
            import pandas

            frame = pandas.DataFrame(ordered)
            return frame.iloc[:, 0] if self.form == "Series" else frame
        matrix = np.stack(list(ordered.values()), axis=1)
        return matrix[:, 0] if self.form == "vector" else matrix


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # It is pandas's NA.
        return True


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    # NumPy would turn the numbers of a list into strings, if it holds any.
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


def _column(name: Hashable, given: Any) -> np.ndarray:
    values = _as_array(given)
    if values.ndim != 1:
        raise ValueError(f"column {name!r} must be one-dimensional, got shape {values.shape}")
    is_declared = hasattr(given, "cat") and hasattr(given.cat, "categories")
    if values.dtype.kind in "mMcV" and values.dtype.name != "bfloat16":
        raise TypeError(f"column {name!r} has dtype {values.dtype}; convert it to real numbers")
    if values.dtype.kind in "iufV" and not is_declared:
        return values.astype(float)
    cells = np.fromiter((None if _is_missing(x) else x for x in values.tolist()), object)
    if any(np.ndim(x) for x in cells[:100]):
        raise ValueError("data must have the same number of cells in every row")
    are_numbers = all(x is None or (_is_number(x) and not isinstance(x, bool)) for x in cells)
    return cells.astype(float) if are_numbers and not is_declared else cells


def _censored(data: Censored) -> Table:
    ends = {name: _column(name, getattr(data, name)) for name in ("left", "right")}
    if len(ends["left"]) != len(ends["right"]):
        raise ValueError("left and right must have the same length")
    both = Table(dict(ends.items()), "dict")
    left, right = both.numbers(["left", "right"]).T
    left, right = np.where(left == left, left, -np.inf), np.where(right == right, right, np.inf)
    wrong = (left > right) | (left == np.inf) | (right == -np.inf)
    both.refuse(wrong[:, None], ["left"], "must be below infinity, and at most its right end")
    return Table({0: left}, "vector", upper=right)


def _named_columns(data: Any) -> tuple[dict[Any, Any], str]:
    is_pandas = hasattr(data, "iloc")
    if hasattr(data, "columns") and not isinstance(data, Mapping):
        if len(set(data.columns)) < len(data.columns):
            raise ValueError(f"the columns' names must differ, got {list(data.columns)}")
        return {name: data[name] for name in data.columns}, "DataFrame" if is_pandas else "dict"
    if is_pandas:
        return {0 if data.name is None else data.name: data}, "Series"
    if isinstance(data, Mapping):
        return dict(data), "dict"
    array = _as_array(data)
    if array.ndim not in (1, 2):
        raise ValueError(
            "data must be a vector, a matrix with a row for each item, or a DataFrame, got "
            f"{type(data).__name__} of shape {array.shape}"
        )
    return ({0: array}, "vector") if array.ndim == 1 else (dict(enumerate(array.T)), "matrix")


def read(data: Any) -> Table:
    if isinstance(data, Censored):
        table = _censored(data)
    else:
        given, form = _named_columns(data)
        declared = {
            name: x for name, x in given.items() if hasattr(getattr(x, "cat", 0), "categories")
        }
        categories = {name: x.cat.categories.tolist() for name, x in declared.items()}
        table = Table({name: _column(name, x) for name, x in given.items()}, form, categories)
        for name in filter(table.is_numeric, table.columns):
            table.refuse(
                np.isinf(table.columns[name])[:, None], [name], "must be finite or missing"
            )
    lengths = {len(column) for column in table.columns.values()}
    if len(lengths) != 1:
        raise ValueError(
            f"data must have columns, all of one length, got lengths {sorted(lengths)}"
        )
    if not len(table):
        raise ValueError("data has no rows")
    return table


def read_like(x: Any, fitted: Table) -> Table:
    """New rows, with the fitted table's columns: by name if they have names, or else in order."""
    names = list(fitted.columns)
    if hasattr(x, "iloc") and x.ndim == 1 and len(names) > 1:
        x = {name: [value] for name, value in x.items()}  # One row of a DataFrame.
    elif not (isinstance(x, Censored | Mapping) or hasattr(x, "columns") or hasattr(x, "iloc")):
        x = _as_array(x)
        x = x.reshape(1, -1) if x.ndim == 0 or (x.ndim == 1 and len(names) > 1) else x
    table = read(x)
    if {table.form, fitted.form} <= {"DataFrame", "dict"}:
        if absent := [name for name in names if name not in table.columns]:
            raise ValueError(f"x lacks the columns {absent}; fill one with NaN to integrate it out")
        return replace(table, columns={name: table.columns[name] for name in names})
    if len(table.columns) != len(names):
        raise ValueError(f"x must have {len(names)} columns, got {len(table.columns)}")
    return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
