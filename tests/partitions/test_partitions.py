import jax
import mpmath as mp
import numpy as np
import oracles
import pytest
from checks import fits_pmf

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("strict", "quick_compilation")

PROCESSES = [
    bnp.DirichletProcess(1.5),
    bnp.StableProcess(0.6),
    bnp.PitmanYorProcess(0.4, -0.2),
    bnp.NormalizedInverseGaussianProcess(0.7),
    bnp.NormalizedGeneralizedGammaProcess(0.05, 0.5),
]


def block_sizes(n):
    return np.array([np.bincount(labels, minlength=n) for labels in oracles.set_partitions(n)])


@pytest.mark.parametrize("process", PROCESSES, ids=repr)
@pytest.mark.slow
def test_all_partitions_of_eight_items(process):
    sizes = block_sizes(8)
    chances = np.exp(process.log_eppf(sizes))
    assert chances.sum() == pytest.approx(1, abs=1e-12)
    pmf = np.bincount((sizes > 0).sum(axis=1), chances)
    np.testing.assert_allclose(process.num_clusters_pmf(8), pmf, rtol=1e-11)
    assert process.expected_num_clusters(8) == pytest.approx(pmf @ np.arange(9), rel=1e-11)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess])
def test_sampled_partitions_follow_the_eppf(key, kind, dtype):
    process, index = kind(0.4, 0.8), {p: i for i, p in enumerate(oracles.set_partitions(5))}
    drawn = [index[tuple(labels)] for labels in process.sample_partition(key, 5, 100_000).tolist()]
    assert fits_pmf(drawn, np.exp(process.log_eppf(block_sizes(5))))
    assert not fits_pmf(drawn, np.exp(kind(0.42, 0.8).log_eppf(block_sizes(5))))


def test_published_values():
    assert bnp.StableProcess(0.8).expected_num_clusters(100) == pytest.approx(
        42.709476334743306, rel=1e-12
    )
    assert bnp.DirichletProcess(1.2).num_clusters_pmf(500)[10] == pytest.approx(
        0.09844487393917364, rel=1e-11
    )
    found = bnp.NormalizedGeneralizedGammaProcess(0.8, 0.96).num_clusters_pmf(500)[10]
    np.testing.assert_allclose(found, 8.984618037609138e-11, rtol=1e-10)


def test_the_pmf_of_ten_thousand_draws(dtype):
    process = bnp.PitmanYorProcess(0.7, 5)
    mean = 5 / 0.7 * (mp.rf(5.7, 10_000) / mp.rf(5, 10_000) - 1)
    found = np.asarray(process.num_clusters_pmf(10_000), float) @ np.arange(10_001)
    assert found == pytest.approx(float(mean), rel=1e-3 if dtype is np.float32 else 1e-10)


def test_a_million_clusters():
    counts, k, n = np.tile([1, 3], 500_000), 10**6, 2 * 10**6
    expected = mp.log(
        0.5 ** mp.mpf(k - 1) * mp.rf(21, k - 1) * 0.75 ** mp.mpf(k // 2) / mp.rf(11, n - 1)
    )
    assert bnp.PitmanYorProcess(0.5, 10).log_eppf(counts) == pytest.approx(
        float(expected), rel=1e-12
    )


@jax.enable_x64(False)
def test_a_block_whose_factorial_overflows_leaves_the_eppf_finite():
    # It is (n - 1)! / (n + 2)!.
    found = bnp.DirichletProcess(1.0).log_eppf([1e37, 1, 1])
    assert found == pytest.approx(-3 * np.log(1e37), rel=1e-6)


@pytest.mark.parametrize("counts", [[1, 10**9, 1], [10**7, 5, 1], [10**6, 10**6, 0], [1, 1, 1]])
def test_one_great_block_leaves_the_eppf_its_digits(counts, dtype):
    sizes, tolerance = [n for n in counts if n], 100 * float(np.finfo(dtype).eps)
    with mp.workdps(40):
        blocks = mp.fprod(mp.rf(0.5, n - 1) for n in sizes)
        for theta in (-0.25, 0, 1, 1e4):
            opened = mp.fprod(theta + i / 2 for i in range(1, len(sizes)))
            expected = float(mp.log(opened * blocks / mp.rf(theta + 1, sum(sizes) - 1)))
            found = bnp.PitmanYorProcess(0.5, theta).log_eppf(counts)
            assert float(found) == pytest.approx(expected, rel=tolerance, abs=tolerance)
        # The gradient in the concentration, at 1.
        slope = mp.fsum(1 / mp.mpf(1 + i / 2) for i in range(1, len(sizes)))
        slope -= mp.digamma(1 + sum(sizes)) - mp.digamma(2)
    found = jax.grad(lambda theta: bnp.PitmanYorProcess(0.5, theta).log_eppf(counts))(1.0)
    assert float(found) == pytest.approx(float(slope), rel=tolerance, abs=tolerance)
    # A generalized gamma process of no mass is stable.
    found = bnp.NormalizedGeneralizedGammaProcess(0.5, 1e-25).log_eppf(counts)
    expected = bnp.StableProcess(0.5).log_eppf(counts)
    assert float(found) == pytest.approx(float(expected), rel=tolerance, abs=10 * tolerance)


@pytest.mark.slow
def test_the_generalized_gamma_eppf_and_its_gradient_against_mpmath():
    def oracle(a, m):
        return np.log(oracles.generalized_gamma_v(a, m, 12, 3) * float(mp.rf(1 - a, 8) * (1 - a)))

    ours = jax.jit(
        jax.value_and_grad(lambda p: bnp.NormalizedGeneralizedGammaProcess(*p).log_eppf([9, 2, 1]))
    )
    for point in np.array([[0.3, 2], [0.01, 0.02], [0.9, 1e-4], [0.5, 300]]):
        value, gradient = ours(point)
        assert value == pytest.approx(oracle(*point), rel=1e-10)
        slopes = [
            (oracle(*point + step) - oracle(*point - step)) / (2 * step.sum())
            for step in np.diag(1e-4 * point)
        ]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_no_items_and_one_item():
    process = bnp.PitmanYorProcess(0.5, 0)
    assert process.log_eppf([]) == process.log_eppf([0, 1]) == process.expected_num_clusters(0) == 0
    assert process.num_clusters_pmf(0).tolist() == [1]
    assert process.num_clusters_pmf(1).tolist() == [0, 1]


def test_the_gradient_near_the_stable_limit_of_a_tiny_discount():
    def log_tie(discount):
        return bnp.NormalizedGeneralizedGammaProcess(discount, 1e-8).log_eppf([2])

    np.testing.assert_allclose(jax.grad(log_tie)(1e-3), -1 / (1 - 1e-3), rtol=1e-6)
