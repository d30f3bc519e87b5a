"""Reading which group each row is in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.tables.codebook import Codebook, distinct_labels, encoded, in_the_first_type
from jaxbnp.tables.labels import folded, places_among, sort_of
from jaxbnp.tables.misreading import refuse_misread_groups
from jaxbnp.tables.series import Series, as_series, is_column, library_of, taken, wrapped
from jaxbnp.tables.table import Table


def _label_for_each_row(name: str, given: Any, n: int) -> Series:
    is_vector = hasattr(given, "__len__") and not isinstance(given, str | bytes | dict | set)
    if not is_vector or len(getattr(given, "shape", [n])) != 1 or len(given) != n:
        shape = getattr(given, "shape", (len(given),)) if is_vector else repr(given)
        raise ValueError(f"{name} must have a label for each of the {n} rows, got {shape}")
    return as_series(name, given)


def _labels(groups: Any, n: int) -> tuple[np.ndarray, Codebook]:
    return encoded("groups", _label_for_each_row("groups", groups, n), "labels")


def _numbered(keys: np.ndarray, codebook: Codebook) -> tuple[np.ndarray, list[Any]]:
    for row in np.flatnonzero(np.isnan(keys))[:1]:
        raise ValueError(f"row {row} has no group; drop it, or give it a label of its own")
    codes, _, distinct = distinct_labels("groups", keys)
    return codes.astype(np.int32), codebook.shown(distinct)


def numbered(groups: Any, n: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's group from 0, and the groups' labels in order of appearance."""
    return _numbered(*_labels(groups, n))


def is_named(groups: Any, name: Hashable) -> bool:
    """Whether `groups` is this column's name."""
    return isinstance(groups, str | int | float | tuple | np.generic) and name in [groups]


def _as_numbers(name: Hashable, keys: np.ndarray, codebook: Codebook) -> tuple[np.ndarray, bool]:
    """Cells in a form that can be compared; and whether they are flags, which 0 and 1 are not."""
    cells, first = codebook.decoded(keys), codebook.shown(codebook.keys[:1])
    return encoded(name, cells, "numbers")[0], "booleans" in map(sort_of, first)


def _with_labels(table: Table, name: Hashable, keys: np.ndarray, codebook: Codebook) -> Table:
    """A named column of labels beside a named table counts as one of its columns."""
    if name in (None, "") or not table.has_names or table.form == "Series":
        return table
    if name in table.columns:
        own, is_flag = _as_numbers(name, table.columns[name], table.codebooks[name])
        given, gives_flags = _as_numbers(name, keys, codebook)
        if not np.array_equal(own, given) or is_flag != gives_flags or len(table.columns) == 1:
            return replace(table, groups_made_from=name)
    columns, codebooks = table.columns | {name: keys}, table.codebooks | {name: codebook}
    return replace(table, columns=columns, codebooks=codebooks, group_column=name)


def with_groups(table: Table, groups: Any, as_is: Any = ()) -> Table:
    """`groups` is a label for each row, or the name of a column that was read as labels."""
    if groups is None:
        return table
    if names := [x for x in table.columns if is_named(groups, x) and not table.is_censored(x)]:
        if len(table.columns) == 1:
            raise ValueError(f"the data have no column but the groups' own, {groups!r}")
        table = replace(table, group_column=(name := names[0]))
        keys, codebook = table.columns[name], table.codebooks[name]
    elif isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise ValueError(f"there is no column {groups!r}; the columns are {list(table.columns)}")
    else:
        are_names = isinstance(groups, list) and 0 < len(groups) < len(table)
        if are_names and all(isinstance(x, str) and x in table.columns for x in groups):
            raise ValueError(
                f"groups must be one column; join {groups} into one label for each row"
            )
        name = getattr(wrapped(groups), "name", None)
        keys, codebook = _labels(groups, len(table))
        table = _with_labels(table, name, keys, codebook) if not np.isnan(keys).any() else table
    codes, labels = _numbered(keys, codebook)
    if not (codebook.is_declared or as_is is True or name in as_is):
        refuse_misread_groups(labels)
    return replace(table, groups=codes, group_names=labels)


def _asked_labels(fitted: Table, given: Any, n: int) -> tuple[np.ndarray, list[Any]]:
    """From one label or one for each row: each row's place, or -1, among the distinct ones."""
    is_one = isinstance(given, tuple) and given in fitted.group_names
    if is_one or not is_column(given):
        one = given.reshape(1) if hasattr(given, "reshape") else [given]
        codes, _, labels = distinct_labels("group", as_series("group", one))
        return codes.repeat(n), labels
    codes, _, labels = distinct_labels("group", _label_for_each_row("group", given, n))
    return codes, labels


def group_cells(fitted: Table, group: Any, n: int) -> Series:
    """The groups' column of new rows."""
    codes, labels = _asked_labels(fitted, group, n)
    codebook = fitted.codebooks[fitted.group_column]
    places = places_among(codebook.labels or [], labels)
    if np.all(places >= 0):
        return taken(codebook.cells, np.append(places, -1)[codes])
    return taken(in_the_first_type(library_of(codebook.cells), [codebook.cells], labels), codes)


def _check_new_groups(fitted: Table, unseen: list[Any], is_argument: bool) -> None:
    sorts, alike = set(map(sort_of, fitted.group_names)), {folded(x): x for x in fitted.group_names}
    # A word or a number that is passed on purpose may stand for any new group.
    allowed = sorts | {"text", "numbers"} if is_argument else sorts
    for label in (x for x in unseen if sort_of(x) not in allowed):
        raise TypeError(
            f"the groups are {' and '.join(sorted(sorts))} such as {fitted.group_names[0]!r}, but "
            f"a row's is {label!r}; convert it, or pass each row's label as group"
        )
    for label in [x for x in unseen if folded(x) in alike][:1]:
        warn(f"{label!r} counts as a new group, and not as {alike[folded(label)]!r}")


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
    codes, labels = _asked_labels(fitted, column if group is None else group, len(table))
    places, count = places_among(fitted.group_names, labels), len(fitted.group_names)
    if (new := np.flatnonzero(places < 0)).size:
        _check_new_groups(fitted, [labels[place] for place in new], group is not None)
        places[new] = count + 1 + np.arange(len(new))
    return replace(table, groups=np.append(places, count)[codes].astype(np.int32))
