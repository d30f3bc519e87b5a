import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from checks import assert_mean, assert_same_law, fits_pmf, power_sum
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxbnp as bnp
from jaxbnp.partitions import large
from jaxbnp.special.stirling import _by_recursion, log_stirling_over_factorial
from jaxbnp.variates.poisson import draw_poisson
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

pytestmark = pytest.mark.usefixtures("quick_compilation")

# The last has two modes of like mass, at 3 atoms and at 171.
PARTITIONS = [
    (3.5, 1.0, [4, 2, 1]),
    (0.01, 0.3, [50, 1, 1]),
    (1e5, 0.5, [2, 1, 1]),
    (400.0, 1.0, [398, 2]),
    (60.0, 25.0, [3] * 40),
    (300.0, 4.0, [60, 40, 16]),
]


def padded(counts):
    return np.pad(counts, (0, 40 - len(counts)))


def log_eppf(rate, gamma, counts):
    v = oracles.finite_v(rate, gamma, sum(counts), len(counts))
    return mp.log(v * mp.fprod(mp.rf(1 + mp.mpf(gamma), size - 1) for size in counts))


def by_definition(rate, gamma, paths):
    """Ranked weights, with a row for each path."""
    rng = np.random.default_rng(0)
    atoms = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1, (paths, 1)), rate)
    jumps = rng.gamma(gamma, size=(paths, int(atoms.max()) + 1))
    jumps = -np.sort(-jumps * (np.arange(jumps.shape[1]) < atoms))
    return jumps / jumps.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("rate", [1e-3, 9.9, 10.0, 300.0, 1e5])
def test_poisson_draws(key, dtype, rate):
    draws = jax.jit(lambda r: draw_poisson(Stream.from_key(key, r.dtype), r, (10**6,)))(dtype(rate))
    values, wrong = np.arange(2 * rate + 50), rate + 0.02 * rate**0.5
    assert fits_pmf(np.asarray(draws, int), stats.poisson.pmf(values, rate))
    assert not fits_pmf(np.asarray(draws, int), stats.poisson.pmf(values, wrong))


@pytest.mark.parametrize(("rate", "gamma", "counts"), PARTITIONS)
def test_partition_chances_and_the_number_of_atoms(key, dtype, rate, gamma, counts):
    rate, gamma, n, k = float(dtype(rate)), float(dtype(gamma)), sum(counts), len(counts)
    prior, close = bnp.FiniteProcess(rate, gamma), 1e-11 if dtype is np.float64 else 3e-4
    expected = float(log_eppf(rate, gamma, counts))
    assert prior.log_eppf(padded(counts)) == pytest.approx(expected, rel=close / 30, abs=close)
    terms, pmf = oracles.finite_terms(rate, gamma, n, k), np.zeros(110_001)
    total = mp.fsum(terms.values())
    pmf[list(terms)] = [term / total for term in terms.values()]
    found = prior.num_components_pmf(padded(counts), 110_000)
    np.testing.assert_allclose(found, pmf, rtol=10 * close, atol=1e-12)
    drawn = np.asarray(k + draw_unseen(key, prior, dtype(n), dtype(k)), int)
    assert fits_pmf(drawn, pmf)
    mean = pmf @ np.arange(len(pmf))
    deviation = np.sqrt(pmf @ (np.arange(len(pmf)) - mean) ** 2)
    assert_mean(drawn, mean, rejects=0.04 * deviation / mean)


@jax.jit
def draw_unseen(key, prior, n, k):
    noise = KeyNoise(Stream.from_key(key, prior.dtype), 100_000)
    return prior.partition_law.draw_num_unseen(noise, n, k)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "gamma", "counts"), [PARTITIONS[0], PARTITIONS[3]])
def test_derivatives_of_the_partition_chance(rate, gamma, counts):
    def ours(point):
        return bnp.FiniteProcess(*point).log_eppf(padded(counts))

    def theirs(*orders):
        return float(mp.diff(lambda *at: log_eppf(*at, counts), (rate, gamma), orders))

    point = jnp.array([rate, gamma])
    np.testing.assert_allclose(jax.grad(ours)(point), [theirs(1, 0), theirs(0, 1)], rtol=1e-9)
    np.testing.assert_allclose(jax.jacrev(jax.grad(ours))(point)[0, 1], theirs(1, 1), rtol=1e-8)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", [bnp.FergusonKlass(40), bnp.StickBreaking(40)])
@pytest.mark.parametrize(("rate", "gamma"), [(45.0, 0.5), (0.7, 3.0), (300.0, 2.0)])
def test_paths_against_the_definition(key, dtype, method, rate, gamma):
    prior, true = bnp.FiniteProcess(rate, gamma), by_definition(rate, gamma, 40_000)
    drawn = prior.sample_weights(key, 40_000, method=method)
    np.testing.assert_allclose(drawn.weights.sum(axis=1) + drawn.residual, 1, rtol=2e-5)
    counts = stats.poisson.pmf(np.arange(1, 40), rate) / -np.expm1(-rate)
    assert rate > 100 or fits_pmf(np.asarray(drawn.count) - 1, [*counts, 1 - counts.sum() + 1e-12])
    squares = oracles.expected_power_sum(prior, 2)
    assert_mean(power_sum(drawn, 2), squares * prior.variance_ratio(method), rejects=0.02)
    if isinstance(method, bnp.StickBreaking):
        assert_mean(drawn.weights[:, 0], squares, rejects=0.05)
    elif rate > 1:
        assert_same_law(drawn.weights[:, 0], true[:, 0])
        assert_same_law(drawn.weights[:, 20], true[:, 20])
        assert_same_law(drawn.residual, true[:, 40:].sum(axis=1), 0.05 if rate > 100 else 1)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "gamma"), [(4.0, 0.5), (0.01, 1.0), (1e5, 0.2)])
def test_exact_masses_and_observations(key, dtype, rate, gamma):
    prior = bnp.FiniteProcess(rate, gamma)
    ties, triples = (oracles.expected_power_sum(prior, power) for power in (2, 3))
    assert prior.cdf_variance(0.3) == pytest.approx(0.21 * ties, rel=2e-5)
    errors = np.asarray(prior.sample_cdf(key, 0.3, 400_000), float) - 0.3
    assert_mean(errors**2, 0.21 * ties, rejects=0.03)
    assert_mean(errors**3, 0.21 * 0.4 * triples)
    clusters = np.asarray(prior.sample_partition(key, 700, 4000)).max(axis=1) + 1
    pmf = np.asarray(prior.num_clusters_pmf(700), float)
    assert rate < 1 or fits_pmf(clusters, pmf)
    assert_mean(clusters, pmf @ np.arange(701), rejects=0.06)
    assert prior.expected_num_clusters(700) == pytest.approx(pmf @ np.arange(701), rel=2e-5)


def test_the_law_of_the_number_of_clusters_sums_the_partitions():
    labels = np.array(oracles.set_partitions(6))
    prior, sizes = bnp.FiniteProcess(2.5, 1.7), (labels[..., None] == np.arange(40)).sum(axis=1)
    expected = np.bincount(labels.max(axis=1) + 1, np.exp(prior.log_eppf(sizes)))
    np.testing.assert_allclose(prior.num_clusters_pmf(6), expected, rtol=1e-11)


@pytest.mark.parametrize("gamma", [1e-3, 0.4, 1.0, 3.0, 40.0, 1e4])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (5000, 300)])
def test_stirling_numbers_at_a_negative_discount(gamma, n, k):
    found = log_stirling_over_factorial(-gamma, n + k * gamma, 1001, np.arange(1002))
    np.testing.assert_allclose(found, _by_recursion(-gamma, n + k * gamma, 1001), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bnp.FergusonKlass(24), bnp.StickBreaking(24)])
@pytest.mark.usefixtures("optimized")
def test_the_posterior_against_the_definition(key, dtype, method):
    posterior = bnp.FiniteProcess(5.0, 0.7).posterior([0.1, 0.6, 0.9], [4, 2, 1])
    terms, rng = oracles.finite_terms(5.0, 0.7, 7, 3), np.random.default_rng(0)
    chances = special.softmax([float(mp.log(term)) for term in terms.values()])
    unseen = rng.choice(list(terms), 50_000, p=chances) - 3
    below = rng.binomial(unseen, 0.5)
    true = rng.beta(4.7 + 0.7 * below, 4.4 + 0.7 * (unseen - below))
    assert_same_law(posterior.sample_cdf(key, 0.5, 50_000, method=method), true, rejects=0.02)
    if method:
        counts = posterior.sample_weights(key, 50_000, method=method).count
        assert fits_pmf(np.asarray(counts) - 3, chances)
        return
    new = posterior.predictive()[1]
    assert_mean(0.7 * unseen / (7 + 0.7 * (3 + unseen)), new, rejects=0.03)
    further = np.sort(posterior.sample_observations(key, 6, 50_000))
    is_new = ~np.isin(further, posterior.values) & (np.diff(further, prepend=-1) > 0)
    assert fits_pmf(is_new.sum(axis=1), posterior.new_clusters_pmf(6))


@pytest.mark.slow
def test_a_posterior_with_no_data_is_the_prior(key):
    prior = bnp.FiniteProcess(1.5, 0.7)
    empty = prior.posterior([0.5], [0])
    for method in (None, bnp.StickBreaking(24)):
        errors = np.asarray(empty.sample_cdf(key, 0.3, 100_000, method=method)) - 0.3
        assert_mean(errors**2, prior.cdf_variance(0.3), rejects=0.05)


@pytest.mark.slow
def test_a_path_with_too_little_room_keeps_the_rest(key, dtype):
    prior, method = bnp.FiniteProcess(1e5), bnp.FergusonKlass(1000)
    drawn = prior.sample_weights(key, 200, method=method)
    # The top hundredth of exponential jumps holds (1 + log 100) / 100 of their sum.
    assert_mean(drawn.residual, 1 - (1 + np.log(100)) / 100, rejects=0.001)
    assert prior.variance_ratio(method) == pytest.approx(stats.gamma.sf(np.log(100), 3), rel=1e-3)
    assert jax.jit(lambda p: p.variance_ratio(method))(prior) == pytest.approx(0.1621, abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_paths_have_a_gradient_in_the_concentration_alone(key):
    def squares(rate, gamma):
        drawn = bnp.FiniteProcess(rate, gamma).sample_weights(
            key, 20_000, method=bnp.FergusonKlass(30)
        )
        return jnp.sum(drawn.weights**2, axis=1)

    def exact(gamma):
        return 4 * bnp.FiniteProcess(4.0, gamma).cdf_variance(0.5)

    slopes = jax.jacfwd(squares, 1)(4.0, 0.8)
    assert_mean(slopes, jax.grad(exact)(0.8), rejects=0.05)
    assert jax.grad(lambda g: squares(4.0, g).mean())(0.8) == pytest.approx(slopes.mean())
    with pytest.raises(TypeError, match="whole number of atoms"):
        jax.grad(lambda rate: squares(rate, 0.8).mean())(4.0)


def test_what_has_no_meaning_is_refused():
    prior = bnp.FiniteProcess(3.0)
    with pytest.raises(ValueError, match="whole number of atoms"):
        prior.latent_size(bnp.StickBreaking(5))
    with pytest.raises(ValueError, match="must be one of FergusonKlass, StickBreaking"):
        prior.sample(jax.random.key(0), method=bnp.StableSeries(5))
    with pytest.raises(ValueError, match="rate must be positive and at most 1e12"):
        bnp.FiniteProcess(1e13)
    with pytest.raises(ValueError, match="takes no std"):
        bnp.calibrate(bnp.FiniteProcess, 50, 10, 2.0)


@pytest.mark.slow
def test_an_invalid_traced_member_spoils_only_itself(key):
    def draws(rate):
        prior = bnp.FiniteProcess(rate)
        given = prior.posterior([0.5], [3])
        paths = (x.sample_weights(key, method=bnp.FergusonKlass(3)) for x in (prior, given))
        cdfs = prior.sample_cdf(key, 0.3), given.sample_cdf(key, 0.3)
        return jnp.stack([prior.log_eppf([2, 1]), *cdfs, *(x.weights[0] for x in paths)])

    found = jax.jit(jax.vmap(draws))(jnp.array([2.0, -1.0, np.inf, np.nan]))
    assert np.isfinite(found[0]).all()
    assert np.isnan(found[1:]).all()


@given(st.floats(-4, 11), st.floats(-4, 4), st.lists(st.integers(1, 200), min_size=1, max_size=39))
def test_the_next_item_goes_somewhere(log_rate, log_gamma, counts):
    """The chances of a partition's extensions sum to its own."""
    prior, sizes = bnp.FiniteProcess(np.exp(log_rate), np.exp(log_gamma)), padded(counts)
    logs = np.asarray(prior.log_eppf(sizes + np.eye(41, 40, dtype=int)))
    assert special.logsumexp(logs[: len(counts) + 1]) == pytest.approx(logs[-1], abs=1e-8)


@pytest.mark.slow
def test_endless_draws_meet_every_atom_of_even_weight():
    posterior = bnp.FiniteProcess(30.0, 1e4).posterior([0.1, 0.2], [2, 1])
    law = large.new_clusters(posterior.prior.partition_law, 3, 2, 10**9, large.NEGLIGIBLE)
    unseen = posterior.prior.num_components_pmf([2, 1], 2 + law.high)[2 + law.low :]
    np.testing.assert_allclose(law.pmf(), unseen, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("rate", [3.0, [3.0, 5.0]])
def test_every_call_traces_under_strict_promotion(key, dtype, rate):
    prior, batch = bnp.FiniteProcess(np.asarray(rate, dtype)), np.shape(rate)
    for law in prior, prior.posterior([0.1, 0.6], [4, 2]):
        for call, last in (
            (lambda key, law=law: law.sample(key, 3).residual, ()),
            (lambda key, law=law: law.sample_cdf(key, [0.2, 0.5], 3), (2,)),
            (lambda key, law=law: law.sample_observations(key, 5, 3), (5,)),
        ):
            assert jax.eval_shape(call, key).shape == (3, *batch, *last)
    for call in (
        lambda prior: prior.log_eppf([3, 1]),
        lambda prior: prior.expected_num_clusters(9),
        lambda prior: prior.num_clusters_pmf(9)[..., 0],
        lambda prior: prior.num_components_pmf([3, 1], 9)[..., 0],
    ):
        assert jax.eval_shape(call, prior).shape == batch
