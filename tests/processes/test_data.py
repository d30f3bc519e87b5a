"""Data must arrive as they were given. All of this is in float32, as most users meet it."""

import pickle
from collections import Counter
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation", "float32")

STICKS = bnp.StickBreaking(2)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    "data",
    [
        [3_000_000_000],
        [1, 2**32 + 1, 2**33 + 1],
        list(range(1_700_000_000, 1_700_000_010)),
        (1.7e9 + np.arange(10)).tolist(),
        [1.0, 1e300],
    ],
)
def test_numbers_that_a_device_would_change_are_kept_and_not_drawn(key, data):
    posterior = bnp.DirichletProcess(1.0).condition(data)
    assert posterior.values.tolist() == data
    np.testing.assert_allclose(posterior.predictive()[0], 1 / (len(data) + 1), rtol=1e-6)
    for draw in (posterior.sample, lambda key: posterior.sample_cdf(key, 0.5)):
        with pytest.raises(ValueError, match=r"subtract an origin.*jax_enable_x64"):
            draw(key)


@given(st.lists(st.integers(-(2**70), 2**70), min_size=1, max_size=3))
def test_any_integers_are_counted_exactly(numbers):
    posterior = bnp.DirichletProcess(1.0).condition(numbers + numbers[:1])
    found = dict(zip(posterior.values.tolist(), posterior.counts.tolist(), strict=True))
    assert found == Counter(numbers + numbers[:1])


@pytest.mark.parametrize("data", [[170.0, 165.0, 180.0], [0.5, -0.01], [0, 1, 2]])
def test_the_default_base_refuses_data_outside_it(key, data):
    posterior = bnp.DirichletProcess(10.0).condition(data)
    for call in (
        lambda: posterior.sample(key),
        lambda: posterior.sample_cdf(key, 0.5),
        lambda: posterior.sample_observations(key, 3),
        lambda: bnp.simulate.values(posterior, key, 3, x=0.5),
    ):
        with pytest.raises(ValueError, match=r"uniform on \[0, 1\].* pass a base"):
            call()

    @jax.jit
    def traced(posterior):
        weights = posterior.sample_weights(key, method=STICKS).weights
        return posterior.sample_cdf(key, 0.5), weights, posterior.predictive()[1]

    cdf, weights, new = traced(posterior)
    assert (np.isnan(cdf), np.isfinite(weights).all()) == (True, True)
    assert new == posterior.predictive()[1] == pytest.approx(10 / (10 + len(data)))


def test_the_default_base_takes_its_own_ends_and_any_padding(key):
    posterior = bnp.DirichletProcess(1.0).posterior([0.0, 1.0, 7.0], [2, 1, 0])
    assert 0 < posterior.sample_cdf(key, 0.5) < 1


def test_values_that_merely_round_together_stay_apart(key):
    posterior = bnp.DirichletProcess(1.0).condition([0.1, 0.1 + 1e-12, 0.9])
    assert np.unique(posterior.values).size == 3
    np.testing.assert_allclose(posterior.sample(key, method=STICKS).atoms[:3], [0.1, 0.1, 0.9])


def test_other_arguments_neither_wrap_nor_merge(key):
    prior, one = bnp.DirichletProcess(1.0), bnp.Weights(np.zeros(1), np.float32(-np.inf))
    for call, message in [
        (lambda: prior.cdf_mean(1.7e9 + np.arange(3)), "which are one float32"),
        (lambda: bnp.RandomMeasure.from_weights(one, [2**32 + 1]), "does not fit in int32"),
        (lambda: prior.condition([0.5]).sample_masses(key, [0.5, 0.5], cells=[2**32]), "below 2"),
        (lambda: bnp.special.gamma_log_quantile(1e-60, 2.0), "further from 0 than float32"),
        (lambda: bnp.DirichletProcess(np.ma.array([1.0, 2], mask=[0, 1])), "masked entries"),
        (lambda: bnp.counts_from_frequencies({1e19: 1}), r"below 2\*\*53"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    np.testing.assert_allclose(prior.cdf_mean([0.3, 0.1 + 0.2]), 0.3)
    found = bnp.special.gamma_log_quantile(1 - 2.0**-40, 2.0)
    assert found == pytest.approx(np.log(stats.gamma.isf(2.0**-40, 2)), rel=1e-5)


def test_counts_too_great_for_the_dtype_are_refused():
    prior = bnp.DirichletProcess(2.0)
    np.testing.assert_allclose(prior.posterior([0.2, 0.7], [2e37] * 2).predictive()[0], 0.5, 1e-6)
    for call in (prior.log_eppf, *(partial(prior.posterior, x) for x in ([0.2, 0.7], ["a", "b"]))):
        with pytest.raises(ValueError, match=r"counts must be at most 4\.25e\+37 in float32"):
            call([1e38, 1e38])


def test_masked_items_are_no_data():
    prior = bnp.DirichletProcess(1.0)
    for items in ([0.2, -999, 0.2], ["a", "?", "a"]):
        posterior = prior.condition(np.ma.array(items, mask=[0, 1, 0]))
        assert posterior.counts.tolist() == [2]


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        (["wren", "owl", "wren", "wren"], ["owl", "wren"]),
        (np.array(["wren", "owl", "wren", "wren"]), ["owl", "wren"]),
        (pd.Series(["wren", "owl", "wren", "wren"]), ["owl", "wren"]),
        (pd.Categorical(["high", "low", "high", "high"], ["none", "low", "high"]), ["low", "high"]),
        ([True, False, True, True], [False, True]),
        (pd.array([True, False, True, True]), [False, True]),
        ([0.5, 2**53 + 1, 2**53 + 1, 2**53 + 1], [0.5, 2**53 + 1]),
        ([1, "1", "1", "1"], [1, "1"]),
        ([("a", "b"), ("a", "a"), ("a", "b"), ("a", "b")], [("a", "a"), ("a", "b")]),
    ],
)
def test_labels_have_predictive_chances_and_explain_the_rest(key, data, labels):
    posterior = pickle.loads(pickle.dumps(bnp.PitmanYorProcess(0.5, 1.0).condition(data)))
    assert posterior.values.tolist() == labels
    seen, new = jax.jit(bnp.Posterior.predictive)(posterior)
    np.testing.assert_allclose([*seen, new], [0.1, 0.5, 0.4], rtol=1e-6)
    with pytest.raises(ValueError, match="the values are labels"):
        posterior.sample_observations(key, 3)


@pytest.mark.slow
def test_labels_with_counts_weights_and_faults(key):
    prior, counts = bnp.DirichletProcess(1.0), Counter(wren=3, owl=1)
    posterior = prior.posterior(["owl", "wren"], counts)
    assert_mean(posterior.sample_weights(key, 5000, method=STICKS).weights[:, :2], [0.2, 0.6], 0.1)
    assert posterior.new_clusters_pmf(1)[1] == pytest.approx(0.2)
    for data in (["a", None], pd.Series(["a", None]), pd.array([True, None])):
        with pytest.raises(ValueError, match=r"observations\[1\] is missing"):
            prior.condition(data)
    with pytest.raises(ValueError, match="got a more than once"):
        prior.posterior(["a", "a"], [1, 1])
    coins = bnp.DirichletProcess(1.0, dist.Bernoulli(0.5)).condition([True, True])
    assert_mean(coins.sample_cdf(key, 0, 5000), 1 / 6, 0.15)


def test_fit_takes_a_sparse_row():
    counts = [9, 0, 5, 3, 0, 1, 1]
    expected = bnp.fit(bnp.DirichletProcess, counts).log_likelihood
    wide = sparse.coo_array(([9, 2, 3, 3, 1, 1], ([0] * 6, [0, 7, 7, 10**11, 8, 9])), (1, 10**12))
    table = sparse.csr_matrix([counts, counts])
    for row in (table[0], table[0].T, sparse.csr_array(table)[1], table[:1].sum(axis=0), wide):
        assert bnp.fit(bnp.DirichletProcess, row).log_likelihood == pytest.approx(expected)
    narrow = sparse.coo_array((np.uint8([200, 200, 1]), ([0] * 3, [0, 0, 1])))
    assert bnp.fit(bnp.DirichletProcess, narrow).counts.tolist() == [400, 1]
    with pytest.raises(ValueError, match="one row or column"):
        bnp.fit(bnp.DirichletProcess, table)
