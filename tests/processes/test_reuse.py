"""Outside `jit` a call is padded, which must change neither its values nor how they are held."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import subjaxprs

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd
from jaxbnp._xla import blocks, drafts, reuse
from jaxbnp.base import Base, adapter
from jaxbnp.sampling import draws, frames
from jaxbnp.sampling.batching import Extent
from jaxbnp.variates.stream import Stream

pytestmark = pytest.mark.usefixtures("quick_compilation")

FEW = bnp.FergusonKlass(40)


def points(n):
    return np.linspace(0.9, 0.1, n)


def prior():
    return bnp.PitmanYorProcess(0.4, 2.0)


def posterior(k, kind=bnp.DirichletProcess):
    return kind(2.0).posterior(points(k), np.arange(1, k + 1))


def pairs(key, shape):
    return jax.random.normal(key, (*shape, 2))


# Each takes a size from 9 to 14.
CALLS = {
    "paths": lambda key, n: prior().sample(key, n, method=FEW),
    "exact paths from a stack": lambda key, n: prior().sample_cdf(key, points(n), 60 * n),
    "posterior cdf": lambda key, n: posterior(n).sample_cdf(key, points(n), n),
    "observations": lambda key, n: posterior(n).sample_observations(key, n, n),
    "quantiles": lambda key, n: bnp.special.levy_log_inverse(points(n), 0.3),
    "log_eppf": lambda key, n: prior().log_eppf(np.arange(n)),
    "predictive": lambda key, n: posterior(n).predictive(),
    "clusters": lambda key, n: prior().num_clusters_pmf(n),
    "variance": lambda key, n: prior().cdf_variance(points(n)),
    "a path's cdf": lambda key, n: (
        posterior(n).sample(key, n, method=bnp.StickBreaking(56)).cdf(points(n))
    ),
}
SLOW_CALLS = {
    "batch": lambda key, n: bnp.StableProcess([0.3, 0.5, 0.6]).sample(key, (n + 2, 3), method=FEW),
    "bases": lambda key, n: bnp.DirichletProcess(1.0, dist.Normal(np.zeros(2))).sample(
        key, n, method=FEW
    ),
    "sticks from a table": lambda key, n: prior().sample_weights(
        key, 20 * n, method=bnp.StickBreaking(600)
    ),
    "stopping": lambda key, n: prior().sample_weights(
        key, n, method=bnp.StickBreaking(30, epsilon=0.01)
    ),
    "Algorithm C": lambda key, n: prior().sample_cdf(
        key, points(n), n, method=bnp.RankedProduct(5, 7)
    ),
    "masses": lambda key, n: posterior(n).sample_masses(
        key, np.full(n, 1 / n), n, cells=np.arange(n)
    ),
    "latent": lambda key, n: posterior(n, bnp.NormalizedInverseGaussianProcess).sample(
        key, n, method=FEW
    ),
    "partitions": lambda key, n: bnp.NormalizedInverseGaussianProcess(1.0).sample_partition(
        key, n, n
    ),
    "a base's observations": lambda key, n: bnp.DirichletProcess(
        3.0, dist.Normal()
    ).sample_observations(key, n, n),
    "betas": lambda key, n: bnp.variates.beta(key, 2.0, 3.0, n),
    "variates": lambda key, n: bnp.variates.log_gamma(key, points(n * 2**13)),
    "a path's quantile": lambda key, n: prior().sample(key, n, method=FEW).quantile(points(n)),
    "a path's draws": lambda key, n: prior().sample(key, n, method=FEW).sample(key, n),
    "a path's draws from its base": lambda key, n: (
        bnp.DirichletProcess([90.0, 99.0], dist.Normal())
        .posterior(points(n), np.ones(n))
        .sample(key, n, method=bnp.StickBreaking(56))
        .sample(key, (1, n))
    ),
    "a share for each path": lambda key, n: (
        prior()
        .sample(key, np.array([n]), method=FEW)
        .expect(lambda x: x, base_expectation=points(n))
    ),
    "a cdf of vectors": lambda key, n: (
        bnp.DirichletProcess(2.0, pairs)
        .sample(key, 16, method=bnp.StickBreaking(4, epsilon=0.1))
        .cdf(np.outer(points(n), [1, 2]), base_cdf=np.outer(points(16), points(n)))
    ),
    "a path's integrals": lambda key, n: (
        posterior(n).sample(key, n, method=bnp.StickBreaking(56)).expect(lambda x: (x, x * x))
    ),
}


@pytest.fixture(autouse=True)
def no_history():
    frames._compiled.clear()
    reuse._wasted.clear()


@pytest.fixture
def compilations():
    found = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for x, y in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_CALLS)]
)
def test_a_new_size_compiles_nothing_and_gives_what_jit_does(key, name, compilations):
    call = (CALLS | SLOW_CALLS)[name]
    call(key, 9)
    compilations.clear()
    found = call(key, 11)
    assert not compilations
    assert_same(found, jax.jit(call, static_argnums=1)(key, 11))
    assert compilations


ROOMY_CALLS = {
    "exact": lambda key, n: prior().sample_cdf(key, points(n - 1), 32 * n),
    "posterior paths": lambda key, n: posterior(n).sample(key, n, method=FEW),
    "batch": lambda key, n: bnp.DirichletProcess([1, 2, 3]).sample_cdf(key, points(n - 1), (n, 2)),
    "Algorithm A": lambda key, n: bnp.DirichletProcess(3.0).sample_weights(
        key, 8 * n, method=bnp.OrderedQuantiles(600)
    ),
    "normal atoms": lambda key, n: bnp.StableProcess(0.5, dist.Normal()).sample(
        key, n, method=bnp.StickBreaking(9)
    ),
}


@pytest.mark.parametrize(
    "name", ["exact", *(pytest.param(name, marks=pytest.mark.slow) for name in [*ROOMY_CALLS][1:])]
)
def test_a_kernel_serves_twice_and_half_the_first_size(key, name, compilations):
    call = ROOMY_CALLS[name]
    call(key, 15)
    compilations.clear()
    call(key, 30)
    found = call(key, 8)
    assert not compilations
    assert_same(found, jax.jit(call, static_argnums=1)(key, 8))


def test_another_base_does_not_lead_a_call_away_from_its_kernel(key, compilations):
    default, other = (bnp.StableProcess(0.5, base) for base in (None, unsteady))
    for process in default, other:
        process.sample(key, 3, method=bnp.StableSeries(4))
    compilations.clear()
    default.sample(key, 3, method=bnp.StableSeries(4))
    assert not compilations


def test_more_species_compile_no_exact_kernel(key, compilations):
    posterior(2).sample_cdf(key, 0.5, 4)
    compilations.clear()
    posterior(3000).sample_cdf(key, 0.5, 4)
    assert not compilations


@pytest.mark.slow
def test_room_for_more_paths_does_not_bring_in_a_table(key):
    def call(key):
        return prior().sample_weights(key, 128, method=bnp.StickBreaking(600))

    assert_same(call(key), jax.jit(call)(key))


@given(st.lists(st.tuples(*[st.integers(0, 14)] * 3), max_size=6), st.integers(0, 14))
def test_a_frame_lies_between_its_bounds_whatever_came_before(history, most_paths):
    def work(frame):
        return frame.paths * (frame.columns + frame.fixed)

    for powers in history:
        least = frames.Frame(*(2**power for power in powers))
        largest = frames.Frame(max(least.paths, 2**most_paths), 2**14, least.fixed)
        frame = frames.shared_frame("call", least, largest, work)
        assert largest.holds(frame)
        assert frame.holds(least)
        assert work(frame) <= max(work(least), frames._MOST_WORK)


def unsteady(key, shape):
    return jax.random.normal(key, (2, *shape))[1]


@pytest.mark.slow
@pytest.mark.parametrize("base", [unsteady, dist.AsymmetricLaplace()], ids=["function", "NumPyro"])
def test_repeating_a_call_never_changes_its_draws(key, base, monkeypatch):
    process, method = bnp.StableProcess(0.5, base), bnp.StableSeries(4)

    def call(paths):
        drawn = process.sample(key, paths, method=method)
        return drawn.atoms, replace(drawn, log_residual=drawn.log_residual + 9).sample(key, 5)

    first = call(5)
    call(13)
    monkeypatch.setattr(reuse, "_COMPILING", 0)
    assert_same(call(5), first)


@pytest.mark.slow
@pytest.mark.parametrize("name", adapter.STEADY_LAWS)
def test_the_laws_called_steady_are(key, name):
    for library in dist, tfd:
        kind = getattr(library, name)
        base = Base.wrap(kind(np.ones(2)) if name == "Exponential" else kind(np.zeros(2), 1.0))
        few, many = (base.sample(Stream.from_key(key, np.dtype(float)), (n, 2), 3) for n in (3, 16))
        assert base.adapter.has_steady_draws()
        np.testing.assert_array_equal(few, many[:3])


def test_padded_blocks_are_the_same_blocks(key, monkeypatch, compilations):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**13)
    each = bnp.DirichletProcess([1.0, 2.0, 3.0])
    each.sample_cdf(key, points(5), 700)
    compilations.clear()
    found = each.sample_cdf(key, points(6), 1001)
    assert not compilations
    assert_same(found, jax.jit(lambda key: each.sample_cdf(key, points(6), 1001))(key))


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_one_block_serves_any_number_and_shape_of_paths(make_key, monkeypatch, compilations):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**10)
    key, process = make_key(0), bnp.DirichletProcess(2.0, dist.Normal()).condition([0.1, 0.2, 0.7])

    def call(key, shape):
        return process.sample(key, shape, method=bnp.StickBreaking(20))

    call(key, 40)
    compilations.clear()
    found = [call(key, shape) for shape in (32, 1001, (7, 3, 11))]
    assert not compilations
    assert_same(found[2], jax.jit(call, static_argnums=1)(key, (7, 3, 11)))
    assert np.unique(found[1].atoms[:, 3:]).size == 1001 * 20


def test_jax_debugging_modes_see_no_fault_in_blocks_or_padding(monkeypatch):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**6)
    sticks = bnp.StickBreaking(4)
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        assert prior().sample_weights(key, 50, method=sticks).shape == (50,)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.uniform(key)
    with jax.debug_infs(True):
        drawn = posterior(3).sample_weights(jax.random.key(0), 5, method=sticks)
    assert np.isfinite(drawn.log_weights).all()


def test_padding_changes_no_draw_from_a_batch_of_measures(key):
    shared = bnp.DirichletProcess(20.0).sample(key, 3, method=bnp.StickBreaking(9))

    def call(key):
        return bnp.DirichletProcess(5.0, shared).sample_observations(key, 5, 3)

    assert_same(call(key), jax.jit(call)(key))


def test_a_draft_that_many_sizes_share_is_replaced(key, monkeypatch, compilations):
    monkeypatch.setattr(reuse, "_COMPILING", 1000)
    monkeypatch.setattr(reuse, "_CUTTING", 0)
    monkeypatch.setattr(frames, "_MOST_WORK", 0)
    process, counts = bnp.StableProcess(0.5), []
    for paths in range(33, 45):
        compilations.clear()
        process.sample_weights(key, paths, method=bnp.StableSeries(7))
        counts.append(sum("weights" in found["fun_name"] for found in compilations))
    assert counts == [0, 0, 0, 0, 1] + [0] * 7


@pytest.mark.parametrize(
    "process",
    [
        prior(),
        bnp.PitmanYorProcess(points(8), 1.0),
        posterior(3, bnp.NormalizedInverseGaussianProcess),
    ],
    ids=["prior", "batch", "posterior"],
)
def test_a_draft_unrolls_no_loop(key, process):
    extent, cells = Extent((1024, *process.batch_shape), 2**16), np.full((1, 4), 0.25)
    index = None if process.fixed_atoms is None else np.arange(3)
    for kernel, inputs, static in [(draws.weights, (), (FEW,)), (draws.masses, (cells, index), ())]:
        arguments = process, key, *inputs, extent
        draft = drafts._compiled(kernel, False).trace(static, *arguments)
        finished = kernel.trace(*arguments, *static)
        assert scans_in(draft.jaxpr) == scans_in(finished.jaxpr)


def scans_in(jaxpr):
    own = sum(equation.primitive.name == "scan" for equation in jaxpr.eqns)
    return own + sum(map(scans_in, subjaxprs(jaxpr)))


def test_changing_an_input_later_changes_no_result(key):
    concentration, means = (reuse._aligned((64,), np.dtype(float)) for _ in range(2))
    concentration[:], means[:] = 1, 0  # JAX takes over aligned memory with no copy.
    process = bnp.DirichletProcess(concentration, dist.Normal(means))
    paths = process.sample(key, method=bnp.StickBreaking(2))
    concentration[:], means[:] = 5, 5
    assert (process.concentration == 1).all()
    assert (paths.base.loc == 0).all()


def test_a_size_that_keeps_wasting_time_gets_its_own_kernel(key, monkeypatch, compilations):
    # Its frame has 2048 paths, and a draft takes twice the time. This allows four such calls.
    monkeypatch.setattr(reuse, "_COMPILING", 4 * 2 * 2048 * FEW.n)
    monkeypatch.setattr(reuse, "_CUTTING", 0)
    process = bnp.StableProcess(0.5)
    first, counts = process.sample_weights(key, 5, method=FEW), []
    for _ in range(6):
        compilations.clear()
        assert_same(process.sample_weights(key, 5, method=FEW), first)
        counts.append(sum("weights" in found["fun_name"] for found in compilations))
    assert counts == [0, 0, 0, 1, 0, 0]


def test_a_padded_result_is_an_ordinary_array(key):
    process = bnp.DirichletProcess(1.0)
    with jax.debug_nans(True):
        drawn = process.sample_cdf(key, [0.2, 0.5], 3000)
    assert not drawn.committed
    assert process.sample_cdf(jax.device_put(key, jax.devices()[0]), [0.2, 0.5], 3000).committed
    expected = 2 * np.array(drawn)
    np.testing.assert_array_equal(jax.jit(lambda x: 2 * x, donate_argnums=0)(drawn), expected)
