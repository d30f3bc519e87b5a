"""Reading which group each row is in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.tables.clocks import as_number
from jaxbnp.mixture.tables.misreading import folded
from jaxbnp.mixture.tables.reading import NAMED, named_columns, read, wrapped
from jaxbnp.mixture.tables.table import Table, is_number
from jaxbnp.mixture.tables.types import cells_of, is_missing


def _labels(name: str, given: Any, n: int) -> list[Any]:
    """Each as it came, so that long ids stay apart."""
    given = list(given) if isinstance(given, range) else wrapped(given)
    is_vector = hasattr(given, "__len__") and not isinstance(given, str | bytes | dict | set)
    if not is_vector or len(getattr(given, "shape", [n])) != 1 or len(given) != n:
        shape = getattr(given, "shape", (len(given),)) if is_vector else repr(given)
        raise ValueError(f"{name} must have a label for each of the {n} rows, got {shape}")
    labels = cells_of(given)
    for label in (x for x in labels if not isinstance(x, Hashable)):
        raise TypeError(f"{name} must hold text or numbers, got {label!r}")
    return [x.item() if isinstance(x, np.generic) else x for x in labels]


def numbered(groups: Any, n: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's group from 0, and the groups' labels in order of appearance."""
    labels = _labels("groups", groups, n)
    if None in labels:
        raise ValueError(
            f"row {labels.index(None)} has no group; drop it, or give it a label of its own"
        )
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(x, len(codes)) for x in labels], np.int32), list(codes)


def _with_its_column(table: Table, series: Any) -> tuple[Table, Any]:
    """A named column of labels beside a named table counts as one of its columns."""
    if not isinstance(series, nw.Series) or series.name in (None, "") or table.form not in NAMED:
        return table, None
    own, name = read(series.to_native()), series.name
    if name in table.columns:
        is_the_same = np.array_equal(own.columns[name], table.columns[name])
        return table, name if is_the_same and len(table.columns) > 1 else None
    fields = "columns", "categories", "clocks", "types"
    return replace(table, **{x: getattr(table, x) | getattr(own, x) for x in fields}), name


def with_groups(table: Table, data: Any, groups: Any) -> Table:
    """`groups` is a column's name, or a label for each row."""
    if groups is None:
        return table
    is_a_name = isinstance(groups, Hashable) and groups in table.columns and table.upper is None
    if is_a_name and len(table.columns) == 1:
        raise ValueError(f"the data have no column but the groups' own, {groups!r}")
    if not is_a_name and (isinstance(groups, str) or not hasattr(groups, "__len__")):
        raise ValueError(f"there is no column {groups!r}; the columns are {list(table.columns)}")
    are_names = isinstance(groups, list) and len(groups) < len(table)
    if are_names and groups and all(isinstance(x, str) and x in table.columns for x in groups):
        raise ValueError(f"groups must be one column; join {groups} into one label for each row")
    column = named_columns(wrapped(data))[0][groups] if is_a_name else groups
    codes, names = numbered(column, len(table))
    table, name = (table, groups) if is_a_name else _with_its_column(table, wrapped(groups))
    first = {folded(x): x for x in reversed(names)}
    for label in [x for x in names if x != first[folded(x)]][:1]:
        alike = first[folded(label)]
        warn(f"the groups {alike!r} and {label!r} differ only in case, spaces or encoding")
    return replace(table, groups=codes, group_names=names, group_column=name)


def _for_each_row(fitted: Table, given: Any, n: int) -> list[Any]:
    is_one = isinstance(given, tuple) and given in fitted.group_names
    if (
        is_one
        or isinstance(given, str | bytes)
        or not hasattr(given, "__len__")
        or getattr(given, "ndim", 1) == 0
    ):
        return [None if is_missing(given) else getattr(given, "item", lambda: given)()] * n
    return _labels("group", given, n)


def group_cells(fitted: Table, group: Any, n: int) -> np.ndarray:
    """For the groups' column of new rows."""
    labels, name = _for_each_row(fitted, group, n), fitted.group_column
    if name in fitted.clocks:
        labels = [x and as_number(x) for x in labels]
    are_numbers = fitted.is_numeric(name) and all(x is None or is_number(x) for x in labels)
    return np.array(labels, float) if are_numbers else np.fromiter(labels, object)


def groups_of_new_rows(table: Table, fitted: Table, group: Any, column: Any = None) -> Table:
    """With the rows' groups, from `group` or else from their own column.

    Groups that were not seen come after the fitted ones. Rows with no label share the first such.
    """
    if fitted.groups is None:
        if group is not None:
            raise ValueError("this fit has no groups, so group must be left out")
        return table
    if isinstance(group, str) and group in fitted.columns and group not in fitted.group_names:
        raise ValueError(
            f"group takes labels such as {fitted.group_names[0]!r}, but {group!r} is a column; "
            "leave group out, and the rows' own column of groups is read"
        )
    labels = _for_each_row(fitted, column if group is None else group, len(table))
    codes = {label: code for code, label in enumerate([*fitted.group_names, None])}
    if unseen := [x for x in dict.fromkeys(labels) if x not in codes]:
        alike = {folded(str(x)): x for x in fitted.group_names}
        for label in [x for x in unseen if folded(str(x)) in alike][:1]:
            warn(f"{label!r} counts as a new group, and not as {alike[folded(str(label))]!r}")
    found = [codes.setdefault(x, len(codes)) for x in labels]
    return replace(table, groups=np.array(found, np.int32))
