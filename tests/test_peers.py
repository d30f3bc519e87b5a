"""A benchmark's peer must do the same job."""

import jax
import numpy as np
import pytest
from checks import assert_mean

from benchmarks import by_hand, exact_peers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("setting", [(0.1, 1.0), (0.5, 10.0), (0.9, 50.0)])
def test_the_peers_of_exact_paths_have_the_true_variance(setting, monkeypatch):
    monkeypatch.setattr(exact_peers, "rng", np.random.default_rng(0))
    variance, n = 0.21 * (1 - setting[0]) / (1 + setting[1]), exact_peers.sticks_needed(*setting)
    assert_mean((exact_peers.by_masses(*setting, 200_000)[:, 2] - 0.3) ** 2, variance, 0.06)
    if n < 1000:
        assert_mean((exact_peers.by_sticks(*setting, 50_000, n)[:, 2] - 0.3) ** 2, variance, 0.08)


@pytest.mark.usefixtures("library_broadcasting")
def test_the_forms_in_plain_jax_have_the_right_laws(key):
    paths, n = 20_000, 20
    for form in by_hand.algorithm_a_by_quantiles, by_hand.algorithm_a_by_sorting:
        squares = np.sum(jax.jit(form, static_argnums=(2, 3))(key, 4.0, paths, n) ** 2, axis=1)
        assert_mean(squares, (1 + 4 / n) / 5, 0.04)
    for beta in jax.random.beta, by_hand.beta_by_tfp:
        cdf = jax.jit(by_hand.cdf_by_sticks, static_argnums=(3, 4, 5))(
            key, 0.1, 1.0, paths, n, beta
        )
        assert_mean((cdf[:, 2] - 0.3) ** 2, 0.21 * 0.9 / 2, 0.1)
