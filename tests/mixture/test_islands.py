"""Many small groups that lie far apart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbnp as bnp
from jaxbnp.mixture.conjugate.islands import island_labels
from jaxbnp.mixture.families.warps import best_warp


def lattice(shape, size):
    """Groups of one size, 20 deviations apart; and each row's group."""
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(np.arange(np.prod(shape)), size))
    return rng.normal(20.0 * np.transpose(np.unravel_index(truth, shape))), truth


def assert_finds(labels, truth):
    """No label spans two groups, and at most a tenth of the groups are cut in two."""
    assert len(set(zip(labels, truth, strict=True))) == labels.max() + 1 <= 1.1 * (truth.max() + 1)


@pytest.mark.parametrize(
    ("shape", "size"), [((20,), 3), ((100,), 50), ((7, 7), 5), ((40, 1), 6), ((3, 3, 3), 4)]
)
def test_a_start_has_every_group(shape, size):
    x, truth = lattice(shape, size)
    assert_finds(island_labels(np.float32((x - x.mean(axis=0)) / x.std(axis=0))), truth)


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential", "lognormal", "poisson"])
@pytest.mark.parametrize("columns", [1, 2, 5])
def test_a_cloud_has_no_islands(law, columns):
    assert not island_labels(getattr(np.random.default_rng(0), law)(size=(1000, columns))).any()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(-10, 10, width=32), min_size=1, max_size=40), st.integers(1, 3))
def test_no_label_is_unused_even_with_ties(values, copies):
    labels = island_labels(np.float32(values * copies)[:, None])
    assert len(labels) == len(values) * copies
    assert np.bincount(labels).all()


def test_groups_at_even_steps_are_not_an_even_spread():
    assert best_warp(lattice((40,), 6)[0][:, 0], [], True, False).is_straight


@pytest.mark.slow
def test_a_fit_finds_forty_groups(key):
    x, truth = lattice((40,), 6)
    assert_finds(bnp.mixture.fit(key, x).labels, truth)
