import numpy as np
import pytest
from checks import assert_law, assert_mean
from scipy import special, stats

from jaxbnp.mixture.results.predictive import _unseen_with_no_discount


@pytest.mark.parametrize("concentration", [0.3, 4.0, 32.0])
def test_unseen_jumps_are_the_largest_of_a_gamma_process(concentration):
    rng = np.random.default_rng(0)
    jumps = _unseen_with_no_discount(rng, np.full(40_000, concentration))

    def cdf_of_rank(rank, scale):
        return lambda x: stats.poisson.cdf(rank, scale * concentration * special.exp1(x))

    for rank in (0, 23):
        assert_law(jumps[:, rank], cdf_of_rank(rank, 1), cdf_of_rank(rank, 1.1))
    assert_mean(jumps.sum(axis=1), concentration, rejects=0.1)
