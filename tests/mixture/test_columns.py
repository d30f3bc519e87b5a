"""Which model each column gets. Nothing here compiles."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

from jaxbnp.mixture import Categorical, Normal, Product
from jaxbnp.mixture.encoding.candidates import Candidates
from jaxbnp.mixture.encoding.repeats import cell_widths
from jaxbnp.mixture.encoding.transforms import Transform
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


@pytest.mark.parametrize("first", [1, 1920])
@pytest.mark.parametrize("curve", [lambda t: t, lambda t: np.sin(31 * t)], ids=["line", "wave"])
def test_a_column_that_predicts_another_is_no_id(first, curve):
    t = np.arange(100)
    assert "normal" in kinds({"year": first + t, "y": curve(t / 100) + Z[:100] / 5})["year"]


@pytest.mark.parametrize("by", ["group", "value"])
def test_row_numbers_of_a_sorted_table_are_ids(by):
    frame = BASE.iloc[np.argsort(np.arange(N) % 3 if by == "group" else BASE["a"], kind="stable")]
    frame = frame if by == "group" else frame[["a"]]
    with pytest.warns(UserWarning, match="left out column 'id'"):
        assert kinds(frame.assign(id=np.arange(N)))["id"] == "left out"


@pytest.mark.parametrize("name", ["iris", "wine", "wide noise"])
def test_ids_beside_many_columns_are_left_out(name):
    x = NOISE[:100, :300] if name == "wide noise" else getattr(datasets, f"load_{name}")().data
    with pytest.warns(UserWarning, match="left out column 0,"):
        assert kinds(np.c_[101 + np.arange(len(x)), x])[0] == "left out"


@pytest.mark.parametrize("rows", [12, 19, 20, 21, 80, 5000])
def test_a_rating_has_levels_among_any_number_of_rows(rows):
    rng = np.random.default_rng(rows)
    assert kinds({"a": rng.normal(size=rows), "stars": rng.integers(1, 6, rows)})["stars"] == FEW


@pytest.mark.parametrize("zeros", [0, 1, 4, 5, 29, 30, 300, 301])
def test_zeros_are_a_point_mass_once_they_pay_for_one(zeros):
    x = np.where(np.arange(N) < zeros, 0, np.exp(Z))
    transform = Candidates(x).best()
    assert ("log scale" in transform.name, transform.masses) == (True, (0,) * (zeros >= 5))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("strays", [[], [-0.001], [-0.001, -0.02, 0.0]])
def test_a_log_scale_outlasts_a_change_of_sign_and_a_few_strays(sign, strays):
    transform = Candidates(sign * np.append(np.exp(Z), strays)).best()
    assert sign * np.corrcoef(transform(sign * np.exp(Z))[0], Z)[0, 1] > 0.99


@given(st.integers(0, 1000), st.integers(0, 12))
def test_no_scale_bends_a_sum(seed, digits):
    parts = np.random.default_rng(seed).lognormal(5, 0.8, (2, 200)).round(digits)
    assert set(kinds({"a": parts[0], "b": parts[1], "total": parts.sum(axis=0)}).values()) == {FULL}


def test_no_scale_bends_a_sum_whose_parts_are_zero_together():
    parts = np.exp(3 + NOISE[:, 2:4].T).round(2) * (U < 0.6)
    found = kinds({"a": parts[0], "b": parts[1], "total": parts.sum(axis=0)})
    assert set(found.values()) == {f"{FULL}, with a point mass at 0"}


@pytest.mark.parametrize("gap", [0.1, 0.3, 1])
def test_an_even_spread_has_no_gap(gap):
    assert Candidates(2 * U + gap * (U > 0.5)).best().is_straight


def test_a_score_that_is_mostly_typed_in_tens_keeps_its_order():
    score = np.append(10 * np.round(6 + 1.5 * Z[4:]).clip(1, 9), [75, 75, 85, 99])
    assert kinds({"score": score, "y": Z + NOISE[:, 3]})["score"] == FULL


def test_a_power_law_is_a_line_between_log_scales():
    found = kinds({"x": np.exp(Z), "y": np.exp(Z / 2 + NOISE[:, 3] / 20)})
    assert set(found.values()) == {f"{FULL}, on a log scale"}


def test_columns_that_are_mostly_zero_together_share_a_covariance():
    x = np.where(U < 0.9, 0, np.exp(Z))
    found = kinds(BASE.assign(x=x, y=3 * x * np.exp(NOISE[:, 3] / 20)))
    assert found["x"] == found["y"] == f"{FULL}, on a log scale, with a point mass at 0"


@given(st.floats(4.5, 300), st.sampled_from([1, -1]))
def test_a_wild_value_leaves_the_others_their_digits(power, sign):
    x = np.append(Z, sign * 10**power)
    z, slopes = (transform := Candidates(x).best())(x)
    assert np.array_equal(z[:-1], Z)
    assert abs(z[-1]) < 1e4
    assert transform.inverse(z)[-1] == pytest.approx(x[-1], 1e-9)
    assert (transform(x * (1 + 1e-7))[0] - z)[-1] == pytest.approx(slopes[-1] * x[-1] / 1e7, 1e-3)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
def test_values_that_were_typed_to_a_coarser_step_stand_for_that_step(share):
    x = np.where(share > U, 5 * np.round(2 * Z), np.round(10 * Z, 2))
    assert not Candidates(x).masses
    assert np.median(cell_widths(x)[share > U]) == 5


def copies_in(data, family=None):
    table = table_for(data, family := family or Product())
    return len(table) - len(set(family.model(table).originals(table)))


@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from([3, 12]))
def test_the_copies_of_a_resample_are_found(seed, columns, digits):
    rows = np.random.default_rng(seed).integers(200, size=200)
    x = NOISE[rows, :columns].round(digits)
    assert copies_in(x) == 200 - len(set(rows))
    assert not copies_in(x, Normal(scale=1.0))


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(1, 30), st.booleans())
def test_rows_that_rounding_repeats_are_no_copies(seed, columns, deviation, is_tied):
    x = np.random.default_rng(seed).normal(0, deviation, (500, columns)).round()
    with warnings.catch_warnings(action="ignore"):
        assert not copies_in(np.c_[x, np.round(1.8 * x[:, 0] + 32)] if is_tied else x)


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


@pytest.mark.parametrize(
    ("columns", "sizes", "heading"),
    [
        (13, [66, 60, 3, 2], "2 groups among 131 rows; 5 rows are in no group (labels from 2 on)"),
        (13, [66, 60, 5, 4], "3 groups among 135 rows; 4 rows are in no group (labels from 3 on)"),
        (13, [8, 4, 3], "3 groups among 15 rows"),
        (1, [72, 7, 3], "3 groups among 82 rows"),
    ],
)
def test_a_few_outliers_in_many_columns_are_no_group(columns, sizes, heading):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    table = read(np.random.default_rng(0).normal(size=(len(labels), columns)))
    assert describe_groups(table, labels, np.ones(len(labels)), []).splitlines()[0] == heading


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
    transform = Candidates(x).best()
    assert np.corrcoef(transform(x)[0], Z)[0, 1] > 0.9999
    assert transform.inverse(np.array([-1e3 * x.max()])) > 0
    assert np.isfinite(transform(np.array([-1.0, 0.0]))).all()
