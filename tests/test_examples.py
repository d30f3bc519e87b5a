import importlib
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from checks import assert_mean
from scipy import stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("older_emitters")


@pytest.fixture
def example(tmp_path, monkeypatch):
    """As users run them: in float32."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    with jax.enable_x64(False):
        yield importlib.import_module


@pytest.mark.slow
def test_the_numpyro_density_finds_both_modes(example, tmp_path):
    _, grid, density = example("density_numpyro").main(draws=40)
    low, dip, high = np.interp([191, 205, 215], grid, density.mean(axis=0))
    assert dip < min(low, high)
    np.testing.assert_allclose(np.trapezoid(density, grid), 1, atol=0.05)
    assert (tmp_path / "density.png").exists()


@pytest.mark.parametrize("name", ["density_blackjax", "density_tfp"])
@pytest.mark.slow
def test_the_other_samplers_learn_the_bandwidth(example, name):
    bandwidth = example(name).main(draws=40)["bandwidth"]
    assert 0.25 < bandwidth.mean() < 0.55
    assert 0 < bandwidth.std() < 0.1


def test_unseen_species(example):
    fit, forecast, found = example("unseen_species").main(seen=1000, more=2)
    assert forecast.lower <= found <= forecast.upper
    assert forecast.mean == pytest.approx(2 * fit.new_probability(), rel=0.01)


@pytest.mark.parametrize(
    "parameters",
    [
        (bnp.PitmanYorProcess, 0.0),
        (bnp.PitmanYorProcess, 0.7),
        (bnp.NormalizedGeneralizedGammaProcess, 0.7),
    ],
)
@pytest.mark.slow
def test_the_gibbs_sampler_against_enumeration(example, key, parameters):
    gibbs, y = example("gibbs_mixture"), np.array([-1.3, -1.0, -0.2, 0.1, 0.9, 1.4])
    prior, partitions = (
        parameters[0](parameters[1], 1.0, gibbs.base),
        np.array(oracles.set_partitions(6)),
    )

    def log_marginal(points):
        scale = gibbs.RATE / gibbs.SHAPE * (np.eye(points.size) + 1 / gibbs.WEIGHT)
        return stats.multivariate_t(shape=scale, df=2 * gibbs.SHAPE).logpdf(points)

    def features(labels):
        """Whether each neighbouring pair shares a cluster, and the number of clusters."""
        clusters = 1 + (np.diff(np.sort(labels)) > 0).sum(axis=-1, keepdims=True)
        return np.concatenate([np.diff(labels) == 0, clusters], axis=-1)

    evidence = [sum(log_marginal(y[p == label]) for label in set(p)) for p in partitions]
    chances = np.exp(
        evidence + np.asarray(prior.log_eppf([np.bincount(p, minlength=6) for p in partitions]))
    )
    expected = chances @ features(partitions) / chances.sum()
    labels, _ = gibbs.run(key, prior, y, y[:1], chains=200, sweeps=130, atoms=56)
    # Chains are independent, so their averages give an honest standard error.
    averages = features(np.asarray(labels)[:, 30:]).mean(axis=1)
    assert_mean(averages[:, :-1], expected[:-1])
    assert_mean(averages[:, -1], expected[-1], 0.03)
