"""From whatever a user has to a `Table`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp._support.checks import is_missing
from jaxbnp.tables.codebook import Codebook, encoded
from jaxbnp.tables.series import Series, as_array, as_series, library_of, wrapped
from jaxbnp.tables.table import Table, listed


@dataclass(frozen=True, eq=False)
class Censored:
    """A column of values that are each known to lie between two ends.

    Equal ends are an exact value. An end that is missing or infinite is open. It may be the whole
    data, or one column of a dict.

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


def plain_codebook() -> Codebook:
    """For floats that are given back as they are."""
    return Codebook(np.zeros(0), np.zeros(0))


def _ends(data: Censored) -> tuple[np.ndarray, np.ndarray]:
    both = read({"left": data.left, "right": data.right}, lambda _: "numbers", are_ends=True)
    if any(map(both.clock, both.columns)):
        raise TypeError("censored times must be numbers, such as days since a start")
    left, right = both.numbers(["left", "right"]).T
    left, right = np.where(left == left, left, -np.inf), np.where(right == right, right, np.inf)
    wrong = (left > right) | (left == np.inf) | (right == -np.inf)
    both.refuse(wrong[:, None], ["left"], "must be below infinity, and at most its right end")
    return left, right


def apart_from_censoring(data: Any, name: Hashable = 0) -> tuple[Any, Any]:
    """With only the exact values of any censored column; and its name and ends, or None."""
    columns = {name: data} if isinstance(data, Censored) else data
    pairs = columns.items() if isinstance(columns, Mapping) else ()
    if not (names := [own for own, cells in pairs if isinstance(cells, Censored)]):
        return data, None
    if len(names) > 1:
        raise ValueError(f"only one column may be censored, got {listed(names)}")
    left, right = _ends(columns[names[0]])
    return {**columns, names[0]: np.where(left == right, left, np.nan)}, (names[0], left, right)


def as_record(row: Any) -> Any:
    """A mapping, if the row has names."""
    return row._asdict() if hasattr(type(row), "_asdict") else row


def _as_member(row: Any) -> Any:
    """Within a list, a pandas Series is a row, and any text in its index names its cells."""
    is_named = hasattr(row, "iloc") and row.ndim == 1 and any(isinstance(x, str) for x in row.index)
    return dict(row.items()) if is_named else as_record(row)


def are_records(data: Any) -> bool:
    return (
        isinstance(data, list | tuple) and bool(data) and isinstance(_as_member(data[0]), Mapping)
    )


def _given_columns(data: Any) -> tuple[Any, str]:
    """Pairs of a name and its cells; and the form."""
    if isinstance(data, nw.LazyFrame) or hasattr(data, "toarray"):
        remedy = "toarray" if hasattr(data, "toarray") else "collect"
        raise TypeError(f"data must not be sparse or lazy; call their {remedy}()")
    if isinstance(data, nw.DataFrame):
        is_pandas = data.implementation.is_pandas()
        pairs = (
            data.to_native().items() if is_pandas else ((x.name, x) for x in data.iter_columns())
        )
        return pairs, "DataFrame"
    if isinstance(data, nw.Series):
        return [(0 if data.name in (None, "") else data.name, data)], "Series"
    if isinstance(data, Mapping):
        return data.items(), "dict"
    if are_records(data):
        rows = list(map(_as_member, data))
        if not all(isinstance(row, Mapping) for row in rows):
            raise TypeError("data must have names in every row, or in none")
        names = dict.fromkeys(name for row in rows for name in row)
        form = "named tuples" if isinstance(data[0], tuple) else "records"
        return ((name, [row.get(name) for row in rows]) for name in names), form
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return ((name, np.atleast_1d(data[name])) for name in fields), "dict"
    if hasattr(data, "columns"):
        return ((name, data[name]) for name in data.columns), "dict"
    array = as_array(data)
    if array.ndim not in (1, 2):
        raise ValueError(
            "data must be a vector, a matrix with a row for each item, or a DataFrame, got "
            f"{type(data).__name__} of shape {array.shape}"
        )
    return (enumerate(array.T), "matrix") if array.ndim == 2 else ([(0, array)], "vector")


def as_name(name: Any) -> Any:
    """One NaN for all, since a dict finds a NaN only by its identity."""
    return np.nan if name is not None and is_missing(name) else name


def split(data: Any) -> tuple[dict[Hashable, Series], str]:
    """The columns by name, and the form in which they came."""
    pairs, form = _given_columns(wrapped(data))
    columns = {as_name(name): as_series(name, cells) for name, cells in pairs}
    if len(lengths := set(map(len, columns.values()))) != 1:
        raise ValueError(
            f"data must have columns, all of one length, got lengths {sorted(lengths)}"
        )
    if lengths == {0}:
        raise ValueError("data has no rows")
    return columns, form


def check_finite(table: Table) -> None:
    for name in (name for name, own in table.codebooks.items() if own.labels is None):
        table.refuse(np.isinf(table.columns[name])[:, None], [name], "must be finite or missing")


def read(
    data: Any, reading: Callable[[Hashable], Any] = lambda _: "any", are_ends: bool = False
) -> Table:
    """`reading` says how each column is to be `encoded`."""
    exact, ends = apart_from_censoring(data)
    given, form = split(exact)
    found = {name: encoded(name, cells, reading(name)) for name, cells in given.items()}
    keys = {name: own for name, (own, _) in found.items()}
    codebooks = {name: own for name, (_, own) in found.items()}
    library = library_of(next(iter(given.values()))) if form in ("DataFrame", "Series") else None
    table = Table(keys, codebooks, form, library)
    if not are_ends:
        check_finite(table)
    if ends is None:
        return table
    codebooks[ends[0]] = plain_codebook()
    return replace(table, form="vector" if isinstance(data, Censored) else form).with_column(*ends)
