import jax
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from checks import assert_law, assert_mean, fits_pmf
from scipy import stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess])
def test_a_posteriors_observations_continue_the_partition(key, kind, dtype):
    prior, data = kind(0.4, 0.8), [0.75, 0.75, 0.25]
    drawn = prior.posterior([0.25, 0.5, 0.75], [1, 0, 2]).sample_observations(key, 3, 100_000)
    partitions = [p for p in oracles.set_partitions(6) if p[:3] == (0, 0, 1)]
    index = {p: i for i, p in enumerate(partitions)}
    found = [index[oracles.in_order_of_appearance(data + row)] for row in drawn.tolist()]
    sizes = [np.bincount(p, minlength=6) for p in partitions]
    assert fits_pmf(found, np.exp(prior.log_eppf(sizes)))
    assert not fits_pmf(found, np.exp(kind(0.42, 0.8).log_eppf(sizes)))


@pytest.mark.usefixtures("library_broadcasting")
def test_shapes_the_bases_law_and_faults(key):
    prior = bnp.DirichletProcess([1.0, 3.0], dist.Normal(np.zeros(2)).to_event(1))
    drawn = prior.sample_observations(key, 2, 20_000)
    assert drawn.shape == (20_000, 2, 2, 2)
    assert_law(drawn[:, 0, 1, 0], stats.norm.cdf, stats.norm(scale=1.15).cdf)
    assert_mean(np.all(drawn[:, :, 0] == drawn[:, :, 1], axis=-1), [1 / 2, 1 / 4], 0.12)
    assert prior.sample_observations(key, 0).shape == (2, 0, 2)

    def draw(concentration):
        return bnp.DirichletProcess(concentration).sample_observations(key, 2)

    assert np.isnan(jax.jit(draw)(np.array([1.0, -1.0]))).tolist() == [[False] * 2, [True] * 2]
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.jit(jax.jacfwd(draw)).lower(1.0)


def test_a_long_sequence_has_the_true_number_of_distinct_values(key):
    drawn = bnp.PitmanYorProcess(0.7, 100.0).sample_observations(key, 100_000, 30)
    assert_mean([np.unique(row).size for row in drawn], 17_873, 0.12)


@pytest.mark.slow
def test_the_clocks_keep_time_over_millions_of_items_in_float32(key):
    """Late in the sequence, each wait is shorter than float32 can add to the time."""
    with jax.enable_x64(False):
        prior, n = bnp.NormalizedGeneralizedGammaProcess(0.5, 1000.0), 4_000_000
        counts = [prior.sample_partition(own, n).max() + 1 for own in jax.random.split(key, 6)]
        assert_mean(counts, prior.expected_num_clusters(n), 0.04)
