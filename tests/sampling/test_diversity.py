"""Hill numbers, against closed forms and against sums over very many atoms."""

import jax
import numpy as np
import pytest
from checks import assert_mean, assert_same_law
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")

DRAWS, COUNTS = 20_000, np.array([30, 7, 3, 1, 1, 1])


def mean_power_sum(discount, concentration, q):
    logs = special.gammaln([q - discount, concentration + 1, 1 - discount, concentration + q])
    return np.exp(logs @ [1, 1, -1, -1])


def mean_square_of_power_sum(discount, concentration, q):
    """From the chance that the first two size-biased atoms differ."""
    logs = special.gammaln([q - discount, 1 - discount, concentration + 1, concentration + 2 * q])
    pairs = (concentration + discount) * np.exp(logs @ [2, -2, 1, -1])
    return mean_power_sum(discount, concentration, 2 * q) + pairs


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("discount", "concentration"), [(0.9, 10), (0.95, 1), (0, 3), (0, 1e5), (0.5, -0.3), (0.3, 3e3)]
)
def test_means_and_variances_of_pitman_yor(discount, concentration, dtype, key):
    orders = np.array([1, (1 + discount) / 2, 1.5, 2])
    prior = bnp.PitmanYorProcess(dtype(discount), dtype(concentration))
    numbers = np.asarray(prior.sample_diversity(key, orders, DRAWS))
    assert numbers.dtype == dtype
    entropy = special.digamma(concentration + 1) - special.digamma(1 - discount)
    assert_mean(np.log(numbers[:, 0], dtype=float), entropy, 0.05)
    for q, own in zip(orders[1:], numbers.T[1:].astype(float), strict=True):
        mean = mean_power_sum(discount, concentration, q)
        assert_mean(own ** (1 - q), mean, 0.15)
        variance = mean_square_of_power_sum(discount, concentration, q) - mean**2
        if concentration < 1e4:  # Past that, the formula has too few digits.
            assert_mean((own ** (1 - q) - mean) ** 2, variance, 0.6)


@pytest.mark.slow
def test_the_entropy_of_a_posterior(dtype, key):
    (discount, concentration), (n, k) = (0.8, 5.0), (COUNTS.sum(), len(COUNTS))
    posterior = bnp.PitmanYorProcess(discount, concentration).posterior(list("abcdef"), COUNTS)
    seen = (COUNTS - discount) @ special.digamma(COUNTS - discount + 1)
    unseen = (concentration + k * discount) * special.digamma(1 - discount)
    entropy = special.digamma(concentration + n + 1) - (seen + unseen) / (concentration + n)
    assert_mean(np.log(posterior.sample_diversity(key, 1, DRAWS)), entropy, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        bnp.StableProcess(0.4),
        bnp.NormalizedInverseGaussianProcess(3.0),
        bnp.NormalizedGeneralizedGammaProcess(0.2, 60.0),
        bnp.FiniteProcess(600.0, 0.7),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_every_prior_and_posterior_has_the_law_of_a_long_sum(prior, key):
    for law in prior, prior.posterior(np.arange(6), COUNTS):
        weights = np.asarray(law.sample_weights(key, 4000, method=bnp.FergusonKlass(900)).weights)
        numbers = law.sample_diversity(jax.random.key(1), [1.5, np.inf], 4000)
        assert_same_law(numbers[:, 0], np.sum(weights**1.5, axis=1) ** -2, 0.3)
        assert_same_law(numbers[:, 1], 1 / weights.max(axis=1), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [4.0, 256.0, 1e5])
def test_a_finite_process_counts_its_atoms(rate, dtype, key):
    numbers = np.asarray(bnp.FiniteProcess(rate).sample_diversity(key, [0, 1], DRAWS), float)
    assert np.all(numbers[:, 0] % 1 == 0)
    assert_mean(numbers[:, 0], rate / stats.poisson.sf(0, rate), 0.03)
    # Given k atoms, the mean entropy is ψ(k + 1) - ψ(2).
    assert_mean(
        np.log(numbers[:, 1]) - special.digamma(numbers[:, 0] + 1), -special.digamma(2), 0.03
    )


@given(st.floats(0, 0.9375, width=32), st.floats(-4, 5), st.integers(0, 1000))
def test_a_profile_falls_smoothly_and_is_infinite_up_to_the_discount(discount, power, seed):
    orders = np.float32([discount / 2, discount, 0.99, 1 - 1e-6, 1, 1 + 1e-6, 1.01, 2, 50, np.inf])
    with jax.enable_x64(False):
        prior = bnp.PitmanYorProcess(discount, 10**power)
        numbers = np.asarray(prior.sample_diversity(jax.random.key(seed), orders, 8))
    assert np.isposinf(numbers[:, :2]).all()
    assert np.all(np.diff(np.log(numbers[:, 2:])) <= 1e-4)
    assert np.all(numbers >= 1 - 1e-6)
    np.testing.assert_allclose(numbers[:, 3], numbers[:, 5], rtol=2e-3)


@pytest.mark.slow
def test_shapes_and_refusals(key):
    priors = bnp.DirichletProcess([1.0, 5.0])
    assert priors.sample_diversity(key, np.ones((3, 4)), 5).shape == (5, 2, 3, 4)
    with pytest.raises(ValueError, match="order must be at least 0"):
        priors.sample_diversity(key, -1)
    with pytest.raises(ValueError, match="discrete base"):
        bnp.DirichletProcess(1.0, lambda k, s: jax.random.poisson(k, 3, s)).sample_diversity(key, 1)
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda theta: bnp.DirichletProcess(theta).sample_diversity(key, 2))(1.0)
