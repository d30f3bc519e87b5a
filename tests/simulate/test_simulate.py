import errno
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean

import jaxbnp as bnp
from jaxbnp import simulate
from jaxbnp.simulate import devices

HERE = Path(__file__).parent
PRIOR = bnp.StableProcess(0.5)


def run(function=simulate.summarize, prior=PRIOR, seed=7, statistic=None, **options):
    """The run that job.py makes."""
    return function(
        prior, jax.random.key(seed), 1030, statistic, x=[0.2, 0.5], block_size=100, **options
    )


def start(*arguments, **environment):
    command = [sys.executable, HERE / "job.py", *map(str, arguments)]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )


@pytest.fixture(scope="module")
def expected():
    return run(simulate.values)


def test_summaries_match_the_values(expected):
    summary, n = run(), len(expected)
    assert summary.count == n == np.unique(expected[:, 0]).size == 1030
    variance, fourth = (
        expected.var(axis=0, ddof=1),
        np.mean((expected - expected.mean(0)) ** 4, axis=0),
    )
    np.testing.assert_allclose(summary.mean, expected.mean(axis=0))
    np.testing.assert_allclose(summary.standard_error, np.sqrt(variance / n))
    np.testing.assert_allclose(
        summary.variance_standard_error**2, (fourth - variance**2 * (n - 3) / (n - 1)) / n
    )
    np.testing.assert_array_equal(
        [summary.minimum, summary.maximum], [expected.min(0), expected.max(0)]
    )


@pytest.mark.slow
def test_a_statistic_of_the_measure(dtype):
    prior, method = bnp.DirichletProcess(2, dist.Normal()), bnp.StickBreaking(30)
    values = simulate.values(
        prior, jax.random.PRNGKey(0), 20_000, lambda path: path.expect(lambda a: a), method=method
    )
    assert values.dtype == dtype
    assert_mean(values**2, 1 / 3, 0.11)


@pytest.mark.parametrize("function", [simulate.summarize, simulate.values])
def test_a_statistic_that_is_ever_nan_gets_a_word(function):
    with pytest.warns(UserWarning, match="NaN for some paths"):
        run(function, statistic=lambda cdf: jax.numpy.sqrt(cdf - 0.01))


def test_a_complex_statistic_has_no_moments():
    with pytest.raises(TypeError, match="statistic must be real"):
        run(statistic=lambda cdf: 1j * cdf)


@pytest.mark.slow
def test_moments_of_a_tiny_statistic_survive_float32():
    with jax.enable_x64(False):
        plain, tiny = (
            run(prior=bnp.StableProcess(0.5), statistic=lambda cdf, s=s: s * cdf)
            for s in (1, 1e-25)
        )
    np.testing.assert_allclose(
        tiny.variance_standard_error, 1e-50 * plain.variance_standard_error, rtol=1e-4
    )


@pytest.mark.slow
def test_two_hosts_of_two_devices_give_the_same_result(tmp_path, expected):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    jobs = [start(tmp_path, port, rank, JAX_NUM_CPU_DEVICES="2") for rank in (0, 1)]
    try:
        outputs = [job.communicate(timeout=200)[0] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    for output in outputs:
        devices, mean, variance = json.loads(output.splitlines()[-1])
        assert devices == 4
        np.testing.assert_allclose([mean, variance], [expected.mean(0), expected.var(0, ddof=1)])
    np.testing.assert_allclose(simulate.load(tmp_path).values(), expected)


@pytest.mark.parametrize("signal", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_run_stopped_in_mid_write_resumes_on_other_devices(tmp_path, expected, signal):
    job = start(tmp_path, STOP_WITH=signal, JAX_NUM_CPU_DEVICES="3")
    job.communicate(timeout=200)
    assert job.returncode != 0
    assert (simulate.load(tmp_path).complete, simulate.load(tmp_path).summary().count) == (
        False,
        300,
    )
    np.testing.assert_allclose(run(simulate.values, directory=tmp_path), expected)
    assert simulate.load(tmp_path).complete
    assert not list(tmp_path.glob(".*"))


def test_a_full_disk_loses_nothing(tmp_path, expected, monkeypatch):
    def fill_up(_):
        if len(list(tmp_path.iterdir())) > 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match="No space left"):
            run(simulate.values, directory=tmp_path)
    np.testing.assert_array_equal(simulate.load(tmp_path).values(), expected[:400])
    np.testing.assert_array_equal(run(simulate.values, directory=tmp_path), expected)


def test_other_settings_are_refused_by_name(tmp_path):
    run(directory=tmp_path, statistic=lambda cdf: cdf[0])
    with pytest.raises(ValueError, match=r"discount was 0\.5, now 0\.6; seed was 7, now 8"):
        run(prior=bnp.StableProcess(0.6), seed=8, directory=tmp_path, statistic=lambda cdf: cdf[0])
    with pytest.raises(ValueError, match="the statistic"):
        run(directory=tmp_path, statistic=lambda cdf: cdf[1])
    (tmp_path / "block-00000002.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match=r"block-00000002\.npz .* delete it and resume"):
        simulate.load(tmp_path).summary()


def test_it_refuses_a_foreign_directory_and_an_output_too_large(tmp_path, key):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="has other files"):
        run(directory=tmp_path)
    with pytest.raises(NotADirectoryError, match=r"numpy\.load"):
        simulate.load(tmp_path / "notes.txt")
    with pytest.raises(MemoryError, match="summarize"):
        simulate.values(PRIOR, key, 10**13, x=[0.5])


def test_format_1_opens_with_numpy_alone_and_with_load():
    """A run that the first release wrote. Every later release must open it."""
    folder = HERE / "format-1"
    manifest = json.loads((folder / "run.json").read_text())
    assert (manifest["format_version"], manifest["settings"]["seed"]) == (1, 7)
    values = np.concatenate([np.load(path)["values"] for path in sorted(folder.glob("*.npz"))])
    saved = simulate.load(folder)
    assert (saved.complete, values.shape) == (True, (5, 2))
    np.testing.assert_array_equal(saved.values(), values)
    np.testing.assert_allclose(saved.summary().variance, values.var(axis=0, ddof=1))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kept", [1, 2], ids=["unfinished", "finished"])
def test_the_first_releases_run_resumes_and_keeps_its_paths(tmp_path, kept):
    folder = shutil.copytree(HERE / "format-1", tmp_path / "run")
    for block in sorted(folder.glob("*.npz"))[kept:]:
        block.unlink()
    before = simulate.load(folder).values()
    resume = partial(
        simulate.values, PRIOR, jax.random.key(7), 5, x=[0.2, 0.5], block_size=3, directory=folder
    )
    values = resume()
    np.testing.assert_array_equal(values[: len(before)], before)
    assert np.unique(values).size == 10
    np.testing.assert_array_equal(resume(), values)


@pytest.mark.slow
def test_another_releases_run_is_checked_in_law_then_exactly(tmp_path):
    def shifted(by):
        return run(directory=tmp_path, statistic=lambda cdf: cdf[0] + by)

    shifted(0.01)  # As if its bits were other than ours.
    first, *rest = sorted(tmp_path.glob("*.npz"))
    np.savez(first, **dict(np.load(first)) | {"release": "0.0.1"})
    for block in rest:
        block.unlink()
    with pytest.raises(ValueError, match="block 0 differs"):
        shifted(1)
    assert shifted(0).count == 1030
    with pytest.raises(ValueError, match="block 10 differs"):
        shifted(0.01)


def test_a_second_run_in_one_directory_is_refused_and_touches_nothing(
    tmp_path, expected, monkeypatch
):
    fsync, refusals = os.fsync, []

    def start_another_in_mid_write(descriptor):
        if len(list(tmp_path.glob("*.npz"))) == 2:
            with pytest.raises(BlockingIOError, match="another run is using") as refusal:
                run(simulate.values, directory=tmp_path)
            refusals.append(refusal)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", start_another_in_mid_write)
    np.testing.assert_array_equal(run(simulate.values, directory=tmp_path), expected)
    assert len(refusals) == 1


@pytest.mark.slow
def test_blocks_that_two_runs_mixed_are_refused(tmp_path):
    for name, shift in (("a", 0), ("b", 100)):
        run(directory=tmp_path / name, statistic=lambda cdf, shift=shift: cdf + shift)
    shutil.copy(tmp_path / "b" / "block-00000004.npz", tmp_path / "a")
    with pytest.raises(ValueError, match="mixes two runs: its block 4"):
        run(directory=tmp_path / "a", statistic=lambda cdf: cdf)


def test_a_bfloat16_statistic_reads_back_beside_lost_and_found(tmp_path, expected):
    (tmp_path / "lost+found").mkdir()
    values = run(simulate.values, directory=tmp_path, statistic=lambda cdf: cdf.astype("bfloat16"))
    np.testing.assert_allclose(values.astype(float), expected, rtol=2**-8)
    first = tmp_path / "block-00000000.npz"
    assert np.load(first)["values"].dtype == np.float32
    # As release 0.2.0 wrote it.
    arrays = {name: x for name, x in np.load(first).items() if name != "values_dtype"}
    np.savez(first, **arrays | {"values": values[:100]})
    loaded = simulate.load(tmp_path).values()
    assert (loaded.dtype, loaded.tobytes()) == (values.dtype, values.tobytes())


@pytest.mark.slow
def test_a_numpyro_bases_parameters_may_be_listed_in_either_order(tmp_path):
    prior = bnp.StableProcess(0.5, dist.Normal(1.0, 2.0))
    first = run(prior=prior, directory=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["settings"]["base_parameters"].reverse()
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    np.testing.assert_array_equal(run(prior=prior, directory=tmp_path).mean, first.mean)
    with pytest.raises(ValueError, match="block 0 differs"):
        run(prior=bnp.StableProcess(0.5, dist.Normal(2.0, 1.0)), directory=tmp_path)


def test_threads_give_the_same_blocks_in_order_and_stop_soon(tmp_path, expected, monkeypatch):
    threads, numbers, draw = set(), [], devices.BlockRunner._round

    def watched(runner, own):
        threads.add(threading.current_thread())
        numbers.extend(own)
        time.sleep(0.05 * (own[0] % 3 == 0))  # So that they finish out of order.
        return draw(runner, own)

    def interrupt(_):
        if len(list(tmp_path.glob("*.npz"))) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(devices, "cores", lambda: 3)
    monkeypatch.setattr(devices.BlockRunner, "_round", watched)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(simulate.values, directory=tmp_path)
    assert len(threads) > 1
    assert max(numbers) < 2 + 2 * 3
    assert not any(thread.is_alive() for thread in threads)
    np.testing.assert_array_equal(simulate.load(tmp_path).values(), expected[:200])
    np.testing.assert_array_equal(run(simulate.values, directory=tmp_path), expected)


def test_blocks_too_large_to_hold_together_are_drawn_in_turn(expected, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 8)
    monkeypatch.setattr(devices, "host_memory", lambda: 10**4)
    monkeypatch.delattr("jaxbnp._support.threads.ThreadPoolExecutor")
    np.testing.assert_array_equal(run(simulate.values), expected)


ON_SOME_CORES = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jaxbnp as bnp
prior, key = bnp.PitmanYorProcess(0.5, 10.0), jax.random.key(0)
stable, long_series = bnp.StableProcess(0.6), bnp.StableSeries(300_007)
for values in (
    bnp.simulate.values(prior, key, 100_000, x=[0.1, 0.5, 0.7]),
    bnp.simulate.values(prior, key, 1500, lambda path: path.cdf(0.5)),
    bnp.simulate.values(stable, key, 5, lambda path: path.weights[0], method=long_series),
    bnp.simulate.summarize(stable, key, 300_001, x=[0.3]).mean,
):
    print(hashlib.sha256(values).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it cannot choose its cores")
def test_one_core_and_two_give_the_same_bits():
    one, two = (subprocess.check_output([sys.executable, "-c", ON_SOME_CORES, n]) for n in "12")
    assert one == two
    assert len(set(one.split())) == 4
