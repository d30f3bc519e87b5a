import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_law, assert_mean
from scipy import integrate, stats

from jaxbnp._support.tfp import tfd, tfp
from jaxbnp.distributions import InverseGaussian, NormalizedInverseGaussian, PitmanYorWeights

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_inverse_gaussian_against_scipy(key):
    ours, law = InverseGaussian([2.0, 0.1], 3.0), stats.invgauss(np.array([2, 0.1]) / 3, scale=3)
    x = law.ppf(0.3)
    found = jax.jit(
        lambda d: (d.quantile(0.3), d.log_prob(x), d.cdf(x), d.survival_function(x), d.variance())
    )(ours)
    np.testing.assert_allclose(
        found, [x, law.logpdf(x), law.cdf(x), law.sf(x), law.var()], rtol=1e-9
    )
    assert_mean(ours.sample(40_000, seed=key), law.mean(), 0.04)


@pytest.mark.slow
def test_the_normalized_density_by_quadrature(key):
    def cdf(gamma):
        logit = np.linspace(-25, 25, 20_001)
        x = np.stack([1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))], axis=-1)
        density = np.exp(jax.jit(NormalizedInverseGaussian(gamma).log_prob)(x)) * x.prod(axis=1)
        assert integrate.trapezoid(density, logit) == pytest.approx(1, abs=1e-9)
        return lambda y: np.interp(
            y, x[:, 0], integrate.cumulative_trapezoid(density, logit, initial=0)
        )

    for gamma in ([0.01, 0.03], [1.0, 2.0], [300.0, 100.0]):
        draws = NormalizedInverseGaussian(gamma).sample(40_000, seed=key)[:, 0]
        assert_law(draws, cdf(gamma), cdf(np.multiply(gamma, [1.15, 1])))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [NormalizedInverseGaussian([2.0, 3.0, 4.0]), PitmanYorWeights(0.3, 2.0, 3)], ids=str
)
def test_density_moments_and_draws_agree_on_three_cells(key, law):
    logit = np.linspace(-35, 35, 281)
    first, second = np.meshgrid(1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(-logit)))
    x = np.stack([first, (1 - first) * second, (1 - first) * (1 - second)], axis=-1).reshape(-1, 3)
    mass = np.exp(jax.jit(law.log_prob)(x)) * x.prod(axis=1) / 16
    assert mass.sum() == pytest.approx(1, abs=1e-8)
    mean, covariance, variance = jax.jit(lambda d: (d.mean(), d.covariance(), d.variance()))(law)
    np.testing.assert_allclose(mean, mass @ x, rtol=1e-7)
    np.testing.assert_allclose(covariance, np.cov(x.T, aweights=mass, ddof=0), rtol=1e-6)
    np.testing.assert_allclose(variance, np.diag(covariance))
    assert_mean((law.sample(40_000, seed=key) - mean[None]) ** 2, variance, 0.12)


@pytest.mark.slow
def test_own_draws_have_finite_density_at_tiny_concentrations(key, dtype):
    scales = dtype([1e-6, 1e-2, 1e4])
    for law in (
        InverseGaussian(scales, scales**2),
        NormalizedInverseGaussian(scales[:, None] * np.ones(6, dtype)),
        PitmanYorWeights(dtype(0), scales, 6),
    ):
        assert law.batch_shape == [3]
        log_prob = jax.jit(lambda d: d.log_prob(d.sample(500, seed=key)))(law)
        assert (log_prob.shape, log_prob.dtype) == ((500, 3), dtype)
        assert np.isfinite(log_prob).all()


@pytest.mark.slow
def test_in_a_joint_distribution_under_tfp_mcmc(key):
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        theta = yield InverseGaussian(2.0, 8.0, name="theta")
        yield PitmanYorWeights(0.2, theta, 3, name="sticks")
        yield NormalizedInverseGaussian(theta * jnp.array([0.3, 0.7]), name="masses")

    hmc = tfp.mcmc.HamiltonianMonteCarlo(model.log_prob, step_size=0.2, num_leapfrog_steps=6)
    bijectors = [
        law.experimental_default_event_space_bijector()
        for law in (
            InverseGaussian(2.0, 8.0),
            PitmanYorWeights(0.2, 1.0, 3),
            NormalizedInverseGaussian([1.0, 1.0]),
        )
    ]
    kernel = tfp.mcmc.TransformedTransitionKernel(hmc, bijectors)
    # Chains start far from the mean of 2, at 4.
    start = [jnp.full(500, 4.0), jnp.full((500, 3), 1 / 3), jnp.full((500, 2), 0.5)]
    run = jax.jit(
        lambda: tfp.mcmc.sample_chain(
            1, start, kernel=kernel, num_burnin_steps=80, trace_fn=None, seed=key
        )
    )
    assert_mean(run()[0][0], 2, 0.25)
    assert jax.eval_shape(lambda: model.sample(4, seed=key)).sticks.shape == (4, 3)
