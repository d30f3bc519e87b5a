import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxbnp.mixture.chains.draws import Draws
from jaxbnp.mixture.results import clustering


def as_draws(partitions):
    labels = np.array([np.unique(own, return_inverse=True)[1] for own in partitions], np.uint8)
    counts = np.concatenate(list(map(np.bincount, labels)))
    return Draws(
        labels, np.arange(len(labels)), labels.max(axis=1).astype(int) + 1, {}, counts, counts
    )


def expected_variation(labels, partitions):
    def entropy(x):
        return stats.entropy(np.bincount(x))

    joint = np.mean([entropy(10 * np.asarray(labels) + own) for own in partitions])
    return 2 * joint - entropy(labels) - np.mean(list(map(entropy, partitions)))


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_the_summary_is_the_best_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    partitions = np.where(
        rng.random((6, 5)) < 0.35, rng.integers(4, size=(6, 5)), rng.integers(3, size=5)
    )
    labels = clustering.least_expected_variation(as_draws(partitions))
    best = min(expected_variation(other, partitions) for other in oracles.set_partitions(5))
    assert expected_variation(labels, partitions) <= best + 1e-12
    assert np.all(np.diff(np.bincount(labels)) <= 0)


def test_the_summary_need_not_be_a_draw():
    truth = np.repeat([0, 1, 2], [30, 20, 10])
    rng = np.random.default_rng(0)
    partitions = np.where(rng.random((200, 60)) < 0.15, rng.integers(5, size=(200, 60)), truth)
    np.testing.assert_array_equal(clustering.least_expected_variation(as_draws(partitions)), truth)


def test_certainty_is_the_share_of_cluster_mates_with_the_label():
    draws = as_draws([[0, 0, 1, 1], [0, 0, 0, 1]])
    found = clustering.certainties(draws, np.array([0, 0, 1, 1]))
    np.testing.assert_allclose(found, [0.75, 0.75, 0.5, 0.5])


@pytest.mark.parametrize(("draws", "clusters"), [(1, 1), (64, 2), (65, 5), (200, 300)])
def test_the_times_that_two_items_were_together(draws, clusters):
    labels = np.random.default_rng(0).integers(clusters, size=(draws, 30), dtype=np.uint16)
    expected = np.sum(labels[:, :, None] == labels[:, None], axis=0)
    np.testing.assert_array_equal(clustering.times_together(labels), expected)


def test_chains_agree_whatever_their_labels_are_called_but_not_if_one_parts_a_group():
    one, parted = np.zeros(10, int), np.repeat([0, 1], [7, 3])
    assert clustering.agreement([parted, 1 - parted, parted]) == 1
    assert clustering.agreement([one, one, parted]) == clustering.agreement([parted, one]) == 0.7
