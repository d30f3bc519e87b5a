"""A column as its own library holds it: a Narwhals series, or else a NumPy vector."""

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow

from jaxbnp._support.checks import is_missing

Series = Any
_NAME = "cells"
_NOT_IN_NUMPY = nw.Decimal, nw.Int128, nw.UInt128


def wrapped(data: Any) -> Any:
    """As Narwhals sees it, if it is a table or a column of a library that Narwhals knows."""
    if (pa := get_pyarrow()) and isinstance(data, pa.RecordBatch | pa.Array):
        data = pa.chunked_array([data]) if isinstance(data, pa.Array) else pa.table(data)
    if (pd := get_pandas()) and isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    try:
        return nw.from_native(data, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"the columns' names must differ. {error}") from None


def library_of(series: Series) -> Any:
    """Its name, or None for NumPy."""
    return series.implementation.value if isinstance(series, nw.Series) else None


def native(series: Series) -> Any:
    return series.to_native() if library_of(series) else series


def in_arrow(series: Series) -> Any:
    """Its chunked array, if Arrow holds its cells."""
    if library_of(series) == "pandas" and hasattr(native(series).dtype, "pyarrow_dtype"):
        return native(series).array.__arrow_array__()
    return native(series) if library_of(series) == "pyarrow" else None


def from_arrow(library: str | None, array: Any) -> Series:
    return wrapped(get_pandas().arrays.ArrowExtensionArray(array) if library == "pandas" else array)


def is_column(cells: Any) -> bool:
    """And not one cell."""
    is_text = isinstance(cells, str | bytes)
    return hasattr(cells, "__len__") and not is_text and getattr(cells, "ndim", 1) > 0


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    # NumPy would turn the numbers of a list into strings, if it holds any.
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


def tightened(cells: np.ndarray) -> np.ndarray:
    """Objects in NumPy's own type, if they are numbers, booleans or times that it holds exactly."""
    kinds = set(map(type, cells)) if cells.dtype == object and len(cells) else {str}
    alike = (bool, np.bool_), (int, float, np.integer, np.floating), np.datetime64, np.timedelta64
    if not any(all(issubclass(kind, own) for kind in kinds) for own in alike):
        return cells
    array = np.array(cells.tolist())
    may_round = array.dtype.kind == "f" and np.any(abs(array) >= np.float64(2**53))
    is_mixed = array.dtype != bool and bool in kinds
    return cells if is_mixed or (may_round and kinds != {float}) else array


def as_series(name: Hashable, values: Any) -> Series:
    """A copy, which a later change to the user's table cannot reach."""
    if not library_of(values := wrapped(values)):
        is_listed = isinstance(values, list | tuple | range)
        cells = np.fromiter(values, object, len(values)) if is_listed else as_array(values).copy()
        if cells.ndim != 1:
            raise ValueError(f"column {name!r} must be one-dimensional, got shape {cells.shape}")
        if is_listed and any(hasattr(kind, "as_py") for kind in set(map(type, cells))):  # Arrow's.
            cells = np.fromiter((x.as_py() if hasattr(x, "as_py") else x for x in cells), object)
        return tightened(cells)
    if values.dtype.is_nested():
        raise TypeError(f"column {name!r} holds a {values.dtype} in each cell; unnest it")
    kind = None if (array := in_arrow(values)) is None else array.type
    if extension := getattr(getattr(kind, "value_type", kind), "extension_name", None):
        raise TypeError(f"column {name!r} has Arrow's extension type {extension}; make it text")
    if str(kind) == "string_view":
        values = from_arrow(library_of(values), array.cast("large_string"))  # It cannot be indexed.
    if library_of(values) == "pandas":
        values = wrapped(native(values).reset_index(drop=True))
    return values.alias(_NAME)


def _holds_objects(series: Series) -> bool:
    return not library_of(series) or series.dtype in (nw.Object, nw.Unknown)


def missing(series: Series) -> np.ndarray:
    if library_of(series):
        is_null = series.is_null().to_numpy()
        is_float = series.dtype.is_float() and (library_of(series) != "pandas" or in_arrow(series))
        return is_null | np.isnan(series.cast(nw.Float64).to_numpy()) if is_float else is_null
    if series.dtype == object:
        return np.fromiter(map(is_missing, series), bool, len(series))
    return series != series


def in_numpy(series: Series) -> np.ndarray | None:
    """Of cells that are not missing, if they are numbers or times that NumPy has a type for."""
    if library_of(series):
        kind = series.dtype
        is_time = kind in (nw.Date, nw.Datetime, nw.Duration)
        if not (is_time or (kind.is_numeric() and kind not in _NOT_IN_NUMPY)):
            return None
        series = series.to_numpy()
    return series if series.dtype.kind in "iufmM" or series.dtype.name == "bfloat16" else None


def labels_of(series: Series) -> list[Any]:
    """Cells that are not missing, as Python's values. A nanosecond stays in a type that has it."""
    array = in_numpy(series) if library_of(series) != "pandas" else None
    if array is not None and array.dtype.kind in "mM":
        if np.any(array != (coarse := array.astype(f"{array.dtype.kind}8[us]"))):
            return list(array)
        if not library_of(series):
            return (array if array.dtype == "M8[D]" else coarse).tolist()
    return series.to_list() if library_of(series) else series.tolist()


def factorized(series: Series) -> tuple[np.ndarray, Series]:
    """Each cell's place among the distinct ones, or -1; and those, in order of appearance."""
    rows = np.flatnonzero(~missing(series))
    seen, codes = series[rows], np.full(len(series), -1)
    if isinstance(seen, np.ndarray) and seen.dtype != object:
        _, first, which = np.unique(seen, return_index=True, return_inverse=True)
        firsts = first[which]
    elif _holds_objects(seen) or not rows.size:
        known: dict[Any, int] = {}
        firsts = np.array([known.setdefault(x, i) for i, x in enumerate(labels_of(seen))], np.intp)
    else:
        frame = seen.to_frame().with_row_index("row")
        firsts = frame.select(nw.col("row").min().over(_NAME))["row"].to_numpy().astype(int)
    is_first = firsts == np.arange(len(firsts))
    codes[rows] = (np.cumsum(is_first) - 1)[firsts]
    return codes, seen[np.flatnonzero(is_first)]


def declared_levels(series: Series) -> list[Any] | None:
    """Those of a categorical. Polars pools those of all its columns, unless they are an Enum."""
    if not library_of(series) or series.dtype not in (nw.Categorical, nw.Enum):
        return None
    if (array := in_arrow(series)) is not None:
        return labels_of(wrapped(array.combine_chunks().dictionary.drop_null().unique()))
    is_pooled = library_of(series) == "polars" and series.dtype == nw.Categorical
    return [] if is_pooled else series.cat.get_categories().to_list()


def taken(series: Series, places: np.ndarray) -> Series:
    """With a missing cell for each -1."""
    if not (is_blank := places < 0).any():
        return series[places]
    if not (library := library_of(series)):
        has_blanks = series.dtype.kind in "fmM"
        cells = np.full(len(places), None, series.dtype if has_blanks else object)
        cells[~is_blank] = series[places[~is_blank]]
        return cells
    own = native(series)
    if library == "pandas":
        return wrapped(own.array.take(places, allow_fill=True)).alias(_NAME)
    listed = np.ma.masked_less(places, 0).tolist()
    index = native(nw.new_series(_NAME, listed, nw.Int64, backend=library))
    return wrapped(own.take(index) if library == "pyarrow" else own.gather(index)).alias(_NAME)


def concatenated(first: Series, second: Series) -> Series:
    if not library_of(first):
        return np.concatenate([first, second])
    return nw.concat([own.alias(_NAME).to_frame() for own in (first, second)])[_NAME]
