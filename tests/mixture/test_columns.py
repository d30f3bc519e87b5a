"""Which model each column gets. Nothing here compiles."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbnp.mixture import Categorical, Normal, Product
from jaxbnp.mixture.encoding.transforms import Transform, best_transform
from jaxbnp.mixture.fit import table_for
from jaxbnp.mixture.results.summary import describe_groups
from jaxbnp.tables.new_rows import NewRows
from jaxbnp.tables.reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, N = np.random.default_rng(0), 600
NOISE = RNG.normal(size=(N, 600))
BASE = pd.DataFrame(NOISE[:, :2] + 8 * np.eye(3, 2)[np.arange(N) % 3], columns=["a", "b"])
Z, U = NOISE[:, 2], RNG.random(N)
FULL, FEW = "normal with a full covariance", "numbers with a few values"
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(400 + 50 * Z), "D")


def kinds(data, family=None):
    family = family or Product()
    return family.model(table_for(data, family)).kinds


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
    assert list(NewRows.whole(BASE, read(frame), ["id"]).columns) == ["a", "b", "id"]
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


def test_the_summary_counts_lone_rows_apart_and_gives_a_categorys_share():
    table = read({"kind": list("aaabbc")})
    text = describe_groups(table, np.array([0, 0, 0, 0, 1, 2]), np.ones(6), [])
    assert text.startswith("1 group among 6 rows; 2 rows are in no group (labels from 1 on)")
    assert text.splitlines()[2].endswith("a 75%")


def test_the_summary_of_a_wide_table_shows_the_columns_that_tell_the_groups_apart():
    labels, columns = np.arange(60) % 2, {f"x{i}": NOISE[:60, i] for i in range(20)}
    columns |= {"x15": columns["x15"] + 9 * labels, "kind": np.array(["a", "b"])[labels]}
    heading = describe_groups(read(columns), labels, np.ones(60), []).splitlines()[1].split()
    assert len(heading) == 3 + 8
    assert {"x15", "kind"} < set(heading)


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
