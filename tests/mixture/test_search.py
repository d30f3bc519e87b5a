"""The search for first partitions, and fits of tables whose groups are plain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import jaxbnp as bnp
from benchmarks import plain_tables
from benchmarks.search import RIGHT, fitted, from_the_truth
from benchmarks.tables import simulated
from jaxbnp.mixture import Normal, Product
from jaxbnp.mixture.encoding.candidates import Candidates
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.mixture.fit import table_for
from jaxbnp.mixture.search import proposals

pytestmark = [
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.fixture(autouse=True)
def one_thread():
    """As in a fit."""
    with threadpool_limits(1):
        yield


def lattice(shape, size, gap=20.0, seed=0):
    """Groups of one size; and each row's group."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(np.prod(shape)), size))
    return rng.normal(gap * np.transpose(np.unravel_index(truth, shape))), truth


def with_noise(x, columns):
    return np.c_[x, np.random.default_rng(1).normal(size=(len(x), columns - x.shape[1]))]


def first(x):
    return proposals(x)[0].labels


@pytest.mark.parametrize(
    ("shape", "size"), [((20,), 3), ((100,), 50), ((7, 7), 5), ((40, 1), 6), ((3, 3, 3), 4)]
)
def test_many_small_groups(shape, size):
    x, truth = lattice(shape, size)
    assert max(adjusted_rand_score(truth, labels) for labels, _ in proposals(x)) == 1


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("columns", [1, 7, 2, 6, 16, 17, 24, 25, 59, 60, 61, 200])
def test_one_more_column_of_noise_leaves_the_groups(columns):
    x, truth = lattice((3,), 100, gap=8.0)
    assert adjusted_rand_score(truth, first(with_noise(x, columns))) > RIGHT


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rows", [1000, 1001, 2500, 2501, 2**21 // 9 + 1])
def test_one_more_row_leaves_a_grid_in_two_of_nine_columns(rows):
    x, truth = lattice((4, 3), rows // 12 + 1, gap=9.0)
    assert adjusted_rand_score(truth[:rows], first(with_noise(x, 9)[:rows])) > 0.99


def test_a_group_of_a_few_rows_among_many():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat([0, 1, 2], [15_000, 5000, 12]))
    labels = first(rng.normal(10 * np.eye(6)[truth]))
    assert adjusted_rand_score(truth == 2, labels == labels[truth == 2][0]) == 1


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("rows", "columns"), [(450, 10), (450, 30), (600, 100), (3000, 100)])
def test_a_correlated_cloud_is_whole_and_groups_within_it_are_not(rows, columns):
    assert not first(simulated(columns, "correlated", n=rows, gap=0.0)[0]).any()
    x, truth = simulated(columns, "correlated", n=rows, gap=6.0)
    assert adjusted_rand_score(truth, first(x)) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_parallel_sheets_that_wide_noise_stretches_in_a_rotated_table(seed):
    x, truth = lattice((3,), 100, gap=8.0, seed=seed)
    x = with_noise(x, 8) * [1, *[40] * 7] @ ortho_group.rvs(8, random_state=seed)
    assert adjusted_rand_score(truth, first(x)) > RIGHT


@pytest.mark.parametrize("share", [0.1, 0.21, 0.3])
def test_a_group_whose_share_leaves_no_kurtosis(share):
    truth = np.random.default_rng(0).permutation(600) < 600 * share
    x = with_noise(np.random.default_rng(2).normal(8 * truth)[:, None], 30) * [1, *[40] * 29]
    assert adjusted_rand_score(truth, first(x @ ortho_group.rvs(30, random_state=0))) > RIGHT


@pytest.mark.parametrize("width", [3, 30, 100, 10_000])
def test_a_wide_group_far_off_does_not_hide_tight_ones(width):
    x, truth = lattice((4,), 100, gap=8.0)
    x = with_noise(x, 3)
    x[truth == 3, 0] = 24 + width * (x[truth == 3, 0] - 16)
    assert adjusted_rand_score(truth, first(x)) > RIGHT


@pytest.mark.parametrize("large", [1, 2, 3, 4, 12])
@pytest.mark.slow_after(1)
def test_two_small_groups_are_parted_beside_any_number_of_large_ones(large):
    rng, sizes = np.random.default_rng(large), [200] * large + [40, 40, 60]
    truth = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(truth), 3))
    x[:, 0] *= np.where(truth == large + 2, 100, 1)
    x[:, 0] += np.r_[300 * np.arange(1, large + 1), 0, 8, 6000][truth]
    is_small = np.isin(truth, [large, large + 1])
    assert adjusted_rand_score(truth[is_small], first(x)[is_small]) > RIGHT


@pytest.mark.parametrize("rows", [301, 300])
@pytest.mark.slow
def test_one_more_row_leaves_a_small_group_inside_a_cluster(rows):
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat([0, 1, 2], [rows - 13, 13, 60]))
    x = rng.normal(size=(len(truth), 3))
    x[:, 0] = np.r_[0, 8, 6000][truth] + np.where(truth == 2, 100, 1) * x[:, 0]
    assert adjusted_rand_score(truth[truth < 2], first(x)[truth < 2]) == 1


@pytest.mark.slow
def test_every_cluster_that_a_wide_group_has_merged_is_opened():
    _, columns, truth = plain_tables.numbered(3063)
    is_tight, table = truth < truth.max(), table_for(columns, Product())
    labels = first(Product().model(table).encoded(table, np.random.default_rng(0))[1])
    assert adjusted_rand_score(truth[is_tight], labels[is_tight]) > RIGHT


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("rows", "columns"), [(60, 10), (100, 20), (150, 30)])
def test_small_normal_clouds_are_whole(rows, columns):
    clouds = np.random.default_rng(0).normal(size=(5, rows, columns))
    assert not any(first(x).any() for x in clouds)


def test_a_column_that_is_constant_within_each_group():
    x, truth = lattice((3,), 70, gap=8.0)
    assert adjusted_rand_score(truth, first(np.c_[x, 0.1 + truth / 3])) == 1


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seen", [4, 2, 10, 30, 150, 270])
@pytest.mark.parametrize("empty", [0.0, np.nan])
def test_a_sparse_column_makes_no_groups_and_hides_none(seen, empty):
    (x, truth), rng = lattice((3,), 100, gap=8.0), np.random.default_rng(1)
    sparse = np.where(rng.permutation(300) < seen, rng.normal(5, 1, 300), empty)
    table = table_for(np.c_[x, sparse], Product())
    labels = first(Product().model(table).encoded(table, rng)[1])
    assert adjusted_rand_score(truth, labels) > RIGHT


def test_counts_on_a_log_scale_leave_no_gaps():
    rng = np.random.default_rng(0)
    table = table_for({"x": rng.normal(size=3000), "count": rng.poisson(3.5, 3000)}, Product())
    count = Transform.between(table.columns["count"], -1, np.inf, 4.0)
    part = Normal().transformed(table, ["x", "count"], [Transform(), count])
    assert not first(part.coordinates(part.encode(table, is_training=True), rng)).any()


@settings(max_examples=30)
@given(
    st.lists(st.floats(-10, 10, width=32), min_size=1, max_size=40),
    st.integers(1, 3),
    st.integers(1, 4),
)
def test_no_label_is_unused_even_with_ties_and_copied_columns(values, copies, columns):
    found = proposals(np.tile(np.array(values * copies)[:, None], columns))
    assert 1 <= len(found) <= 7
    assert sum(not labels.any() for labels, _ in found) >= 1
    for labels, _ in found:
        assert len(labels) == len(values) * copies
        assert np.bincount(labels).all()


@pytest.mark.parametrize("seed", range(5))
def test_groups_at_even_steps_are_not_an_even_spread(seed):
    for x, _ in lattice((40,), 6, seed=seed), lattice((30,), 20, 6.0, seed):
        assert Candidates(x[:, 0]).best().is_straight
    even = np.random.default_rng(seed).random(600)
    assert Candidates(even).best().name == "spread evenly"


@pytest.mark.parametrize("seed", range(3))
def test_thirty_groups_six_deviations_apart(seed):
    assert first(lattice((30,), 20, 6.0, seed)[0]).max() + 1 == 30


@pytest.mark.slow
def test_a_fit_finds_forty_groups(key):
    """No label spans two groups, and at most a tenth of the groups are cut in two."""
    x, truth = lattice((40,), 6)
    labels = bnp.mixture.fit(key, x).labels
    assert len(set(zip(labels, truth, strict=True))) == labels.max() + 1 <= 44


@pytest.mark.slow
def test_a_fit_finds_three_groups_in_one_of_seven_columns():
    x, truth = lattice((3,), 100, gap=8.0)
    assert adjusted_rand_score(truth, fitted(with_noise(x, 7), 90)[0].labels) > RIGHT


@pytest.mark.slow
def test_a_fit_of_a_generated_table_from_the_search_and_from_the_true_labels():
    _, table, truth = plain_tables.numbered(2, most_rows=5000)
    for result in fitted(table, 90)[0], from_the_truth(table, truth, 90):
        assert adjusted_rand_score(truth, result.labels) > RIGHT


@pytest.mark.slow
def test_a_fit_finds_small_groups_along_one_of_many_directions():
    """The model's own posterior prefers one cloud here, so this rests on the allowance.

    The columns are nearly collinear, so it rests on the first base too.
    """
    x, truth = lattice((15,), 30, gap=8.0)
    x = with_noise(x, 30) @ np.random.default_rng(2).normal(size=(30, 30))
    assert adjusted_rand_score(truth, fitted(x, 60)[0].labels) > RIGHT


def test_only_groups_with_unused_directions_get_an_allowance():
    x = lattice((10,), 30, gap=8.0)[0]
    assert [own.allowance > 0 for own in proposals(with_noise(x, 12))[:2]] == [True, False]
    assert not any(own.allowance for own in proposals(x))
