import jax
import numpy as np
import pytest
from checks import assert_law, assert_mean

import jaxbnp as bnp
from jaxbnp.partitions.latent import posterior_log_mass
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

pytestmark = pytest.mark.usefixtures("quick_compilation")

# The discount, the mass, n and k, and an interval that holds log U. A float32 resolves each spread.
CASES = [
    (0.5, 1.0, 50, 7, (-5, 12)),
    (2**-10, 2**-10, 1, 1, (-20, 4000)),
    (0.5, 1e6, 2e9, 2, (5.05, 5.08)),
    (0.9, 1e3, 1e9, 1e7, (10.1, 10.14)),
]


def test_the_latent_variable_has_its_density_however_sharp_that_is(key, dtype):
    @jax.jit
    def draw(*fields):
        return posterior_log_mass(KeyNoise(Stream.from_key(key, np.dtype(dtype)), 30_000), *fields)

    for *fields, ends in CASES:
        alpha, mass, n, k = map(float, map(dtype, fields))
        v = np.linspace(*ends, 200_001)
        time = np.logaddexp(0, v)
        logs = k * alpha * time - n * np.logaddexp(0, -v) - mass * np.expm1(alpha * time) / alpha
        assert max(logs[0], logs[-1]) < logs.max() - 15
        levels = np.cumsum(np.exp(logs - logs.max()))
        levels, grid = levels / levels[-1], np.log(mass) + alpha * time
        centre = np.interp(0.5, levels, grid)

        def cdf(x, stretch=1.0, grid=grid, levels=levels, centre=centre):
            return np.interp(centre + (x - centre) * stretch, grid, levels)

        assert_law(np.ravel(draw(*map(dtype, fields))), cdf, lambda x, cdf=cdf: cdf(x, 1.2))


@pytest.mark.slow
def test_a_posterior_with_a_great_mass_and_much_data_still_draws_new_values(key, dtype):
    posterior = bnp.NormalizedGeneralizedGammaProcess(0.5, 1e6).posterior([0, 1e-30], [1e9, 1e9])
    new = posterior.predictive()[1]
    assert_mean(posterior.sample_observations(key, 4, 50_000).ravel() > 1e-20, new, 0.3)
    np.testing.assert_allclose(1 - posterior.sample_cdf(key, 1e-20, 100), new, rtol=0.005)


def test_predictives_stay_finite_when_rounding_exceeds_the_log_densitys_range():
    def new(dtype):
        prior = bnp.NormalizedGeneralizedGammaProcess(dtype(0.5), dtype(1e8))
        return prior.posterior([0.1, 0.9], [5e13, 5e13]).predictive()[1]

    np.testing.assert_allclose(new(np.float32), new(np.float64), rtol=1e-3)


def test_an_exact_cdf_names_a_gradient_that_this_posterior_has(key):
    def mean(mass):
        posterior = bnp.NormalizedInverseGaussianProcess(mass).posterior([0.1], [3])
        return posterior.sample_cdf(key, 0.5)

    with pytest.raises(TypeError, match="differentiate log_eppf"):
        jax.eval_shape(jax.grad(mean), 1.0)
