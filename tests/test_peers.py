"""A benchmark's peer must do the same job."""

from functools import partial

import jax
import numpy as np
import pytest
from checks import assert_mean
from numpyro import handlers

from benchmarks import by_hand, exact_peers, mcmc
from benchmarks.device.closed_forms import stable_series_squares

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


@pytest.mark.usefixtures("library_broadcasting")
@jax.enable_x64(False)
def test_the_peers_for_a_device_have_the_true_variance(key):
    def squares(function, *arguments, **sizes):
        return (jax.jit(partial(function, **sizes))(key, *arguments)[:, 2] - 0.3) ** 2

    def series(key, table):
        first, second = jax.random.split(key)
        weights = by_hand.series_by_table(first, table, 2.0, 50_000, 64)
        return by_hand.cdf_by_comparing(second, weights) + 0.3 * (1 - weights.sum(1))[:, None]

    assert_mean(squares(by_hand.cdf_at_one_half, 10.0, paths=200_000), 0.21 * 0.5 / 11, 0.04)
    assert_mean(squares(series, by_hand.levy_table(0.5)), 0.21 * 0.5 / 3, 0.08)
    of_products = 0.21 * (1 + 10 / 100) / 11 * stable_series_squares(0.5, 500)
    assert_mean(squares(by_hand.algorithm_c_cdf_at_once, 0.5, 10.0, paths=400), of_products, 0.8)


def test_a_step_of_blocked_gibbs_keeps_the_prior(key):
    """Labels and rows from the model must have the same joint law after a step."""
    rng, chains, scale = np.random.default_rng(0), 10_000, 0.2
    fractions = rng.beta(0.75, 1 + 0.25 * np.arange(1, 33), (chains, by_hand.MIXTURE_ATOMS))
    ends = 1 - np.cumprod(1 - fractions[:, :-1], axis=1)
    labels = np.sum(ends[:, None] < rng.random((chains, 6, 1)), axis=2)
    means = np.take_along_axis(rng.random(fractions.shape), labels, axis=1)
    rows = rng.normal(means, scale)
    step = jax.vmap(lambda *own: by_hand.blocked_gibbs(*own, 0.25, 1.0, scale))
    after = np.asarray(jax.jit(step)(jax.random.split(key, chains), labels, rows[..., None]))
    is_tied = after[:, :3] == after[:, 3:]
    assert np.mean(after != labels) > 0.3
    assert_mean(np.mean(after == 0, axis=1), 0.75 / 2, 0.08)
    assert_mean(is_tied.mean(axis=1), 0.75 / 2, 0.08)
    gaps = (rows[:, :3] - rows[:, 3:]) ** 2
    assert_mean(np.mean(is_tied * gaps, axis=1), 0.75 / 2 * 2 * scale**2, 0.15)


@pytest.mark.usefixtures("library_broadcasting")
def test_the_mixture_on_sticks_by_hand_has_a_density_under_jit(key):
    def mass(key):
        measure = handlers.seed(mcmc.by_hand, key)("Dirichlet", {"concentration": 10.0})
        return 0.1 * jax.numpy.exp(mcmc.log_density(measure, 0.3, np.arange(-15, 15, 0.1))).sum()

    assert jax.jit(mass)(key) == pytest.approx(1)
