"""How tables are read, and which model each column gets. Nothing here compiles."""

import datetime as dt
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbnp.mixture import Categorical, Normal, Product
from jaxbnp.mixture.encoding.transforms import Transform, best_transform
from jaxbnp.mixture.results.summary import describe_groups
from jaxbnp.mixture.tables.misreading import warn_of_a_misread_file
from jaxbnp.mixture.tables.reading import read, read_like

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, N = np.random.default_rng(0), 600
NOISE = RNG.normal(size=(N, 600))
BASE = pd.DataFrame(NOISE[:, :2] + 8 * np.eye(3, 2)[np.arange(N) % 3], columns=["a", "b"])
Z, U = NOISE[:, 2], RNG.random(N)
FULL, FEW = "normal with a full covariance", "numbers with a few values"
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(400 + 50 * Z), "D")


def kinds(data, family=None):
    table = read(data)
    warn_of_a_misread_file(data, table)
    return (family or Product()).model(table).kinds


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (Z, FULL),
        (np.round(170 + 10 * Z), FULL),
        (np.round(1e9 * U + 1e10 * Z), FULL),
        (100 * (np.arange(N) % 10) + Z + 5, FULL),
        (1 * (Z > 0), FEW),
        (1.0 + (Z > 0), FEW),
        (RNG.poisson(2, N), FEW),
        (np.full(N, 0.7), FEW),
        (Z > 0, "categories"),
        (pd.Categorical(np.arange(N) % 30), "categories"),
        (np.exp(2 * Z), f"{FULL}, on a log scale"),
        (U, f"{FULL}, spread evenly"),
        (np.minimum(Z, 1), f"{FULL}, with a point mass at 1"),
        (Z.clip(-1, 1), f"{FULL}, with a point mass at -1 and 1"),
        (np.where(U < 0.9, 0, np.exp(Z)), "normal, on a log scale, with a point mass at 0"),
        (np.where(U < 0.99, 0, 100 + Z), "normal, with a point mass at 0"),
        (DAYS, FULL),
        (pd.date_range("2020", periods=N), f"{FULL}, spread evenly"),
    ],
)
def test_a_columns_values_tell_its_kind(column, kind):
    found = kinds(BASE.assign(c=column))
    assert found["a"] == FULL
    assert found["c"] == kind


@pytest.mark.parametrize(
    "column", [np.arange(N), 1000 + RNG.permutation(2 * N)[:N], [f"r{i}" for i in range(N)]]
)
def test_an_id_is_left_out_unless_it_has_a_family(column):
    frame = BASE.assign(id=column)
    with pytest.warns(UserWarning, match="left out column 'id'"):
        assert kinds(frame)["id"] == "left out"
    assert list(read_like(BASE, read(frame), ["id"]).columns) == ["a", "b", "id"]
    with warnings.catch_warnings(action="ignore"):
        assert kinds(frame, Product({"id": Categorical()}))["id"] == "categories"


@pytest.mark.parametrize("other", [U + Z / 10, np.sin(9 * U) + Z / 3, (U - 0.5) ** 2 + Z / 50])
def test_an_even_column_that_is_tied_to_another_keeps_its_scale(other):
    """Stretched ends would bend the tie, and make the intervals there far too narrow."""
    frame = BASE.assign(c=U, d=np.where(NOISE[:, 3] > 1, np.nan, other), e=RNG.random(N))
    found = kinds(frame)
    assert (found["c"], found["e"]) == (FULL, f"{FULL}, spread evenly")


def test_an_empty_column_is_left_out():
    with pytest.warns(UserWarning, match="'c', in which every cell is missing"):
        assert kinds(BASE.assign(c=None))["c"] == "left out"


def test_a_named_family_overrides_the_rules():
    frame = BASE.assign(c=1 * (Z > 0), d=np.exp(Z))
    assert set(kinds(frame, Normal()).values()) == {FULL}
    assert kinds(frame, Product({"c": Normal()}))["c"] == "normal"
    assert kinds(pd.Categorical([1, 2, 1])) == {0: "categories"}


@pytest.mark.parametrize(("d", "word"), [(30, "full"), (100, "shared"), (600, "diagonal")])
def test_a_wide_table_gets_a_cheaper_covariance(d, word):
    assert word in kinds(NOISE[:, :d])[0]


CLEAN = BASE.round(2).assign(c=np.round(2000 + 500 * Z), kind=np.where(U < 0.5, "low", "high"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.to_csv(index=False, sep=";"), "sep=';'"),
        (CLEAN[["a", "kind"]].to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (CLEAN.to_csv(index=False, sep="\t"), "tabs"),
        (CLEAN.to_csv(index=False, decimal=","), "columns 'a', 'b'.*decimal="),
        (CLEAN.assign(c=CLEAN.c.map("{:,.0f}".format)).to_csv(index=False), "'c'.*thousands="),
        ("Survey,,,\n" + CLEAN.to_csv(index=False), "title"),
        ("Survey\n" + CLEAN.to_csv(index=False), "title"),
        (CLEAN.mask(NOISE[:, :4] > 2).to_csv(index=False, na_rep="?"), r"'a'.*na_values=\['\?'\]"),
        (CLEAN.assign(kind=CLEAN.kind.mask(Z > 2, "?")).to_csv(index=False), "'kind'.*missing"),
        (CLEAN.assign(kind=CLEAN.kind.mask(Z > 2, "Low ")).to_csv(index=False), "case or spaces"),
        (CLEAN.assign(c=DAYS).to_csv(index=False), "'c'.*to_datetime"),
        (CLEAN.assign(c=DAYS.strftime("%d %b %Y")).to_csv(index=False), "'c'.*to_datetime"),
        (CLEAN.assign(c=[f"{i % 24}:30" for i in range(N)]).to_csv(index=False), "to_datetime"),
        (CLEAN.assign(c=CLEAN.c.map("${:,.2f}".format)).to_csv(index=False), "'c'.*the signs"),
        (CLEAN.to_csv(index=False, sep="|"), "bars"),
        (CLEAN.to_csv(index=False, header=False), "header=None"),
        (CLEAN.mask(NOISE[:, :4] > 2).to_csv(index=False, na_rep="-999"), "'a', -999 may mean"),
    ],
    ids=lambda value: value[:12],
)
def test_a_misread_file_is_told_with_its_cause(text, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        kinds(pd.read_csv(io.StringIO(text)))
    assert pd.Series([str(own.message) for own in caught]).str.contains(message).any()


TIMES = {
    "dates": pd.Series(DAYS),
    "zoned": pd.Series(DAYS + pd.to_timedelta(np.round(1e4 * U), "s"))
    .dt.tz_localize("UTC")
    .dt.tz_convert("Europe/Paris"),
    "periods": pd.Series(DAYS.to_period("M")),
    "durations": pd.Series(pd.to_timedelta(np.round(1e6 * U), "ms")),
    "objects": pd.Series(DAYS.date),
    "times of day": pd.Series([dt.time(i % 24, i % 60) for i in range(N)]),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_numbers_and_come_back_in_their_own_type(name):
    given = TIMES[name].mask(np.arange(N) == 3).to_frame("when")
    table = pickle.loads(pickle.dumps(read(given)))
    assert table.is_numeric("when")
    found = table.restored(table.columns)
    pd.testing.assert_frame_equal(found.dropna(), given.dropna())
    assert table.restored({"when": np.array([-1e9, 1e9])})["when"].dtype == given["when"].dtype


def test_times_of_another_kind_are_refused():
    with pytest.raises(TypeError, match="holds durations, but was fitted with dates"):
        read_like(TIMES["durations"], read(TIMES["dates"]))
    for cell in (3.0, "2020-01-01"):
        with pytest.raises(TypeError, match="row 1 of column 'day' must hold dates"):
            read_like({"day": [None, cell]}, read({"day": DAYS}))


def test_the_summary_counts_lone_rows_apart_and_gives_a_categorys_share():
    table = read({"kind": list("aaabbc")})
    text = describe_groups(table, np.array([0, 0, 0, 0, 1, 2]), np.ones(6), [])
    assert text.startswith("1 group among 6 rows; 2 rows are in no group (labels from 1 on)")
    assert text.splitlines()[2].endswith("a 75%")


def test_the_summary_counts_doubtful_and_empty_rows_apart():
    labels, certainty = np.repeat([0, 1, 2, -1], [5, 3, 2, 2]), np.repeat([0.9, 0.2], [8, 4])
    lines = describe_groups(read(np.arange(12) / 2), labels, certainty, []).splitlines()
    parts = "2 groups among 10 rows", "2 rows are in doubt (label 2)", "2 others have no values"
    assert lines[0] == "; ".join(parts)
    assert lines[2].split() == ["0", "5", "0.90", "1"]


def test_a_lone_column_of_a_few_whole_numbers_warns_that_it_is_taken_as_rounded():
    counts = np.random.default_rng(0).poisson(0.6, 200)
    with pytest.warns(UserWarning, match="whole numbers.*Poisson.*Categorical"):
        Product().model(read(counts))


RECORDS = [
    {"x": 1.5, "n": 1, "kind": "a", "flag": True, "day": dt.date(2020, 1, 2)},
    {"x": None, "n": None, "kind": None, "flag": None, "day": None},
    {"x": 3.0, "n": 3, "kind": "b", "flag": False, "day": dt.date(2021, 1, 2)},
]


@pytest.mark.parametrize("build", [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_every_library_gives_the_same_table(build):
    expected = {"x": [1.5, np.nan, 3], "n": [1, np.nan, 3], "kind": ["a", None, "b"]}
    expected |= {"flag": [True, None, False], "day": [18263, np.nan, 18629]}
    table = read(build(RECORDS))
    restored = table.restored(table.columns)
    assert type(restored) is type(build(RECORDS))
    for own in (table, read(restored), read_like(build(RECORDS), read(RECORDS))):
        np.testing.assert_equal({name: x.tolist() for name, x in own.columns.items()}, expected)


@given(st.integers(0, 1000), st.sampled_from([-np.inf, -3.0]), st.sampled_from([np.inf, 4.0]))
def test_a_warp_has_its_slope_and_its_inverse(seed, low, high):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2.99, 3.99, 20)
    transform = Transform.between(x[:5], low, high, np.exp(2 * rng.normal()))
    z, slopes = transform(x)
    np.testing.assert_allclose(
        (transform(x + 1e-6)[0] - transform(x - 1e-6)[0]) / 2e-6, slopes, rtol=1e-4
    )
    np.testing.assert_allclose(transform.inverse(z), x, atol=1e-9)


@given(st.integers(-12, 12))
def test_a_log_scale_ignores_units_and_gives_only_positive_values(power):
    x = np.exp(2 * Z) * 10.0**power
    transform = best_transform(x, [], True, False)
    assert np.corrcoef(transform(x)[0], Z)[0, 1] > 0.9999
    assert transform.inverse(np.array([-1e3 * x.max()])) > 0
    assert np.isfinite(transform(np.array([-1.0, 0.0]))).all()
