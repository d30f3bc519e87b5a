"""Each construction against an independent one. A parameter's values share one compilation."""

from functools import cache

import jax
import numpy as np
import oracles
import pytest
from checks import assert_mean, assert_same_law, power_sum
from scipy import stats

import jaxbnp as bnp
import jaxbnp.bijectors  # TFP cannot load under strict promotion.

pytestmark = pytest.mark.usefixtures("strict")

PATHS = 100_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def normalized(jumps):
    return -np.sort(-jumps / jumps.sum(axis=-1, keepdims=True))


def stable_weights(rng, discount, shape):
    return normalized(rng.standard_exponential(shape).cumsum(axis=-1) ** (-1 / discount))


def check_against(process, method, key, oracle):
    drawn = process.sample_weights(key, PATHS, method=method)
    assert drawn.log_weights.dtype == process.dtype
    for rank in (0, 2):
        assert_same_law(drawn.weights[:, rank], oracle[:, rank], 0.08)
    if process.dtype == np.float64:
        assert_mean(
            power_sum(drawn, 2),
            process.variance_ratio(method) * oracles.expected_power_sum(process, 2),
            0.03,
        )
    return drawn


def test_algorithm_a_is_a_sorted_dirichlet(key, rng, dtype):
    check_against(
        bnp.DirichletProcess(3),
        bnp.OrderedQuantiles(8),
        key,
        normalized(rng.gamma(3 / 8, size=(PATHS, 8))),
    )


def test_algorithm_b(key, rng, dtype):
    check_against(
        bnp.StableProcess(0.7), bnp.StableSeries(8), key, stable_weights(rng, 0.7, (PATHS, 8))
    )


@pytest.mark.slow
def test_algorithm_c_and_its_shortcut_to_a_cdf(key, rng, dtype):
    outer = rng.dirichlet(np.full(4, 0.5), PATHS)
    oracle = normalized(
        (outer[..., None] * stable_weights(rng, 0.6, (PATHS, 4, 5))).reshape(PATHS, 20)
    )
    process, method = bnp.PitmanYorProcess(0.6, 2), bnp.RankedProduct(4, 5)
    assert np.all(np.diff(check_against(process, method, key, oracle).log_weights) <= 0)
    cdf = process.sample_cdf(key, 0.4, PATHS, method=method)
    assert_same_law(cdf, np.sum(oracle * (rng.random(oracle.shape) <= 0.4), axis=1), 0.08)
    assert np.isfinite(
        bnp.PitmanYorProcess(1e-30, 2).sample_cdf(key, 0.4, PATHS, method=method)
    ).all()


def test_algorithm_d_is_sorted_inverse_gaussians(key, rng, dtype):
    oracle = normalized(rng.wald(2 / 8, (2 / 8) ** 2, (PATHS, 8)))
    check_against(bnp.NormalizedInverseGaussianProcess(2), bnp.OrderedQuantiles(8), key, oracle)


def test_beta_sticks(key, rng, dtype):
    for process, close in [
        (bnp.DirichletProcess(2), True),
        (bnp.PitmanYorProcess(0.6, 3), False),
        (bnp.PitmanYorProcess(0.6, -0.3), False),
        *([(bnp.StableProcess(0.6), True)] if dtype is np.float64 else []),
    ]:
        discount, concentration = float(process.discount), float(process.concentration)
        fractions = rng.beta(1 - discount, concentration + discount * np.arange(1, 4), (PATHS, 3))
        if close:
            fractions[:, -1] = 1
        fractions[:, 1:] *= np.cumprod(1 - fractions, axis=1)[:, :-1]
        drawn = process.sample_weights(key, PATHS, method=bnp.StickBreaking(3, close))
        for stick in (0, 2):
            expected = np.log(np.maximum(fractions[:, stick], 1e-300))  # A stick may round to 1.
            assert_same_law(expected, drawn.log_weights[:, stick], 0.15)
        ratio = process.variance_ratio(bnp.StickBreaking(3, close))
        assert_mean(power_sum(drawn, 2), ratio * oracles.expected_power_sum(process, 2), 0.05)


@cache
def left_by_gig_recursion(corrected):
    """The mass left after three sticks at θ = 1, with index -i/2 or the paper's -1/2."""
    rng, left = np.random.default_rng(0), np.ones(3000)
    for i in range(1, 4):
        root = 1 / np.sqrt(left) if i > 1 else 1.0
        index = -i / 2 if corrected else -1 / 2
        x = stats.geninvgauss.rvs(index, root, size=left.size, random_state=rng) / root
        left = left / (1 + x * rng.normal(size=left.size) ** 2)
    return left


@pytest.mark.slow
def test_inverse_gaussian_sticks_against_the_corrected_gig_recursion(key, dtype):
    process, method = bnp.NormalizedInverseGaussianProcess(1), bnp.StickBreaking(3)
    drawn = process.sample_weights(key, PATHS, method=method)
    assert_same_law(drawn.residual, left_by_gig_recursion(True), 0.25)
    with pytest.raises(AssertionError):
        assert_same_law(drawn.residual, left_by_gig_recursion(False), 0.25)
    assert_mean(power_sum(drawn, 2), process.variance_ratio(method) / 3.3537500564, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("close", [False, True])
def test_the_stopping_rule(key, close):
    process, method = bnp.DirichletProcess(3), bnp.StickBreaking(6, close, epsilon=0.02)
    whole, stopped = (
        process.sample_weights(key, 20_000, method=m) for m in (bnp.StickBreaking(6), method)
    )
    small = np.asarray(whole.weights) < 0.02
    count = np.where(small.any(axis=1), small.argmax(axis=1) + 1, 6)
    np.testing.assert_array_equal(stopped.count, count)
    np.testing.assert_array_equal(stopped.exhausted, ~small.any(axis=1))
    kept = np.arange(6) < (count - close)[:, None]
    np.testing.assert_allclose(np.asarray(stopped.weights)[kept], np.asarray(whole.weights)[kept])
    np.testing.assert_allclose(power_sum(stopped, 1) + stopped.residual, 1)
    assert_mean(power_sum(stopped, 2), process.variance_ratio(method) / 4, 0.06)


FERGUSON_KLASS = {
    bnp.DirichletProcess: [(0.2,), (8,)],
    bnp.StableProcess: [(0.3,), (0.8,)],
    bnp.PitmanYorProcess: [(0.5, 3), (0, 2), (0.6, 0), (0.6, -0.4), (0.9, 1)],
    bnp.NormalizedInverseGaussianProcess: [(1,)],
    bnp.NormalizedGeneralizedGammaProcess: [(0, 2), (0.25, 2), (0.7, 0.01)],
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", FERGUSON_KLASS)
def test_ferguson_klass_power_sums(key, kind, dtype):
    for parameters in FERGUSON_KLASS[kind]:
        process = kind(*parameters)
        drawn = process.sample_weights(key, 50_000, method=bnp.FergusonKlass(56))
        assert np.all(np.diff(drawn.log_weights) <= 0)
        np.testing.assert_allclose(
            power_sum(drawn, 1) + drawn.residual, 1, atol=30 * np.finfo(dtype).eps
        )
        # The 56 largest lose under 0.2% of Σ w² here, a fraction of a standard error.
        assert_mean(power_sum(drawn, 2), oracles.expected_power_sum(process, 2), 0.1)
        assert_mean(power_sum(drawn, 3), oracles.expected_power_sum(process, 3), 0.16)


@pytest.mark.parametrize(
    "process", [bnp.PitmanYorProcess(0.6, 3), bnp.DirichletProcess(np.float32(3))]
)
@pytest.mark.slow
def test_the_unranked_series_holds_the_same_weights(key, process):
    ranked, unranked = (
        process.sample_weights(
            jax.random.fold_in(key, flag), 50_000, method=bnp.FergusonKlass(3, flag)
        )
        for flag in (True, False)
    )
    for rank in (0, 2):
        assert_same_law(-np.sort(-unranked.weights)[:, rank], ranked.weights[:, rank])
    assert_same_law(unranked.residual, ranked.residual)


@pytest.mark.slow
def test_the_largest_weight_does_not_depend_on_n(key):
    """At 1e6 paths for n = 1 and 10. benchmarks/accuracy.py takes n = 1000 that far too."""

    def largest(concentration, n, paths):
        own_key, method = jax.random.fold_in(key, n), bnp.FergusonKlass(n)
        return (
            bnp.DirichletProcess(concentration)
            .sample_weights(own_key, paths, method=method)
            .weights[:, 0]
        )

    assert_mean(largest(1, 1, 10**6), 0.62432999, 0.003)
    reference = largest(30, 1000, 50_000)
    assert_same_law(largest(30, 1, 10**6), reference, 0.02)
    assert_same_law(largest(30, 10, 10**6), reference, 0.02)


@pytest.mark.parametrize(
    "process", [bnp.DirichletProcess(2), bnp.NormalizedInverseGaussianProcess(2)]
)
@pytest.mark.slow
def test_algorithms_a_and_d_converge_to_the_series_on_the_same_arrivals(process, rng):
    z = rng.normal(size=(20, 10_001))

    def leading_weights(method):
        drawn = process.weights_from_normal(z[:, : process.latent_size(method)], method=method)
        return np.asarray(drawn.weights[:, :5])

    series = leading_weights(bnp.FergusonKlass(5000))
    coarse, fine = (
        np.abs(leading_weights(bnp.OrderedQuantiles(n)) - series).mean() for n in (100, 10_000)
    )
    assert fine < coarse / 4  # The error falls as 1/√n, so by 10 here.
    assert fine < 0.002
