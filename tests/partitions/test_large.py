"""Counts of the size that words and sequencing reads have."""

import jax
import mpmath as mp
import numpy as np
import oracles  # noqa: F401  (It sets mpmath's precision.)
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, optimize, special, stats

import jaxbnp as bnp
from jaxbnp.special.stirling import log_stirling_over_factorial

pytestmark = pytest.mark.usefixtures("quick_compilation")


def zipf_counts(items, power, ranks):
    chances = np.arange(1, ranks + 1) ** -power
    counts = np.random.default_rng(0).multinomial(items, chances / chances.sum())
    return counts[counts > 0]


def rising_ratio(a, step, m):
    return mp.exp(
        mp.loggamma(a + step + m) - mp.loggamma(a + m) - mp.loggamma(a + step) + mp.loggamma(a)
    )


@given(st.floats(0, 0.9999), st.floats(-4, 9), st.integers(1, 60))
def test_stirling_numbers_against_their_recursion(alpha, exponent, m):
    r, logs = 10**exponent, np.append(0, np.full(m, -np.inf))
    for done in range(m):
        growth = np.maximum(r + (done - alpha * np.arange(m + 1)), 1e-300)
        logs = np.logaddexp(logs + np.log(growth), np.append(-np.inf, logs[:-1]))
    found = log_stirling_over_factorial(alpha, r, m, np.arange(m + 1)) + special.gammaln(m + 1)
    np.testing.assert_allclose(found, logs, atol=1e-8)


def test_expected_clusters_at_any_size(dtype):
    tolerance = 2e-5 if dtype is np.float32 else 1e-11
    for n in (2, 30, 10**9, 10**15):
        thetas = np.array([1e-3, 50, 1e12])
        harmonic = [float(t * (mp.digamma(t + mp.mpf(n)) - mp.digamma(t))) for t in thetas]
        for process in (
            bnp.DirichletProcess(thetas),
            bnp.NormalizedGeneralizedGammaProcess(0, thetas),
        ):
            np.testing.assert_allclose(process.expected_num_clusters(n), harmonic, rtol=tolerance)
        alphas = np.array([0.25, 0.5, 1 - 2.0**-10])
        stable = [float(rising_ratio(mp.mpf(1), a, n - 1)) for a in alphas]
        for process in (
            bnp.StableProcess(alphas),
            bnp.NormalizedGeneralizedGammaProcess(alphas, 1e-17),
        ):
            np.testing.assert_allclose(process.expected_num_clusters(n), stable, rtol=tolerance)


def test_the_inverse_gaussian_mean_against_its_total_mass():
    """E Kₙ = θ E √(1 + 2Γₙ/T) - θ, with T inverse-Gaussian; and Γₙ is n, to 1/8n."""
    theta, n = 7.0, 10**9
    expected = theta * stats.invgauss(1 / theta, scale=theta**2).expect(
        lambda t: np.sqrt(1 + 2 * n / t) - 1
    )
    found = bnp.NormalizedInverseGaussianProcess(theta).expected_num_clusters(n)
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess])
@pytest.mark.slow
def test_the_hosts_pmf_is_the_recursions(kind):
    posterior = kind([0.0, 0.6, 0.99], [0.01, 3.0, 500]).posterior([0.1, 0.2], [30, 1])
    by_recursion = jax.jit(lambda law: law.new_clusters_pmf(5000))(posterior)
    np.testing.assert_allclose(
        posterior.new_clusters_pmf(5000), by_recursion, rtol=2e-5, atol=1e-290
    )


def test_the_pmf_of_a_million_draws(dtype):
    pmf = np.asarray(bnp.DirichletProcess(50).num_clusters_pmf(10**6), float)
    k, chances = np.arange(pmf.size), 50 / (50 + np.arange(10**6))
    mean = pmf @ k
    expected = [1, chances.sum(), chances @ (1 - chances)]
    np.testing.assert_allclose([pmf.sum(), mean, pmf @ (k - mean) ** 2], expected, rtol=2e-6)


def test_work_of_many_minutes_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"1,000,000 draws.*outside jit"):
        jax.jit(lambda theta: bnp.DirichletProcess(theta).num_clusters_pmf(10**6))(50.0)
    with pytest.raises(MemoryError, match="expected_num_clusters"):
        bnp.DirichletProcess(50).num_clusters_pmf(10**11)
    with pytest.raises(ValueError, match="at most 1e12"):
        bnp.fit(bnp.DirichletProcess, [2, 1]).new_species(10**13)


@pytest.mark.parametrize("m", [10**6, 10**10])
@pytest.mark.slow
def test_a_pitman_yor_forecast_against_its_moments(m):
    """With so many species the law is all but normal, and one skewness term settles its ends."""
    with jax.enable_x64(False):
        fit = bnp.fit(bnp.PitmanYorProcess, zipf_counts(10**6, 1.1, 10**6))
        forecast = fit.new_species(m, uncertain=False)
    alpha, theta = (mp.mpf(float(p)) for p in fit.process.parameters.values())
    start = fit.counts.size + theta / alpha
    rising = [mp.rf(start, r) * rising_ratio(theta + 10**6, r * alpha, m) for r in (1, 2, 3)]
    mean, square = rising[0], rising[1] - rising[0]
    deviation = mp.sqrt(square - mean**2)
    third = rising[2] - 3 * square - 2 * mean - 3 * mean * square + 2 * mean**3
    z = stats.norm.ppf([0.025, 0.975])
    ends = (
        float(mean - start) + float(deviation) * z + float(third / deviation**2) * (z * z - 1) / 6
    )
    assert forecast.mean == pytest.approx(float(mean - start), rel=1e-7)
    np.testing.assert_allclose(forecast[1:], ends, rtol=1e-5)


def test_a_rare_new_species_after_a_billion_draws():
    fit = bnp.fit(bnp.DirichletProcess, [10**9, 1])
    theta = mp.mpf(float(fit.process.concentration))
    expected = theta * (mp.digamma(theta + 11 * 10**9 + 1) - mp.digamma(theta + 10**9 + 1))
    assert fit.new_species(10**10, uncertain=False).mean == pytest.approx(float(expected), rel=1e-9)


def test_a_forecast_from_few_species_against_its_limit():
    """At discount ½, the count over √m tends to 2 √(G / B): a skewed law, with known quantiles."""
    fit = bnp.Fit(bnp.StableProcess(0.5), 0.0, None, np.array([2.0, 1.0]))
    m, n, k = 10**10, 3, 2

    def cdf(x):
        # Beta(k, 2n - k) times the diversity of Pitman-Yor(½, n), which is 2 √Gamma(n + ½).
        beta = stats.beta(k, 2 * n - k)
        return integrate.quad(
            lambda b: beta.pdf(b) * special.gammainc(n + 0.5, (x / b / 2) ** 2), 0, 1
        )[0]

    ends = [optimize.brentq(lambda x, q=q: cdf(x) - q, 1e-3, 20) * m**0.5 for q in (0.025, 0.975)]
    np.testing.assert_allclose(fit.new_species(m, uncertain=False)[1:], ends, rtol=3e-4)


@pytest.mark.slow
def test_a_billion_reads_are_fitted_in_float64_whatever_the_setting():
    counts = zipf_counts(10**9, 1.7, 200_000)
    reference = bnp.fit(bnp.NormalizedInverseGaussianProcess, counts)
    with jax.enable_x64(False):
        fit = bnp.fit(bnp.NormalizedInverseGaussianProcess, counts)
        ax = bnp.plot.discovery_curve(fit, 10**10, ax=Figure().subplots())
        assert (fit.process.dtype, jax.config.jax_enable_x64) == (np.float32, False)
    assert fit.process.concentration == pytest.approx(11.40, abs=0.1)
    assert fit.log_likelihood == reference.log_likelihood
    rarefied, forecast = (line.get_ydata() for line in ax.lines[:2])
    np.testing.assert_allclose(rarefied[[0, -1]], [1, counts.size], rtol=1e-5)
    assert forecast[-1] == pytest.approx(200_000, rel=0.02)
    # Under the process, the latent variable grows as the sample does, and the species as its root.
    new = fit.new_species(10**10, uncertain=False).mean
    assert counts.size + new == pytest.approx(counts.size * 11**0.5, rel=1e-4)


@pytest.mark.slow
def test_calibration_at_a_billion_draws_in_float32():
    with jax.enable_x64(False):
        prior = bnp.calibrate(bnp.PitmanYorProcess, 10**9, 50_000, 2000)
    alpha, theta = (mp.mpf(float(p)) for p in prior.parameters.values())
    rising = [mp.rf(theta / alpha, r) * rising_ratio(theta, r * alpha, 10**9) for r in (1, 2)]
    found = rising[0] - theta / alpha, mp.sqrt(rising[1] - rising[0] - rising[0] ** 2)
    np.testing.assert_allclose(np.array(found, float), [50_000, 2000], rtol=1e-4)
