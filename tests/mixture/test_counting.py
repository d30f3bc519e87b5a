"""Mixtures under the finite process."""

from functools import cache

import enumeration as exact
import evidence
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import jaxbnp as bnp

pytestmark = [
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

FAMILY = bnp.mixture.Normal(mean=0, weight=0.1, dof=4, scale=0.4)
GROUP = np.int32([0, 0, 1, 0, 1, 0])
SIZES = {"chains": 2, "warmup": 20, "draws": 10_100}


def v_of(chances, gamma):
    """From the chances of 1, 2, … atoms."""
    atoms = np.arange(1, len(chances) + 1)
    return lambda n, k: (
        gamma**k * chances @ (special.perm(atoms, k) / special.poch(gamma * atoms, n))
    )


def truncated_poisson(rate):
    return stats.poisson.pmf(np.arange(1, 80), rate) / -np.expm1(-rate)


@pytest.mark.slow
@pytest.mark.usefixtures("few_moves")
def test_the_stated_values(key):
    y = np.array([-1.4, -1.1, 0.1, 0.3, -1.2, 1.5, 1.7])
    stated = {
        (3.0, 1.0): [3.318239, 0.853179, 4.456650],
        (8.0, 0.3): [3.716692, 0.772983, 8.929544],
        (0.5, 4.0): [2.453974, 0.959192, 2.528674],
    }
    for parameters, expected in stated.items():
        result = bnp.mixture.fit(
            key, y, bnp.FiniteProcess(*parameters), FAMILY, **SIZES | {"draws": 30_300}
        )
        labels, numbers = result.draws.labels, result.traces["num_components"].ravel()
        found = np.c_[result.num_clusters.ravel(), labels[:, 0] == labels[:, 4], numbers]
        assert exact.agrees(found, expected)
        assert not exact.agrees(found, np.multiply(expected, [1, 1, 1.02]))


@pytest.mark.slow
def test_a_learned_rate_with_groups_and_what_the_result_shows(key, tmp_path):
    options = {"groups": GROUP, "group_concentration": 1.5, **SIZES, "draws": 16_160}
    result = bnp.mixture.fit(key, exact.Y, bnp.FiniteProcess, FAMILY, **options)
    rates, weights = special.roots_genlaguerre(30, 1)
    prior = weights @ truncated_poisson(rates[:, None] / 2)
    of_data = evidence.of_normal_partitions(exact.Y, exact.PARTITIONS)

    def joint(chances):
        return exact.grouped_eppf(GROUP, 1.5, -1.0, v_of(chances, 1.0)) * of_data

    mean = joint(prior * np.arange(1, 80)).sum() / joint(prior).sum()
    found = np.c_[
        exact.features(result.draws.labels.astype(int)), result.traces["num_components"].ravel()
    ]
    expected = [*exact.expected_features(joint(prior)), mean]
    assert exact.agrees(found, expected)
    assert not exact.agrees(found, [*expected[:-1], 1.05 * mean])

    assert "The number of components" in result.summary()
    assert "concentration" not in result.traces
    ax = bnp.plot.cluster_count(result, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:4], prior[:4], atol=0.005)
    assert ax.patches[2].get_height() == np.mean(found[:, -1] == 3)
    result.save(tmp_path / "fit")
    longer = bnp.mixture.load(tmp_path / "fit").extend(key, 20)
    assert longer.traces["num_components"].shape == longer.traces["rate"].shape == (2, 16_180)


@pytest.mark.slow
@jax.enable_x64(False)
def test_the_general_kernel_with_groups(key):
    prior, y = bnp.FiniteProcess(2.5, 2.0, dist.Normal()), jnp.asarray(exact.Y)
    gibbs = bnp.mixture.Gibbs(exact.log_likelihood, 8)
    options = {"groups": GROUP, "group_concentration": 3.0}

    def step(state, key):
        return gibbs.step(key, state, prior, y, **options)[0], state.labels

    first = gibbs.init(key, prior, y, labels=np.zeros(6, int), **options)
    found = exact.features(np.asarray(jax.lax.scan(step, first, jax.random.split(key, 20_200))[1]))

    @cache
    def expected(rate):
        chances = exact.grouped_eppf(GROUP, 3.0, -2.0, v_of(truncated_poisson(rate), 2.0))
        return exact.expected_features(chances * exact.evidence())

    assert exact.agrees(found, expected(2.5))
    assert not exact.agrees(found, expected(3.0))


def test_the_two_oracles_for_v_agree():
    assert v_of(truncated_poisson(2.5), 2.0)(6, 3) == pytest.approx(oracles.finite_v(2.5, 2, 6, 3))
