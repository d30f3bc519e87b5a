"""Imputed rows come back in the table's own form and types."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxbnp.tables.new_rows import NewRows
from jaxbnp.tables.reading import read

FRAME = pd.DataFrame(
    {
        "whole": pd.array([2**53 + 1, 5, 7], "Int64"),
        "small": pd.array([1, 2, 3], "UInt8"),
        "single": np.float32([0.1, 0.2, 0.3]),
        "text": ["a", "b", "a"],
        "ranked": pd.Categorical(["lo", "hi", "lo"], ["lo", "mid", "hi"], ordered=True),
        "flag": pd.array([True, False, True], "boolean"),
        "when": pd.to_datetime(["2020-01-01", "2020-01-05", "2021-03-01"]).tz_localize(
            "Asia/Tokyo"
        ),
    },
    index=list("xyz"),
)


def filled(rows, data):
    """From the fitted rows themselves, so that the answer is the data."""
    fitted = read(data)
    return NewRows.partial(rows, fitted, []).filled(fitted.columns)


def test_a_frame_keeps_its_index_types_and_cells():
    holed = FRAME.copy()
    holed.iloc[1] = None
    pd.testing.assert_frame_equal(filled(holed, FRAME), FRAME)
    pd.testing.assert_frame_equal(filled(FRAME[["whole"]], FRAME), FRAME)
    pd.testing.assert_frame_equal(filled(FRAME["whole"], FRAME), FRAME)
    assert holed.iloc[1].isna().all()


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_keep_theirs(convert):
    whole = FRAME.reset_index(drop=True)
    holed = whole.copy()
    holed.iloc[1] = None
    found = filled(convert(holed), convert(whole))
    assert found.schema == convert(whole).schema
    assert pl.DataFrame(found).rows() == pl.DataFrame(convert(whole)).rows()
    found = filled({"whole": [2**53 + 1, None, 7]}, convert(whole))
    assert pl.DataFrame(found).rows() == pl.DataFrame(convert(whole)).rows()


def test_arrays_and_records():
    matrix = np.float32([[0.1, 2], [3, 4]])
    found = filled(np.where(np.eye(2), np.float32("nan"), matrix), matrix)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, matrix)
    records = [{"n": 1, "day": dt.date(2020, 1, 1)}, {"n": 2, "day": dt.date(2020, 1, 9)}]
    found = filled([{"n": 1}, {"day": dt.date(2020, 1, 9)}], records)
    assert found == records
    assert isinstance(found[1]["n"], int)


def test_whole_numbers_are_rounded_into_their_type_but_a_known_fraction_stays():
    fitted = read({"n": np.uint8([1, 2, 3])})
    drawn = {"n": np.array([-4.0, 2.6, 2.5])}
    found = NewRows.partial({"n": [None] * 3}, fitted, []).filled(drawn)["n"]
    assert (found.dtype, found.tolist()) == (np.uint8, [0, 3, 2])
    found = NewRows.partial({"n": [None, None, 2.5]}, fitted, []).filled(drawn)["n"]
    assert found.tolist() == [0, 3, 2.5]
