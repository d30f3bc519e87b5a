import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from checks import assert_law, assert_mean, assert_same_law, power_sum
from scipy import stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")

VALUES, COUNTS = [0.2, 0.9, 0.6], [3, 0, 1]


@pytest.mark.parametrize(
    "prior",
    [bnp.PitmanYorProcess(0.3, 1.0), bnp.NormalizedGeneralizedGammaProcess(np.float32(0.3), 1.0)],
    ids=["Pitman-Yor, float64", "generalized gamma, float32"],
)
@pytest.mark.slow
def test_a_measure_then_data_then_a_posterior_measure_has_the_priors_law(key, prior):
    method = bnp.FergusonKlass(24)

    def round_trip(key):
        keys = jax.random.split(key, 3)
        first = prior.sample(keys[0], method=method)
        second = prior.condition(first.sample(keys[1], 5)).sample(keys[2], method=method)
        return first.weights.max(), second

    largest, second = jax.jit(jax.vmap(round_trip))(jax.random.split(key, 30_000))
    assert_same_law(second.weights.max(axis=1), largest, 0.06)
    assert_mean(power_sum(second, 2), oracles.expected_power_sum(prior, 2), 0.04)


def test_the_dirichlet_posterior_cdf_is_beta(key, dtype):
    cdf = bnp.DirichletProcess(2).posterior(VALUES, COUNTS).sample_cdf(key, [0.5, 0.2], 40_000)
    assert_law(cdf[:, 0], stats.beta(4, 2).cdf, stats.beta(4.3, 2).cdf)
    assert_law(cdf[:, 1], stats.beta(3.4, 2.6).cdf, stats.beta(3.7, 2.6).cdf)


def test_many_rare_values_keep_their_mass_beside_a_common_one(key, dtype):
    rare, common = 200_000, 2**30
    counts, cells = np.r_[common, np.full(rare, 2), common], np.r_[np.zeros(rare + 1, int), 1]
    posterior = bnp.PitmanYorProcess(0.5, 1).posterior(np.arange(rare + 2), counts)
    masses = posterior.sample_masses(key, [0, 0, 1], 4000, cells=cells)
    first, second = common + 1.5 * rare - 0.5, common - 0.5
    share = masses[:, 0] / masses[:, :2].sum(axis=1)
    assert_law(share, stats.beta(first, second).cdf, stats.beta(first + rare / 10, second).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [bnp.StableProcess(0.6), bnp.NormalizedInverseGaussianProcess(1.5)]
)
def test_exact_cdfs_and_predictives_follow_the_partition_law(key, prior):
    def chance(*counts):
        return np.exp(prior.log_eppf([*counts, 0, 0][:4]) - prior.log_eppf([3, 1, 0, 0]))

    posterior = prior.posterior(VALUES, COUNTS)
    seen, new = posterior.predictive()
    np.testing.assert_allclose(
        [*seen, new], [chance(4, 1), 0, chance(3, 2), chance(3, 1, 1)], rtol=1e-10
    )
    cdf = posterior.sample_cdf(key, 0.5, 50_000)
    assert_mean(cdf, seen[0] + new / 2, 0.02)
    # Two more draws both fall below ½: on the seen value, on it and a new one, or on new ones.
    both = chance(5, 1) + chance(4, 1, 1) + chance(3, 1, 2) / 2 + chance(3, 1, 1, 1) / 4
    assert_mean(cdf**2, both, 0.03)
    np.testing.assert_allclose(posterior.new_clusters_pmf(2)[2], chance(3, 1, 1, 1), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [bnp.PitmanYorProcess(0.4, -0.2), bnp.NormalizedInverseGaussianProcess(1.0)]
)
def test_no_data_gives_the_prior(key, prior):
    posterior = prior.posterior([], [])
    drawn = posterior.sample_weights(key, 8000, method=bnp.FergusonKlass(56))
    assert_mean(power_sum(drawn, 2), oracles.expected_power_sum(prior, 2), 0.08)
    assert posterior.predictive()[1] == 1


def test_padding_keeps_its_slots_with_no_weight(key):
    posterior = bnp.DirichletProcess([1.0, 5.0]).posterior([0.2, np.nan, 0.6], COUNTS)
    path = posterior.sample(key, method=bnp.StickBreaking(2))
    assert path.atoms.shape == (2, 5)
    assert path.count.tolist() == [4, 4]
    np.testing.assert_allclose(path.cdf(1.0), 1)
    np.testing.assert_allclose(path.expect(jnp.ones_like), 1)


def test_bad_data():
    prior = bnp.StableProcess(0.5)
    with pytest.raises(ValueError, match=r"values must be distinct, got 0\.2"):
        prior.posterior([0.2, 0.2], [1, 1])
    with pytest.raises(ValueError, match="one for each value"):
        prior.posterior([0.2], [1, 1])
    with pytest.raises(ValueError, match=r"observations\[1\] must be finite"):
        prior.condition([0.2, np.nan])
    with pytest.raises(ValueError, match="needs a base without atoms"):
        bnp.StableProcess(0.5, lambda key, shape: jax.random.randint(key, shape, 0, 5)).condition(
            [1]
        )
    traced = jax.jit(lambda counts: prior.posterior(VALUES, counts).predictive()[1])
    assert np.isnan(traced(np.array([1, -1, 2])))
    observed = jax.jit(lambda y: prior.condition(y).predictive()[1])
    assert np.isnan(observed(np.array([0.2, np.nan])))
    with pytest.raises(ValueError, match="stack of posteriors"):
        jax.vmap(prior.posterior)(np.ones((2, 1)), np.ones((2, 1))).new_clusters_pmf(2)


def test_labelled_counts_are_matched_to_their_values():
    prior, values = bnp.StableProcess(0.5), np.float32([0.1, 0.2])
    for counts in ({0.2: 5, 0.1: 1}, pd.Series([5, 1], [0.2, 0.1]), pd.Series([1, 5])):
        assert prior.posterior(values, counts).counts.tolist() == [1, 5]
    with pytest.raises(ValueError, match=r"no entry for the value 0\.1"):
        prior.posterior(values, {0.2: 5, 0.3: 1})
