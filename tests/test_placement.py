"""Calls under JAX's meshes, devices and other settings, on two host devices."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxbnp as bnp
from jaxbnp.mixture.chains.run import Run
from jaxbnp.simulate import devices as running

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

FIRST, SECOND = jax.devices()
PRIOR, FEW = bnp.StableProcess(0.5), bnp.StableSeries(4)
Y = np.repeat([-3.0, 3.0], 10) + np.linspace(0, 0.5, 20)


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("paths",), (kind,))


@contextmanager
def placed(how):
    """Gives a key, and the devices that should do the work."""
    with jax.default_device(SECOND if how == "default device" else None):
        key = jax.random.key(0)
        if how == "committed key in a mesh":
            key = jax.device_put(key, SECOND)
            with jax.set_mesh(mesh()):
                yield key, {SECOND}
        elif how.endswith("mesh"):
            with jax.set_mesh(
                mesh(AxisType.Auto if how == "automatic mesh" else AxisType.Explicit)
            ):
                yield jax.random.key(0), {FIRST, SECOND}
        elif how == "committed key":
            yield jax.device_put(key, SECOND), {SECOND}
        else:
            yield key, {FIRST, SECOND} if how == "nothing" else {SECOND}


PLACES = ["nothing", "default device", "committed key", "explicit mesh", "automatic mesh"]
PLACES += ["committed key in a mesh"]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("how", PLACES)
def test_a_run_goes_where_it_is_told_and_gives_the_same_values(how, monkeypatch):
    def run(key):
        return bnp.simulate.values(PRIOR, key, 10, x=0.5, block_size=3)

    expected, used, runner = run(jax.random.key(0)), set(), running.BlockRunner

    def watched(draw, law, key, devices, *rest):
        used.update(devices)
        return runner(draw, law, key, devices, *rest)

    monkeypatch.setattr(running, "BlockRunner", watched)
    with placed(how) as (key, devices):
        np.testing.assert_array_equal(run(key), expected)
    assert used == devices


def fitted(key):
    result = bnp.mixture.fit(key, Y, bnp.DirichletProcess(1.0), chains=2, warmup=20, draws=200)
    return (
        result.labels,
        result.num_clusters,
        *result.density(Y),
        result.sample(jax.random.key(1), 3),
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", PLACES)
@pytest.mark.usefixtures("few_moves")
def test_a_fit_goes_where_it_is_told_and_gives_the_same_result(how, monkeypatch):
    expected, used, kept = fitted(jax.random.key(0)), set(), Run._recorded

    def watched(run, segment, *rest):
        used.update(segment.steps.devices())
        return kept(run, segment, *rest)

    monkeypatch.setattr(Run, "_recorded", watched)
    with placed(how) as (key, devices):
        np.testing.assert_equal(fitted(key), expected)
    assert used == devices
    assert sorted([expected[0][:10].tolist(), expected[0][10:].tolist()]) == [[0] * 10, [1] * 10]


@pytest.mark.slow
@pytest.mark.usefixtures("strict")
def test_both_kernels_fit_under_strict_promotion_and_the_threads_keep_the_settings(key):
    seen = set()

    def log_likelihood(mean, y):
        if threading.current_thread() is not threading.main_thread():
            seen.add((jax.numpy_dtype_promotion.value, jax.default_matmul_precision.value))
        return -2 * (y - mean) ** 2

    custom = bnp.mixture.Custom(log_likelihood, dist.Normal(0.0, 3.0))
    for prior, family in (None, None), (bnp.FiniteProcess, custom):
        with jax.default_matmul_precision("highest"), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*has changed")
            result = bnp.mixture.fit(key, Y, prior, family, chains=2, warmup=50, draws=100)
            assert np.bincount(result.labels).tolist() == [10, 10]
            assert np.isfinite(result.density(Y)).all()
    assert seen == {("strict", "highest")}


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("base", [None, pytest.param("vectors", marks=pytest.mark.slow)])
def test_a_step_of_gibbs_traces_under_strict_promotion(key, base, dtype):
    def pair():
        for name in "ab":
            numpyro.sample(name, dist.Normal())

    prior = bnp.PitmanYorProcess(0.2, 1.0, base and bnp.numpyro.joint(pair))
    gibbs = bnp.mixture.Gibbs(lambda atom, y: -((y - sum(jax.tree.leaves(atom))) ** 2), 8)
    state, _ = jax.eval_shape(lambda: gibbs.step(key, gibbs.init(key, prior, Y), prior, Y))
    assert jax.tree.leaves(state.atoms)[0].dtype == dtype


def test_results_lie_where_their_points_or_parameters_were_committed(key):
    on_second = jax.device_put(np.array([0.2, 0.5]), SECOND)
    for found in (
        PRIOR.sample_cdf(key, on_second),
        PRIOR.cdf_mean(on_second.astype(np.float32)),
        bnp.StableProcess(on_second).sample_weights(key, method=FEW).log_weights,
        bnp.variates.log_stable(key, on_second),
        bnp.DirichletProcess(1.0).condition(on_second).predictive()[0],
    ):
        assert found.devices() == {SECOND}
    assert not PRIOR.sample_cdf(key, [0.2, 0.5]).committed


def draws(key, discount):
    process = bnp.PitmanYorProcess(discount, 1.0)
    paths = process.sample(key, 3, method=bnp.FergusonKlass(8))
    exact = process.sample_cdf(key, [0.2, 0.5], 1000)
    observations = process.condition([0.3]).sample_observations(key, 4)
    of_paths = paths.cdf(0.5), paths.expect(lambda x: x * x), paths.quantile(0.5)
    elementwise = (
        bnp.variates.log_gamma(key, discount),
        bnp.special.gamma_log_quantile(0.3, discount),
    )
    return *of_paths, exact, observations, process.log_eppf([1, 2]), *elementwise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "is_set"),
    [
        ("shard_map", True),
        (AxisType.Auto, False),
        (AxisType.Explicit, False),
    ],
)
def test_samplers_shard_over_keys_and_parameters(key, how, is_set):
    given, mapped = (jax.random.split(key), jnp.array([0.2, 0.7])), jax.vmap(draws)
    expected, split = jax.jit(mapped)(*given), jax.P("paths")
    own = mesh(AxisType.Explicit if how == "shard_map" else how)
    if how == "shard_map":
        mapped = jax.shard_map(mapped, mesh=own, in_specs=split, out_specs=split)
    with jax.set_mesh(own if is_set else None):
        found = jax.jit(mapped)(*jax.device_put(given, NamedSharding(own, split)))
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9)
        assert [len(shard.data) for shard in x.addressable_shards] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_batch_of_sharded_parameters_gives_the_same_draws(key, kind):
    discounts = np.array([0.2, 0.7])
    expected = draws(key, discounts)
    with jax.set_mesh(mesh(kind)):
        found = draws(key, jax.device_put(discounts, jax.P("paths")))
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, bnp.RankedProduct(10, 300)])
def test_a_sharding_that_no_trace_shows_splits_no_hand_written_loop(key, method):
    def draw(key):
        prior = bnp.PitmanYorProcess(0.5, 1.0)
        return (
            prior.sample_weights(key, 4, method=method).weights
            if method
            else prior.sample_cdf(key, [0.2, 0.5], 3000)
        )

    found = jax.jit(draw, out_shardings=NamedSharding(mesh(AxisType.Auto), jax.P("paths")))(key)
    np.testing.assert_allclose(found, draw(key), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_set", [True, False])
def test_sharded_paths_answer_as_others_do(key, is_set):
    def answers(paths):
        return (
            paths.cdf([0.0, 1.0]),
            paths.expect(jnp.sin),
            paths[1].cdf(0.0),
            paths[::-1].quantile(0.5),
        )

    prior, keys = bnp.StableProcess(0.5, dist.Normal()), jax.random.split(key)
    draw = jax.vmap(lambda key: prior.sample(key, method=bnp.StickBreaking(3)))
    with jax.set_mesh(mesh()):
        paths = draw(jax.device_put(np.asarray(jax.random.key_data(keys)), jax.P("paths")))
    with jax.set_mesh(mesh() if is_set else None):
        found = answers(paths)
    for x, y in zip(found, answers(draw(keys)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9)
    assert [len(shard.data) for shard in found[0].addressable_shards] == [1, 1]


def test_a_joint_base_serves_two_threads_at_once(key):
    inside = threading.Barrier(2)

    def base_at(mean):
        def atom():
            numpyro.sample("first", dist.Normal(mean))
            if threading.current_thread() is not threading.main_thread():
                try:  # Wait, so that the other thread comes in if anything lets it.
                    inside.wait(0.2)
                except threading.BrokenBarrierError:
                    inside.abort()
            numpyro.sample("second", dist.Normal(mean))

        return bnp.numpyro.joint(atom)

    def atoms(mean):
        return bnp.StableProcess(0.5, base_at(mean)).sample(key, method=FEW).atoms

    with ThreadPoolExecutor(2) as pool:
        low, high = pool.map(atoms, [0.0, 100.0])
    for name in "first", "second":
        np.testing.assert_allclose(high[name] - low[name], 100)
