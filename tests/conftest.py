import gc
import os
import tempfile
from collections import Counter
from functools import wraps
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from jax._src import compiler

from benchmarks.routes import as_on_a_gpu
from jaxbnp._xla.unpromised import quick_to_compile
from jaxbnp.mixture import schedule
from jaxbnp.mixture.chains import driver, run, segments
from jaxbnp.mixture.search import Proposal

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests of placement need two devices. The others keep to one, and so compile once.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[0])
gc.set_threshold(100_000)  # Tracing makes many small objects, and few cycles.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep the command's cache out of the user's home. Workers that shared ArviZ's would race."""
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["XDG_CACHE_HOME"] = cache.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Apply `slow_after` before `-m` selects."""
    quick = Counter()
    for item in items:
        if (mark := item.get_closest_marker("slow_after")) and not item.get_closest_marker("slow"):
            quick[item.function] += 1
            if quick[item.function] > mark.args[0]:
                item.add_marker("slow")


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    """Float32 is the harder case. It runs as most users meet it, with 64-bit types switched off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def library_broadcasting():
    """For tests in which TFP's or NumPyro's own code promotes ranks."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module")
def older_emitters():
    """JAX 0.10 still has XLA's older code generator, which compiles a third faster."""
    options, older = compiler.get_compile_options, quick_to_compile()

    def with_older_emitters(*arguments, **named):
        given = named.get("env_options_overrides") or {}
        named["env_options_overrides"] = given | older
        return options(*arguments, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", with_older_emitters)
        yield


@pytest.fixture(scope="module")
def quick_compilation(older_emitters):
    """For modules whose time goes to compiling. The samplers' own tests compile as users do."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def optimized(quick_compilation):
    """For a test in such a module whose time goes to running."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def without_the_search(monkeypatch):
    """Chains start as one cluster. The search would take most of the time of many tiny fits."""
    monkeypatch.setattr(run, "proposals", lambda rows: [Proposal(np.zeros(len(rows), np.int32))])


def few_rates(target, _):
    rates = {schedule.BASE: 1, schedule.LATENT_VALUES: 1, schedule.SWEEP: 6, schedule.ATOMS: 1}
    return {move: rate for move, rate in rates.items() if move.cost(target)}


@wraps(segments.run_segment)
def segment_of_few_moves(*arguments, **named):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "rates", few_rates)
        return segments.run_segment(*arguments, **named)


@pytest.fixture
def few_moves(monkeypatch):
    """For fits that test a model or a result. They have the same posterior, in half the time."""
    monkeypatch.setattr(driver, "run_segment", segment_of_few_moves)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compilations():
    """The names of the functions that are compiled during a test."""
    found = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def data_folder():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return folder


@pytest.fixture(scope="module", autouse=True)
def release_executables():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def release_executables_early():
    """One long module can reach Linux's limit of 65,530 maps, at which the compiler crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def as_on_a_device():
    with as_on_a_gpu():
        yield
