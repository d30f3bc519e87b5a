"""A call outside `jit` is one kernel for each shape, and remembers nothing."""

import gc
import weakref

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbnp as bnp
from jaxbnp._support.padding import padded, padded_size
from jaxbnp._support.tfp import tfd
from jaxbnp._xla import blocks

pytestmark = pytest.mark.usefixtures("quick_compilation")

FEW, POINTS = bnp.StableSeries(4), np.array([0.9, 0.1, 0.5])
STICKS = bnp.StickBreaking(4)


def stable(base=None):
    return bnp.StableProcess(0.5, base)


def posterior(k, kind=bnp.DirichletProcess):
    return kind(2.0).posterior(np.linspace(0.9, 0.1, k), np.arange(1, k + 1))


def by_size(key, shape):
    """Each of its draws depends on how many are asked for."""
    return jax.random.normal(key, (2, *shape))[1]


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for x, y in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        np.testing.assert_allclose(x, y, rtol=1e-5 if x.dtype == np.float32 else 1e-9, atol=1e-12)


CALLS = {
    "exact": lambda key: stable().sample_cdf(key, POINTS, 5),
    "a function's atoms": lambda key: stable(by_size).sample(key, 5, method=FEW),
    "a path's draws": lambda key: stable(by_size).sample(key, 5, method=FEW).sample(key),
    "variates": lambda key: bnp.variates.log_stable(key, 0.5, 5),
}
SLOW_CALLS = {
    "default": lambda key: bnp.PitmanYorProcess(0.4, 2.0).sample(key, 5),
    "TFP's atoms": lambda key: stable(tfd.Gamma(2.0, 1.0)).sample(key, 5, method=FEW).atoms,
    "NumPyro's observations": lambda key: stable(dist.Gamma(2.0)).sample_observations(key, 5, 3),
    "a batch of measures": lambda key: bnp.DirichletProcess(
        5.0, stable().sample(key, 3, method=FEW)
    ).sample_observations(key, 5, 3),
    "a path's summaries": lambda key: (
        lambda paths: (paths.cdf(POINTS), paths.quantile(POINTS), paths.expect(lambda x: x * x))
    )(stable().sample(key, 5, method=FEW)),
}


def with_slow(quick, slow):
    return [*quick, *(pytest.param(name, marks=pytest.mark.slow) for name in slow)]


@pytest.mark.parametrize("name", with_slow(CALLS, SLOW_CALLS))
def test_only_the_first_call_compiles_and_all_give_what_jit_does(key, name, compilations):
    call = (CALLS | SLOW_CALLS)[name]
    first = call(key)
    compilations.clear()
    for _ in range(20):
        assert_same(call(key), first)
    assert not compilations
    assert_same(first, jax.jit(call)(key))
    assert compilations


OF_A_POSTERIOR = {
    "exact": lambda law, key: law.sample_cdf(key, POINTS, 5),
    "paths": lambda law, key: law.sample(key, 5, method=STICKS),
    "predictive": lambda law, key: law.predictive(),
}
SLOW_OF_A_POSTERIOR = {
    "weights": lambda law, key: law.sample_weights(key, (2, 3), method=STICKS),
    "cdf": lambda law, key: law.sample_cdf(key, POINTS, 5, method=STICKS),
    "observations": lambda law, key: law.sample_observations(key, 9, 5),
    "masses": lambda law, key: law.sample_masses(
        key, [0.2, 0.8], 5, cells=np.arange(law.counts.size) % 2
    ),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", with_slow(OF_A_POSTERIOR, SLOW_OF_A_POSTERIOR))
def test_more_seen_values_compile_no_sampler_and_give_what_jit_does(key, name, compilations):
    call = (OF_A_POSTERIOR | SLOW_OF_A_POSTERIOR)[name]
    call(posterior(3), key)
    compilations.clear()
    found = call(posterior(29), key)
    assert set(compilations) <= {"jit(_without_slots)", "jit(_seen_and_new)"}
    assert_same(found, jax.jit(call)(posterior(29), key))


@given(st.integers(1, 10**4))
def test_a_rounded_size_wastes_at_most_a_half_and_is_its_own(n):
    size = padded_size(n)
    assert n <= size <= max(32, 1.5 * n)
    assert padded_size(size) == size
    np.testing.assert_array_equal(padded(np.arange(n)), np.arange(size).clip(max=n - 1))
    assert padded(np.ones(n), 0).sum() == n


def test_no_cache_of_ours_keeps_a_users_function_or_array_alive(key):
    def used():
        means = np.ones(())

        def base(key, shape):
            return means + jax.random.normal(key, shape)

        stable(base).sample(key, 2, method=FEW).sample(key)
        return weakref.ref(base), weakref.ref(means)

    references = used()
    jax.clear_caches()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_jax_debugging_modes_see_no_fault_in_blocks_or_padding(monkeypatch):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**6)
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        assert stable().sample_weights(key, 50, method=FEW).shape == (50,)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.uniform(key)
    with jax.debug_infs(True), jax.debug_nans(True):
        drawn = posterior(3).sample(jax.random.key(0), 5, method=STICKS)
    assert np.isfinite(drawn.log_weights).all()


def aligned(value):
    """JAX takes over such memory with no copy."""
    room = np.full(128, value, float)
    return room[-room.ctypes.data % 64 // 8 :][:64]


@pytest.mark.usefixtures("library_broadcasting")
def test_changing_an_input_later_changes_no_result(key):
    discount, means = aligned(0.5), aligned(0.0)
    process = bnp.StableProcess(discount, dist.Normal(means, np.ones(64)))
    paths = jax.block_until_ready(process.sample(key, method=FEW))
    discount[:], means[:] = 0.9, 5
    assert (process.discount == 0.5).all()
    assert (paths.base.loc == 0).all()


def counted(whole):
    """Shapes from every argument that is a count."""
    three, key, prior = whole(3), jax.random.key(0), bnp.PitmanYorProcess(0.5, 1.0)
    methods = bnp.FergusonKlass(three), bnp.StickBreaking(three), bnp.RankedProduct(three, three)
    given = prior.condition([0.1, 0.2])
    gibbs = bnp.mixture.Gibbs(lambda atom, y: -((y - atom) ** 2), capacity=three)
    return [
        *(prior.sample(key, (three, three), method=method).atoms for method in methods),
        stable().sample(key, three, method=bnp.StableSeries(three)).sample(key, three),
        bnp.DirichletProcess(1.0).sample_weights(key, method=bnp.OrderedQuantiles(three)).weights,
        prior.sample_cdf(key, 0.5, three),
        prior.sample_partition(key, three, three),
        prior.num_clusters_pmf(three),
        prior.expected_num_clusters(three),
        given.sample_observations(key, three, three),
        given.new_clusters_pmf(three),
        bnp.variates.beta(key, 1.0, 2.0, three),
        bnp.distributions.PitmanYorWeights(0.5, 1.0, three).sample(seed=key),
        gibbs.init(key, prior, POINTS).counts,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("whole", [np.int64, np.uint8])
def test_a_numpy_integer_is_a_count(whole):
    assert jax.eval_shape(lambda: counted(whole)) == jax.eval_shape(lambda: counted(int))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning")
@pytest.mark.parametrize("whole", [np.int64, np.uint8])
def test_a_numpy_integer_is_a_count_on_the_host_too(key, whole):
    def found(whole):
        sizes = {"chains": whole(2), "warmup": whole(200), "draws": whole(200)}
        result = bnp.mixture.fit(key, np.arange(9.0) ** 2, **sizes)
        return (
            bnp.simulate.values(stable(), key, whole(200), x=0.5, block_size=whole(150)),
            bnp.calibrate(bnp.DirichletProcess, whole(200), mean=5).concentration,
            bnp.fit(bnp.DirichletProcess, [3, 1]).new_species(whole(255)),
            result.num_clusters,
            result.sample(key, whole(255)),
        )

    np.testing.assert_equal(*jax.device_get([found(whole), found(int)]))
