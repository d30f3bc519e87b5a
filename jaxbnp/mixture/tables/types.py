"""A column's type in plain words, and making a column of that type again."""

import re
from collections.abc import Hashable
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

_SETTINGS = "time_unit", "time_zone", "categories", "precision", "scale"


class ColumnType(NamedTuple):
    name: str
    """As NumPy or pandas writes it, or else as Narwhals does."""
    settings: dict[str, Any]

    @property
    def whole_range(self) -> Any:
        """The least and greatest value, if it holds whole numbers."""
        found = re.match(r"u?int(8|16|32|64)", self.name.lower())
        return found and (np.iinfo(found[0]).min, np.iinfo(found[0]).max)


def type_of(given: Any) -> ColumnType | None:
    if isinstance(given, nw.Series) and not given.implementation.is_pandas():
        own = {name: getattr(given.dtype, name) for name in _SETTINGS if hasattr(given.dtype, name)}
        return ColumnType(type(given.dtype).__name__, own)
    dtype: Any = getattr(
        given.to_native() if isinstance(given, nw.Series) else given, "dtype", None
    )
    if hasattr(dtype, "ordered"):
        own = {"categories": dtype.categories.tolist(), "ordered": bool(dtype.ordered)}
        return ColumnType("category", own)
    if dtype is not None and (isinstance(given, nw.Series) or dtype.kind not in "OSU"):
        return ColumnType(str(dtype), {})
    kinds = set(map(type, given)) - {type(None)}
    is_whole = kinds and all(issubclass(kind, Integral) and kind is not bool for kind in kinds)
    return ColumnType("int64", {}) if is_whole else None


def is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # It is pandas's NA.
        return True
    except ValueError:  # It is an array.
        return False


def cells_of(column: Any) -> list[Any]:
    """Each as it is, and None for a missing one."""
    if isinstance(column, np.ndarray | list | tuple) and not np.ma.isMaskedArray(column):
        cells = list(column) if getattr(column, "dtype", np.dtype(object)).kind in "OmM" else None
        return [None if is_missing(x) else x for x in cells or np.asarray(column).tolist()]
    return cells_of(column.to_list() if hasattr(column, "to_list") else column.tolist())


def _made(library: Any, name: Hashable, cells: list[Any], kind: ColumnType | None) -> Any:
    if library == "pandas":
        import pandas

        dtype = kind and (pandas.CategoricalDtype(**kind.settings) if kind.settings else kind.name)
        return pandas.Series(cells, dtype=dtype)
    if library:
        dtype = kind and getattr(nw.dtypes, kind.name)(**kind.settings)
        return nw.new_series(str(name), cells, dtype, backend=library)
    if kind:
        return np.array(cells, kind.name.lower() if kind.whole_range else kind.name)
    are_floats = all(isinstance(x, int | float) and not isinstance(x, bool) for x in cells)
    return np.array(cells, float) if are_floats else np.fromiter(cells, object)


def column_of(library: Any, name: Hashable, cells: list[Any], *kinds: Any, kept: Any = ()) -> Any:
    """In the first of these types that loses no cell, and changes none at the places `kept`."""
    for kind in filter(None, kinds):
        if kind.name == "category" and not {*kind.settings["categories"], None}.issuperset(cells):
            continue
        with suppress(Exception):  # Each library refuses a cell with errors of its own.
            column = _made(library, name, cells, kind)
            found = np.array(cells_of(column), object)
            is_whole = all((x is None) == (y is None) for x, y in zip(found, cells, strict=True))
            if is_whole and all(found[place] == cells[place] for place in kept):
                return column
    return _made(library, name, cells, None)
