"""A file that was misread gives the clean one's table, or an error that names the cause."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbnp.mixture import Categorical, Product
from jaxbnp.mixture.fit import table_for

RNG, N = np.random.default_rng(0), 300
NOISE = RNG.normal(size=(N, 4))
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(400 + 50 * NOISE[:, 3]), "D")
CLEAN = pd.DataFrame(NOISE[:, :2].round(2), columns=["a", "b"])
CLEAN["c"] = np.round(2000 + 500 * NOISE[:, 2])
CLEAN["kind"] = np.where(RNG.random(N) < 0.5, "low", "high")
IS_ODD = NOISE > 2


def checked(data, **options):
    return table_for(data, Product(), **options)


def saved(frame=CLEAN, **options):
    return frame.to_csv(index=False, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (saved(sep=";"), "sep=';'"),
        (saved(CLEAN[["a", "kind"]], sep=";", decimal=","), "sep=';'"),
        (saved(sep="\t"), "tabs"),
        (saved(sep="|"), "bars"),
        (saved(decimal=","), "row 0 of column 'a'.*decimal=.*columns 'b', 'c'"),
        (saved(CLEAN.assign(c=CLEAN.c.map("{:,.0f}".format))), "'c'.*thousands="),
        (saved(CLEAN.assign(c=CLEAN.c.map("${:,.2f}".format))), "'c'.*the signs"),
        (saved(CLEAN.assign(a=CLEAN.a.astype(str).mask(IS_ODD[:, 0], "<0.1"))), "'<0.1'"),
        ("Survey,,,\n" + saved(), "title"),
        ("Survey\n" + saved(), "title"),
        (saved(header=False), "header=None"),
        (saved() + f",,{CLEAN.c.sum()},\n", f"row {N} of column 'c'.*total"),
        (saved(CLEAN.mask(IS_ODD), na_rep="?"), r"'a'.*na_values=\['\?'\]"),
        (saved(CLEAN.mask(IS_ODD), na_rep="-999"), r"'a' holds -999.*na_values=\[-999\]"),
        (saved(CLEAN.assign(kind=CLEAN.kind.mask(IS_ODD[:, 0], "?"))), "'kind'.*missing"),
        (saved(CLEAN.assign(kind=CLEAN.kind.mask(IS_ODD[:, 0], "Low "))), "only in case"),
        (saved(CLEAN.assign(c=DAYS)) + ",,Total,\n", f"row {N} of column 'c' holds 'Total'"),
        (saved(CLEAN.assign(kind=CLEAN.kind.mask(IS_ODD[:, 0], "\uff4cow"))), "normalize"),
        (saved(CLEAN[["a", "b"]], sep=" "), "spaces"),
        (saved(CLEAN.assign(c=CLEAN.c.map("{:.0f} kg".format))), r"'c'.*removesuffix\('kg'\)"),
        (saved(CLEAN.assign(c=DAYS.strftime("%d %b %Y"))), "'c'.*to_datetime"),
        (saved(CLEAN.assign(c=[f"{i % 24}:30" for i in range(N)])), "'c'.*to_datetime"),
    ],
    ids=lambda value: value[:12],
)
def test_a_misread_file_is_refused_with_its_cause_and_the_way_out(text, message):
    frame = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=f"{message}.*as_is"):
        checked(frame)
    assert len(checked(frame, as_is=True)) == len(frame)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda x: x.to_dict("list")])
def test_text_that_spells_numbers_or_dates_is_read_as_those(convert):
    frame = CLEAN.assign(day=DAYS, rating=RNG.integers(1, 6, N))
    found, clean = checked(convert(frame.astype(str))), checked(frame)
    for name in ("a", "b", "c", "day"):
        np.testing.assert_array_equal(found.columns[name], clean.columns[name])
    assert found.clock("day").kind == "dates"
    assert not found.is_numeric("rating")


@pytest.mark.parametrize(
    "codes",
    [
        (-999, -888),
        (-999, -998, -997),
        (9999, 7777),
        (999, 998, 997, 996, 888),
        (999, 998),
        (-9,),
        (-1,),
    ],
)
def test_a_second_code_for_missing_does_not_hide_the_first(codes):
    ages = np.round(50 + 10 * NOISE[:, 0])
    ages[:60] = np.resize(codes, 60)
    with pytest.raises(ValueError, match=re.escape(f"na_values={list(codes)}")):
        checked({"age": ages})


@pytest.mark.parametrize(
    "cells",
    [
        RNG.integers(-1, 40, N),
        RNG.integers(60, 100, N),
        RNG.choice([1, 2, 3, 88], N),
        [f"{i % 30}{'ABCDEF'[i % 6]}" for i in range(N)],
    ],
)
def test_values_that_only_resemble_codes_or_units_are_taken(cells):
    assert len(checked({"a": NOISE[:, 0], "cells": cells})) == N


def test_a_remedy_names_the_option_of_the_tables_library():
    text = saved(CLEAN.mask(IS_ODD), na_rep="?").encode()
    with pytest.raises(ValueError, match=r"with null_values=\['\?'\]"):
        checked(pl.read_csv(text, infer_schema_length=None))
    assert checked(pl.read_csv(text, null_values=["?"])).is_numeric("a")


def test_codes_with_leading_zeros_stay_labels():
    assert not checked({"postcode": [f"{i % 40:05}" for i in range(N)]}).is_numeric("postcode")


def test_cells_can_be_meant_as_they_are():
    frame = CLEAN.assign(a=CLEAN.a.mask(IS_ODD[:, 0], -999), c=(np.arange(N) % 30).astype(str))
    table = checked(frame, as_is=["a", "c"])
    assert (table.columns["a"].min(), table.is_numeric("c")) == (-999, False)
    assert checked(frame, as_is="a").is_numeric("c")
    with pytest.raises(ValueError, match="no column 'A'"):
        checked(CLEAN, as_is="A")
    kinds = pd.Series(["a", "A", "?"])
    for table in (checked(kinds.astype("category")), table_for(kinds, Categorical())):
        assert len(table.levels(0)) == 3


@pytest.mark.parametrize("label", ["Caf\u00e9 ", "cafe\u0301"])
def test_groups_that_look_alike_are_refused(label):
    with pytest.raises(ValueError, match="only in case, spaces or encoding"):
        checked([0.0, 1.0], groups=["caf\u00e9", label])


@given(st.integers(0, 1000), st.sampled_from([30, 300, 3000]))
def test_ordinary_numbers_show_no_sign(seed, n):
    rng = np.random.default_rng(seed)
    columns = (
        rng.normal(0, 500, n),
        rng.lognormal(3, 1, n),
        rng.uniform(0, 100, n),
        rng.poisson(3, n),
    )
    table = checked(dict(enumerate(np.round(columns))))
    assert all(map(table.is_numeric, table.columns))
