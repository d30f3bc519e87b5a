"""A bootstrap's rows and labels, checked."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbnp._support.checks import as_real, is_traced
from jaxbnp.tables import series
from jaxbnp.tables.codebook import distinct_labels
from jaxbnp.tables.reading import are_records, split


def _is_a_branch(x: Any) -> bool:
    """A list is an array, as it is to NumPy, and so is a tuple of numbers."""
    if isinstance(x, list | tuple) and not hasattr(x, "_fields"):
        return isinstance(x, tuple) and not all(map(np.isscalar, x))
    return True


def _as_numbers(name: str, given: Any) -> Any:
    if is_traced(given):
        return jnp.asarray(given)
    if (
        series.is_column(given)
        and getattr(given, "ndim", 1) == 1
        and not isinstance(given, list | tuple | jax.Array)
    ):
        cells = series.as_series(name, given)
        if (absent := np.flatnonzero(series.missing(cells))).size:
            raise ValueError(f"row {absent[0]} of {name} is missing; drop or fill such rows")
        given = series.in_numpy(cells)
        given = series.labels_of(cells) if given is None else given
    elif isinstance(given, list | tuple) and None in (x for x in given if np.ndim(x) == 0):
        given = np.array(given, float)
    values = np.asarray(as_real(name, given, booleans=True))
    for place in np.argwhere(~np.isfinite(values))[:1] if values.ndim else ():
        found = "is missing" if np.isnan(cell := values[tuple(place)]) else f"holds {cell}"
        raise ValueError(f"row {place[0]} of {name} {found}; drop or fill such rows")
    return values


def read_rows(data: Any, name: str = "data") -> Any:
    """A pytree of arrays of one length, in NumPy unless they are traced. A table gives a dict."""
    if (
        hasattr(data, "columns")
        or are_records(data)
        or getattr(getattr(data, "dtype", None), "names", None)
    ):
        data = split(data)[0]

    def read(path: Any, leaf: Any) -> Any:
        return _as_numbers(name + jax.tree_util.keystr(path), leaf)

    data = dict(data) if isinstance(data, Mapping) else data
    rows = jax.tree.map_with_path(read, data, is_leaf=lambda x: not _is_a_branch(x))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(rows)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(np.shape, rows)
        raise ValueError(
            f"{name} must have one or more rows, and as many in each array, got shapes {shapes}"
        )
    return rows


def length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def read_labels(name: str, labels: Any, n: int) -> tuple[Any, int]:
    """Each row's code from 0, and a bound on the codes."""
    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise TypeError(
            f"{name} must have a label for each row, such as a table's column, got {labels!r}"
        )
    if len(labels) != n or getattr(labels, "ndim", 1) != 1:
        raise ValueError(
            f"{name} must have one label for each of the {n} rows, got shape {np.shape(labels)}"
        )
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1].astype(jnp.int32), n
    codes, _, distinct = distinct_labels(name, series.as_series(name, labels))
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(f"row {row} of {name} is missing; drop or fill such rows")
    return codes.astype(np.int32), len(distinct)
