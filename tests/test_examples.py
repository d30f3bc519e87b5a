import importlib
from pathlib import Path

import jax
import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("older_emitters")


@pytest.fixture
def example(tmp_path, monkeypatch):
    """As users run them: in float32, and with JAX's usual broadcasting."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield importlib.import_module


@pytest.mark.slow
def test_the_numpyro_density_finds_both_modes(example, tmp_path):
    _, grid, density = example("density_numpyro").main(draws=200)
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


@pytest.mark.slow
def test_blackjax_learns_the_bandwidth_beside_the_kernel(example):
    bandwidth = example("gibbs_blackjax").main(draws=400)["bandwidth"]
    assert 0.25 < bandwidth.mean() < 0.55
    assert 0 < bandwidth.std() < 0.1
