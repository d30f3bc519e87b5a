"""Columns of every library and type, each made from small whole numbers. A -1 is missing."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

MOMENT = 1_709_424_000 * 10**9  # 2024-03-03
WORDS = [f"w{i}" for i in range(300)]


def of(kind, cell):
    return lambda codes: pa.array([None if x < 0 else cell(x) for x in codes.tolist()], kind)


def ranked(codes):
    places = pa.array(codes % 3, pa.int8(), mask=codes < 0)
    return pa.DictionaryArray.from_arrays(places, ["lo", "mid", "hi", "unused"], ordered=True)


ARROW = {
    "float64": of(pa.float64(), lambda x: x / 7),
    "float32": of(pa.float32(), lambda x: x / 10),
    "int8": of(pa.int8(), lambda x: x % 128),
    "uint64": of(pa.uint64(), lambda x: 2**63 + x * 10**15 + 1),
    "ids": of(pa.int64(), lambda x: 2**60 + x % 4),
    "decimal": of(pa.decimal128(5, 2), lambda x: Decimal(x * 3) / 20),
    "flag": of(pa.bool_(), lambda x: x % 2 == 0),
    "text": of(pa.string(), lambda x: WORDS[x % 5]),
    "large text": of(pa.large_string(), lambda x: WORDS[x % 18]),
    "bytes": of(pa.binary(), lambda x: WORDS[x % 3].encode()),
    "ranked": ranked,
    "date": of(pa.date32(), lambda x: dt.date(2024, 3, 3) + dt.timedelta(x)),
    "last date": of(pa.date32(), lambda x: dt.date.max - dt.timedelta(x)),
    "last moment": of(pa.timestamp("us"), lambda x: dt.datetime.max - dt.timedelta(x)),
    "nanoseconds": of(pa.timestamp("ns"), lambda x: MOMENT + x * (10**13 + 1)),
    "near moments": of(pa.timestamp("ns"), lambda x: MOMENT + x % 3),
    "zoned": of(pa.timestamp("ns", "Europe/Paris"), lambda x: MOMENT + x * (10**14 + 1)),
    "seconds": of(pa.timestamp("s"), lambda x: MOMENT // 10**9 + 61 * x),
    "duration": of(pa.duration("ns"), lambda x: x * (10**12 + 1)),
    "time of day": of(pa.time64("us"), lambda x: dt.time(x % 24, x % 60)),
}
BACKENDS = {
    "pyarrow": lambda x: pa.chunked_array([x[:3], x[3:]]),
    "polars": lambda x: pl.Series(x),
    "pandas in Arrow": lambda x: pd.Series(pd.arrays.ArrowExtensionArray(x)),
    "pandas": lambda x: x.to_pandas(integer_object_nulls=True),
    "list": lambda x: x.to_pylist(),
    "NumPy": lambda x: x.to_numpy(zero_copy_only=False),
}


def masked(make):
    return lambda codes: pd.Series(make(codes)).mask(codes < 0)


def days(codes):
    return pd.Timestamp("2024-03-03") + pd.to_timedelta(codes, "D")


def in_polars(kind, cell):
    return lambda codes: pl.Series([None if x < 0 else cell(x) for x in codes.tolist()], dtype=kind)


COLUMNS = {
    f"{name} in {backend}": lambda codes, make=make, convert=convert: convert(make(codes))
    for name, make in ARROW.items()
    for backend, convert in BACKENDS.items()
} | {
    "Enum": in_polars(pl.Enum(["z", "w1", "w0", "w2"]), lambda x: WORDS[x % 3]),
    "Int128": in_polars(pl.Int128, lambda x: 2**100 + x * 2**90 + 1),
    "small Int128": in_polars(pl.Int128, lambda x: x),
    "Int64": masked(lambda x: pd.array(2**53 + 1 + 1000 * x, "Int64")),
    "UInt8": masked(lambda x: pd.array(x % 256, "UInt8")),
    "Float32": masked(lambda x: pd.array(x / 10, "Float32")),
    "boolean": masked(lambda x: pd.array(x % 2 == 0, "boolean")),
    "string": masked(lambda x: pd.array(np.take(WORDS, x % 4), "string[python]")),
    "periods": masked(lambda x: days(30 * x).to_period("M")),
    "numbered levels": masked(lambda x: pd.Categorical(np.int32(x % 3), np.int32([2, 1, 0, 9]))),
    "cut numbers": masked(lambda x: pd.cut(x, [-np.inf, 1, 20, 999])),
    "cut dates": masked(lambda x: pd.cut(days(x).as_unit("ns"), 3)),
    "cut zoned times": masked(lambda x: pd.cut(days(40 * x).tz_localize("Europe/Paris"), 3)),
    "cut durations": masked(lambda x: pd.cut(pd.to_timedelta(x, "s").as_unit("ns"), 3)),
    "mixed objects": masked(lambda x: [[1, "a", uuid.UUID(int=1)][i % 3] for i in x]),
    "masked": lambda codes: np.ma.masked_less(codes, 0),
}


def framed(columns):
    """In the library of the first, if it has one."""
    first = next(iter(columns.values()))
    kinds = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame, pa.ChunkedArray: pa.table}
    return kinds.get(type(first), dict)(columns)


def cells(column):
    """Values that compare exactly, with None for a missing one."""
    if isinstance(column, pl.Series):
        column = column.to_list() if column.dtype == pl.Int128 else column.to_arrow()
    if isinstance(column, pa.Array | pa.ChunkedArray):
        column = column.to_pylist()
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        return [None if np.isnat(x) else x for x in column]
    listed = column.tolist() if hasattr(column, "tolist") else column
    return [None if pd.isna(x) else x for x in listed]


def type_of(column):
    """None for those that have no type, or whose type depends on whether a cell is missing."""
    kind = getattr(column, "type", getattr(column, "dtype", None))
    return None if isinstance(column, np.ndarray) and kind.kind == "O" else kind
