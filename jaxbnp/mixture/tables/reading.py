"""From whatever a user has to a `Table`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp.mixture.tables.clocks import Clock, as_number, kind_of_time
from jaxbnp.mixture.tables.table import Censored, Table, is_number
from jaxbnp.mixture.tables.types import is_missing, type_of

NAMED = "DataFrame", "dict", "records"


def wrapped(data: Any) -> Any:
    """As Narwhals sees it, if it is a table or a column of a library that Narwhals knows."""
    try:
        return nw.from_native(data, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"the columns' names must differ. {error}") from None


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, nw.Series):
        is_plain = values.dtype.is_numeric() and values.dtype != nw.Decimal
        return values.to_numpy() if is_plain else np.fromiter(values.to_list(), object)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    # NumPy would turn the numbers of a list into strings, if it holds any.
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


def _declared(given: Any) -> list[Any] | None:
    """A categorical's levels. Polars pools those of all its columns, unless they are an Enum."""
    if not isinstance(given, nw.Series):
        return given.categories.tolist() if hasattr(given, "categories") else None
    if given.dtype == nw.Categorical and given.implementation.is_polars():
        return []
    is_declared = given.dtype in (nw.Categorical, nw.Enum)
    return given.cat.get_categories().to_list() if is_declared else None


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    return None if is_missing(cell) else cell.item() if isinstance(cell, np.bool_) else cell


def _column(name: Hashable, given: Any) -> tuple[np.ndarray, Clock | None]:
    values, is_declared = _as_array(given), _declared(given) is not None
    if values.ndim != 1:
        raise ValueError(f"column {name!r} must be one-dimensional, got shape {values.shape}")
    if values.dtype.kind == "V" and values.dtype.name != "bfloat16":
        raise TypeError(f"column {name!r} has dtype {values.dtype}; convert it to real numbers")
    if values.dtype.kind in "iufV" and not is_declared:
        return values.astype(float), None
    cells = np.fromiter(
        map(_plain, values if values.dtype.kind in "mM" else values.tolist()), object
    )
    seen = [x for x in cells if x is not None]
    examples = {type(x): x for x in seen}.values()
    for x in examples:
        if np.ndim(x):
            raise ValueError("data must have the same number of cells in every row")
        if isinstance(x, complex | np.complexfloating) or not isinstance(x, Hashable):
            raise TypeError(f"column {name!r} holds {x!r}; convert it to real numbers or text")
    if is_declared:
        return cells, None
    if all(is_number(x) and not isinstance(x, bool) for x in examples):
        return cells.astype(float), None
    if not all(map(kind_of_time, examples)) or len(set(map(kind_of_time, seen))) > 1:
        return cells, None
    numbers = [np.nan if x is None else as_number(x) for x in cells]
    return np.array(numbers, float), Clock(seen[0])


def _censored(data: Censored) -> Table:
    ends = {name: _column(name, wrapped(getattr(data, name))) for name in ("left", "right")}
    both = Table({name: column for name, (column, _) in ends.items()}, "dict")
    if len(both.columns["left"]) != len(both.columns["right"]):
        raise ValueError("left and right must have the same length")
    if any(clock for _, clock in ends.values()):
        raise TypeError("censored times must be numbers, such as days since a start")
    left, right = both.numbers(["left", "right"]).T
    left, right = np.where(left == left, left, -np.inf), np.where(right == right, right, np.inf)
    wrong = (left > right) | (left == np.inf) | (right == -np.inf)
    both.refuse(wrong[:, None], ["left"], "must be below infinity, and at most its right end")
    return Table({0: left}, "vector", upper=right)


def _are_records(data: Any) -> bool:
    return (
        isinstance(data, list | tuple) and bool(data) and all(isinstance(x, Mapping) for x in data)
    )


def named_columns(data: Any) -> tuple[dict[Any, Any], str]:
    if isinstance(data, nw.LazyFrame) or hasattr(data, "toarray"):
        remedy = "toarray" if hasattr(data, "toarray") else "collect"
        raise TypeError(f"data must not be sparse or lazy; call their {remedy}()")
    if isinstance(data, nw.DataFrame):
        return {name: data.get_column(name) for name in data.columns}, "DataFrame"
    if isinstance(data, nw.Series):
        return {0 if data.name in (None, "") else data.name: data}, "Series"
    if isinstance(data, Mapping):
        return {name: wrapped(column) for name, column in data.items()}, "dict"
    if _are_records(data):
        names = dict.fromkeys(name for row in data for name in row)
        return {name: [row.get(name) for row in data] for name in names}, "records"
    if hasattr(data, "columns"):
        return {name: data[name] for name in data.columns}, "dict"
    array = _as_array(data)
    if array.ndim not in (1, 2):
        raise ValueError(
            "data must be a vector, a matrix with a row for each item, or a DataFrame, got "
            f"{type(data).__name__} of shape {array.shape}"
        )
    if array.ndim == 2:
        return dict(enumerate(array.T)), "matrix"
    return {0: array if _declared(data) is None else data}, "vector"


def read(data: Any) -> Table:
    if isinstance(data, Censored):
        table = _censored(data)
    else:
        given, form = named_columns(data := wrapped(data))
        found = {name: _column(name, x) for name, x in given.items()}
        table = Table(
            {name: column for name, (column, _) in found.items()},
            form,
            {name: levels for name, x in given.items() if (levels := _declared(x)) is not None},
            clocks={name: clock for name, (_, clock) in found.items() if clock},
            library=data.implementation.value if form in ("DataFrame", "Series") else None,
            types={name: kind for name, x in given.items() if (kind := type_of(x))},
        )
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


def as_rows(x: Any, width: int) -> Any:
    """One row may come alone."""
    if hasattr(x, "iloc") and x.ndim == 1 and width > 1:
        return [dict(x.items())]
    if isinstance(x, Mapping):
        return x if any(np.ndim(cell) for cell in x.values()) else [x]
    is_table = isinstance(x, Censored) or wrapped(x) is not x or _are_records(x)
    if is_table or any(hasattr(x, name) for name in ("columns", "categories", "toarray")):
        return x
    x = _as_array(x)
    return x.reshape(1, -1) if x.ndim == 0 or (x.ndim == 1 and width > 1) else x


def read_like(x: Any, fitted: Table, unused: Any = ()) -> Table:
    return with_sources(x, fitted, unused)[0]


def with_sources(x: Any, fitted: Table, unused: Any) -> tuple[Table, dict, list[Hashable]]:
    """New rows, with the fitted table's columns: by name if they have names, or else in order.

    Then come those columns as they were given, and the names of any others.
    """
    names = list(fitted.columns)
    # An array may leave out the groups' column, so beside one other column a vector is that one.
    table = read(x := as_rows(x, len(fitted.measured)))
    sources = list(table.columns)
    if table.form in NAMED and fitted.form in NAMED:
        if absent := [name for name in names if name not in table.columns and name not in unused]:
            raise ValueError(
                f"x lacks the columns {absent}; fill one with NaN to integrate it out. For one "
                "column's density, use given().density(column, points)"
            )
        sources = names
    elif len(sources) == len(fitted.measured) < len(names):
        sources.insert(names.index(fitted.group_column), None)
    whole = matched(table, fitted, sources)
    found = {} if table.upper is not None else named_columns(wrapped(x))[0]
    given = {name: found[own] for name, own in zip(names, sources, strict=True) if own in found}
    return whole, given, [name for name in found if name not in sources]


def matched(table: Table, fitted: Table, sources: list[Hashable]) -> Table:
    """With each fitted column taken from its source, and missing if there is none."""
    names, columns = list(fitted.columns), {}
    if len(sources) != len(names):
        raise ValueError(f"x must have {len(names)} columns, got {len(sources)}")
    for name, source in zip(names, sources, strict=True):
        columns[name] = table.columns.get(source, np.full(len(table), np.nan))
        if clock := table.clocks.get(source):
            if name in fitted.categories:
                columns[name] = np.fromiter(clock.cells(columns[name], columns[name]), object)
            elif clock.kind != (kind := getattr(fitted.clocks.get(name), "kind", "no times")):
                raise TypeError(f"column {name!r} holds {clock.kind}, but was fitted with {kind}")
        elif name in fitted.clocks and table.form in NAMED:
            # An array cannot hold times beside numbers, so there they stand as days.
            cells, rule = columns[name], f"must hold {fitted.clocks[name].kind}, as when fitted"
            is_seen = np.array([not is_missing(cell) for cell in cells])
            table.refuse(is_seen[:, None], [name], rule, TypeError)
    types = {x: table.types[y] for x, y in zip(names, sources, strict=True) if y in table.types}
    return replace(table, columns=columns, clocks=fitted.clocks, types=types)
