import jax
import numpy as np
import pytest
from checks import assert_law
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import jaxbnp as bnp
from jaxbnp._xla import blocks

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_uneven_blocks_give_each_path_its_own_parameters_and_draws(key, monkeypatch):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**14)
    concentrations = np.exp(np.random.default_rng(0).normal(size=50_021))  # A prime.
    drawn = bnp.DirichletProcess(concentrations).sample_weights(key, method=bnp.StickBreaking(1))
    exponentials = -np.asarray(drawn.log_residual) * concentrations
    assert_law(exponentials, stats.expon.cdf, stats.expon(scale=1.08).cdf)
    assert np.unique(exponentials.round(14)).size == concentrations.size


def test_blocks_run_with_jit_disabled(key, monkeypatch):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 16)
    with jax.disable_jit():
        drawn = bnp.DirichletProcess(2.0).sample_weights(key, 3, method=bnp.StickBreaking(2))
    np.testing.assert_allclose(drawn.weights.sum(axis=1) + drawn.residual, 1)


def test_no_paths(key):
    paths = bnp.StableProcess(0.5).sample(key, 0, method=bnp.StableSeries(5))
    assert paths.cdf([0.2, 0.5]).shape == (0, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess])
def test_every_loop_traces_inside_shard_map(key, kind):
    """With a key and a discount for each device, and at sizes that take blocks and tables."""

    def on_device(keys, discounts):
        key, process = keys[0], kind(discounts[0], 1.0)
        sticks = bnp.StickBreaking(1000) if kind is bnp.PitmanYorProcess else None
        return (
            process.sample_weights(key, 3000, method=sticks).residual,
            process.sample_cdf(key, 0.5, 5000),
            process.sample_partition(key, 6),
            process.num_clusters_pmf(6),
            process.posterior([0.5], [2]).sample_weights(key).weights,
        )

    mesh, split = Mesh(np.array(jax.devices()[:1]), ("devices",)), PartitionSpec("devices")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split)
    results = jax.eval_shape(sharded, key[None], np.array([0.5]))
    assert [result.shape for result in results] == [(3000,), (5000,), (6,), (7,), (1001,)]
