"""From a user's table to keys, and new rows and groups by a fitted table's rules."""

import datetime as dt
import io
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxbnp.mixture import Product
from jaxbnp.mixture.fit import table_for
from jaxbnp.tables.new_rows import NewRows
from jaxbnp.tables.reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAME = pd.DataFrame({"size": [1.0, 2.5, 4.0], "kind": ["a", "b", "a"]})
RECORDS = [
    {"x": 1.5, "n": 1, "kind": "a", "flag": True, "day": dt.date(2020, 1, 2)},
    {"x": None, "n": None, "kind": None, "flag": None, "day": None},
    {"x": 3.0, "n": 3, "kind": "b", "flag": False, "day": dt.date(2021, 1, 2)},
]


def keys(table):
    return {name: own.tolist() for name, own in table.columns.items()}


def grouped(data, groups):
    return table_for(data, Product(), groups)


def from_parquet(records):
    pd.DataFrame(records).astype({"kind": "category"}).to_parquet(file := io.BytesIO())
    return pd.read_parquet(file, dtype_backend="pyarrow")


@pytest.mark.parametrize(
    "build",
    [
        list,
        pd.DataFrame,
        pl.DataFrame,
        pa.Table.from_pylist,
        pa.RecordBatch.from_pylist,
        from_parquet,
    ],
)
def test_every_library_gives_the_same_table(build):
    expected = {"x": [1.5, np.nan, 3], "n": [1, np.nan, 3], "kind": [0, np.nan, 1]}
    expected |= {"flag": [1, np.nan, 0], "day": [18263, np.nan, 18629]}
    table = read(build(RECORDS))
    like_records = NewRows.whole(build(RECORDS), read(RECORDS), [])
    for own in (table, read(table.restored(table.columns)), like_records):
        np.testing.assert_equal(keys(own), expected)


@pytest.mark.parametrize(
    "column",
    [
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1.0, pd.NA, 3], dtype=object),
        np.ma.masked_equal([1, 2, 3], 2),
        np.float32([1, np.nan, 3]),
        pl.Series([1, np.nan, 3], strict=False),
    ],
)
def test_every_kind_of_missing_number(column):
    np.testing.assert_array_equal(read(column).columns[0], [1, np.nan, 3])


def test_booleans_and_numbered_categoricals_are_not_numbers():
    found = read(pd.DataFrame({"a": [True, False], "b": pd.Categorical([1, 2]), "c": [1, 2]}))
    assert list(map(found.is_numeric, "abc")) == [False, False, True]


def test_a_later_change_to_the_users_table_does_not_reach_the_fit():
    for data in (FRAME.copy(), {"size": FRAME["size"].to_numpy().copy()}):
        table = read(data)
        if isinstance(data, dict):
            data["size"][0] = 9
        else:
            data.loc[0, "size"] = 9
        assert table.restored(table.columns)["size"][0] == 1


def test_new_rows_are_matched_by_name():
    fitted, row = read(FRAME), namedtuple("row", ["kind", "size"])
    for rows in (
        FRAME.assign(extra=0)[["extra", "kind", "size"]][1:2],
        FRAME[["kind", "size"]].iloc[1],
        row("b", 2.5),
        [row("b", 2.5)],
        list(FRAME[1:2].itertuples()),
        [FRAME.iloc[1, ::-1]],
        (2.5, "b"),
    ):
        assert keys(NewRows.whole(rows, fitted, [])) == {"size": [2.5], "kind": [1]}
    with pytest.raises(ValueError, match="lack the columns"):
        NewRows.whole(FRAME[["size"]], fitted, [])


def test_a_series_under_another_name_is_refused():
    fitted = read(FRAME["size"])
    for rows in (FRAME["size"], FRAME["size"].rename(None), FRAME["size"].to_numpy()):
        assert keys(NewRows.whole(rows, fitted, [])) == keys(fitted)
    with pytest.raises(ValueError, match=r"lack the columns \['size'\], and have column 'age'"):
        NewRows.whole(FRAME["size"].rename("age"), fitted, [])


def test_times_of_another_kind_are_refused():
    fitted = read({"day": pd.date_range("2020", periods=3)})
    with pytest.raises(TypeError, match="holds durations, but was fitted with dates"):
        NewRows.whole({"day": pd.to_timedelta([1], "D")}, fitted, [])
    for cell in (3.0, "soon"):
        with pytest.raises(TypeError, match="row 1 of column 'day' must hold dates"):
            NewRows.whole({"day": [None, cell]}, fitted, [])
    assert keys(NewRows.whole({"day": "2020-01-01"}, fitted, [])) == {"day": [18262]}


def test_a_named_column_of_labels_is_the_groups_column():
    frame = pd.DataFrame({"site": [2**60, 2**60 + 1, 2**60], "y": [0.0, 1.0, 2.0]})
    for data, groups in ((frame, "site"), (frame, frame["site"]), (frame[["y"]], frame["site"])):
        table = grouped(data, groups)
        assert (table.group_column, table.measured) == ("site", ["y"])
        assert table.groups.tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="has lost digits"):
        NewRows.whole(frame.iloc[1], grouped(frame, "site"), ["site"])


def test_a_row_of_a_frame_has_one_measurement_and_its_group():
    frame = pd.DataFrame({"y": [0.5, 1.5, 2.5], "site": [7, 8, 7]})
    row = NewRows.whole(frame.iloc[1], grouped(frame, "site"), ["site"])
    assert (row.columns["y"].tolist(), row.groups.tolist()) == ([1.5], [1])


def test_groups_made_from_a_column_leave_it_measured():
    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0], "y": [-0.5, 1.5, 2.5]})
    fitted = grouped(frame, frame.y > 0)
    assert (fitted.measured, fitted.groups.tolist()) == (["x", "y"], [0, 1, 1])
    assert NewRows.whole(frame, fitted, [], frame.y > 0).groups.tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="made from column 'y'"):
        NewRows.whole(frame, fitted, [])


@pytest.mark.parametrize(
    ("labels", "equal"),
    [
        (pd.to_datetime(["2024-03-02", "2024-03-03"]), np.datetime64("2024-03-03")),
        (pd.to_datetime(["2024-03-02", "2024-03-03"]), dt.date(2024, 3, 3)),
        ([dt.date(2024, 3, 2), dt.date(2024, 3, 3)], "2024-03-03"),
        (np.float32([0.1, 0.3]), 0.3),
        ([0.1, 0.3], np.float32(0.3)),
        ([Decimal("0.1"), Decimal("0.30")], 0.3),
        ([2**60, 2**60 + 1], np.int64(2**60 + 1)),
    ],
)
def test_an_equal_label_of_another_type_is_the_same_group(labels, equal):
    fitted = grouped([0.0, 1.0], labels)
    assert NewRows.whole([0.5], fitted, [], equal).groups.tolist() == [1]


def test_an_arrow_column_of_intervals_is_refused_by_name():
    frame = pd.DataFrame({"band": pd.cut(np.arange(9), 3)})
    with pytest.raises(TypeError, match="column 'band' has Arrow's extension type"):
        read(pa.table(frame))
