import jax
import numpy as np
import oracles
import pytest
from checks import assert_law, assert_mean
from scipy import stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("strict")

X = np.array([0.8, 0.3, -1, 0.3, 2, np.inf])
SETTINGS = {
    bnp.DirichletProcess: [(0.3,), (20,)],
    bnp.StableProcess: [(0.2,), (0.8,)],
    bnp.PitmanYorProcess: [(0.9, 3), (0, 2), (0.5, 0), (0.5, -0.4), (0.1, 50)],
    bnp.NormalizedInverseGaussianProcess: [(0.1,), (10,)],
    bnp.NormalizedGeneralizedGammaProcess: [(0, 2), (0.25, 3), (0.8, 0.05)],
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", SETTINGS)
def test_exact_cdfs(key, kind, dtype):
    for parameters in SETTINGS[kind]:
        process = kind(*parameters)
        cdf = np.asarray(process.sample_cdf(key, X, 50_000), float)
        np.testing.assert_array_equal(cdf[:, 1], cdf[:, 3])
        np.testing.assert_array_equal(cdf[:, [2, 4, 5]], np.tile([0, 1, 1], (len(cdf), 1)))
        squares, cubes = (oracles.expected_power_sum(process, r) for r in (2, 3))
        low, high = cdf[:, 1] - 0.3, cdf[:, 0] - 0.8
        assert_mean(low**2, 0.21 * squares, 0.13)
        assert_mean(low**3, 0.21 * 0.4 * cubes)
        assert_mean(low * high, 0.3 * 0.2 * squares, 0.2)
        if process.discount == 0 and (theta := parameters[-1]) > 1:
            assert_law(cdf[:, 1], *(stats.beta(0.3 * t, 0.7 * t).cdf for t in (theta, 1.3 * theta)))

    for discount in (1e-3, 0.999):
        for scale in (1e-6, 1e6):
            extreme = {"discount": discount, "concentration": scale, "mass": scale}
            cdf = np.asarray(
                kind(*(extreme[name] for name in kind.domains)).sample_cdf(key, X, 50_000)
            )
            assert np.all((cdf[:, 1] >= 0) & (cdf[:, 1] <= cdf[:, 0]) & (cdf[:, 0] <= 1))
            assert abs(cdf[:, 1].mean(dtype=float) - 0.3) < 4.5 * np.sqrt(0.21 / len(cdf))


def test_masses_of_a_batch_with_an_empty_cell(key):
    masses = bnp.DirichletProcess([2.0, 9.0]).sample_masses(key, [0.25, 0, 0.75], 20_000)
    assert masses.shape == (20_000, 2, 3)
    assert not masses[..., 1].any()
    for column, theta in zip(masses[..., 0].T, (2, 9), strict=True):
        assert_law(column, *(stats.beta(t / 4, 3 * t / 4).cdf for t in (theta, 1.4 * theta)))


def test_bad_base_masses(key):
    process = bnp.StableProcess(0.5)
    with pytest.raises(ValueError, match=r"base_masses must sum to 1, got 0\.9"):
        process.sample_masses(key, [0.4, 0.5])
    assert np.isnan(jax.jit(process.sample_masses)(key, np.array([0.4, 0.5]))).all()
