import jax
import mpmath as mp
import numpy as np
import oracles
import pytest
from checks import assert_mean, power_sum
from scipy import integrate, special, stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("strict", "quick_compilation")


def test_xi(dtype):
    thetas = np.geomspace(1e-6, 1e8, 15)
    expected = [float(1 / (mp.exp(t) * mp.expint(3, t))) for t in thetas]
    found = bnp.NormalizedInverseGaussianProcess(thetas).xi()
    np.testing.assert_allclose(found, expected, rtol=50 * np.finfo(dtype).eps)


def test_moments_and_chebyshev():
    process = bnp.PitmanYorProcess([0.0, 0.5], 9)
    np.testing.assert_allclose(process.cdf_mean([0.2, 2]), [[0.2, 1]] * 2)
    np.testing.assert_allclose(process.cdf_variance([0.2, 2]), [[0.016, 0], [0.008, 0]])
    np.testing.assert_allclose(process.deviation_bound(0.2, 0.1), [1, 0.8])


def test_generalized_gamma_variance_and_its_special_cases():
    found = 4 * bnp.NormalizedGeneralizedGammaProcess([0, 0.5, 0.8], [3, 5, 0.96]).cdf_variance(0.5)
    expected = [1 / 4, 1 / 12.7931720095, 0.2 * oracles.generalized_gamma_v(0.8, 0.96, 2, 1)]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_lemma_1(dtype):
    def by_scipy(discount, concentration, i):
        a, b = 1 - discount, concentration + i * discount

        def in_order(u):
            odds = stats.betaprime.ppf(u, a, b)
            return special.betainc(a, b + discount, min(odds, 1))

        return integrate.quad(in_order, 0, 1, points=[special.betainc(a, b, 0.5)], epsabs=1e-10)[0]

    settings = [(0.1, 1), (0.1, 10), (0.9, 1), (0.5, -0.3), (0, 0.1), (0.3, 1e6)]
    found = bnp.PitmanYorProcess(*np.transpose(settings)).stick_order_probability([1, 100])
    expected = [[by_scipy(*setting, i) for i in (1, 100)] for setting in settings]
    np.testing.assert_allclose(found, expected, atol=5e-6 if dtype is np.float32 else 1e-7)
    np.testing.assert_allclose([found[0, 0], found[1, 1]], [0.672440, 0.511698], atol=3e-6)


def test_the_default_keeps_the_variance_to_a_fifth_of_a_percent():
    discounts, concentrations = np.array([[0.1], [0.5], [0.9], [0.99]]), np.array([1, 10, 50])
    ratios = bnp.PitmanYorProcess(discounts, concentrations).variance_ratio()
    assert np.all((ratios > 0.998) & (ratios <= 1))
    assert np.all(bnp.NormalizedInverseGaussianProcess([1, 50]).variance_ratio() > 0.998)


def test_ratios_of_the_papers_methods():
    process = bnp.PitmanYorProcess([0.5, 0.9, 0.99], [50, 10, 10])
    np.testing.assert_allclose(
        process.variance_ratio(bnp.RankedProduct(100, 500)), [1.49, 1.89, 13.8], rtol=0.02
    )
    np.testing.assert_allclose(
        process.variance_ratio(bnp.StickBreaking(50_000, close=True)), [1, 18, 930], rtol=0.03
    )


@pytest.mark.parametrize(
    "process", [bnp.PitmanYorProcess(0.5, 10), bnp.NormalizedGeneralizedGammaProcess(0.3, 8)]
)
@pytest.mark.slow
def test_num_atoms_is_the_least_n_and_simulation_agrees(key, process):
    n, truth = process.num_atoms(0.3), oracles.expected_power_sum(process, 2)
    drawn = process.sample_weights(key, 100_000, method=bnp.FergusonKlass(n))
    kept = power_sum(drawn, 2)
    assert_mean(kept, truth * process.variance_ratio(bnp.FergusonKlass(n)), 0.03)
    assert (kept - drawn.weights[:, -1] ** 2).mean() < 0.7 * truth < kept.mean()


@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess])
@pytest.mark.slow
def test_the_hosts_variance_ratio_is_the_traced_one(kind):
    for n in (1, 30, 10**6):
        traced = jax.jit(lambda prior, n=n: prior.variance_ratio(bnp.FergusonKlass(n)))
        for discount in (0.0, 1e-9, 0.3, 0.999):
            prior = kind(discount, [1e-12, 0.5, 40.0, 1e6, 1e15])
            found = prior.variance_ratio(bnp.FergusonKlass(n))
            np.testing.assert_allclose(found, traced(prior), atol=1e-9)
