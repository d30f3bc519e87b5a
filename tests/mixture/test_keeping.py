"""Saving a fit, going on with it, and interrupting it."""

import hashlib
import io
import json
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_mean
from enumeration import in_fits
from hypothesis import given
from hypothesis import strategies as st
from made_up import made_up

import jaxbnp as bnp
from jaxbnp._support import archive
from jaxbnp.mixture import Censored, Custom, LinearRegression, Normal, load
from jaxbnp.mixture.chains import keeping
from jaxbnp.mixture.chains.run import Run
from jaxbnp.mixture.moves.base import BASE
from jaxbnp.mixture.moves.latent_values import LATENT_VALUES
from jaxbnp.mixture.moves.sweep import SWEEP

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

FIRST = Path(__file__).parent / "version-1.bnp"
NOISE = np.random.default_rng(0).normal(size=(30, 8))
ROW = {"x": 0.5, "visits": 3, "kind": "a"}


def assert_same(found, expected):
    for x, y in zip(
        *(jax.tree.leaves((r.traces, r.draws, r._ends)) for r in (found, expected)), strict=True
    ):
        np.testing.assert_array_equal(x, y, strict=True)
    assert list(found.traces) == list(expected.traces)


@pytest.mark.slow
@pytest.mark.usefixtures("few_moves")
def test_the_first_format_opens_with_its_answers_and_goes_on(key):
    result, expected = load(FIRST), json.loads(FIRST.with_suffix(".json").read_text())
    assert result.labels.tolist() == [0, 1] * 24
    asked = result.given(ROW | {"x": [0.5, 4.0]})
    np.testing.assert_allclose(asked.quantile("cost", [0.5, 0.9]), expected["quantiles"], rtol=1e-6)
    np.testing.assert_allclose(asked.mean("y"), expected["means"], rtol=1e-9)
    assert asked.sample(key).dtypes.astype(str).tolist() == expected["types"]
    longer = result.extend(key, 3)
    assert longer.num_clusters.shape == (2, 7)
    # Narrow tables then had a fixed centre and no sizes, and go on without them.
    assert list(longer.traces) == list(result.traces)
    assert {(own.centre, own.log_spread) for own in filter(None, longer.draws.bases)} == {
        (None, None)
    }


def test_a_wide_fit_of_the_first_format_keeps_its_prior(tmp_path):
    load(FIRST.with_name("version-1-wide.bnp")).save(tmp_path / "again")
    result = load(tmp_path / "again")
    assert result.model.factor.factors[0].hyperprior.mean_spread == 1
    expected = [-7.291983541078028, -7.827851749611374, -25.95243203980291]
    np.testing.assert_allclose(result.log_density(np.outer([0, 9, 4], np.ones(7))), expected, 1e-9)


def test_what_is_loaded_saves_as_it_was(tmp_path):
    load(FIRST).save(tmp_path / "again")
    assert_same(load(tmp_path / "again"), load(FIRST))
    assert [path.name for path in tmp_path.iterdir()] == ["again"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "family"),
    [
        (NOISE, Normal(bounds=(-9, None))),
        (NOISE, Normal(covariance="shared", dof=5)),
        (NOISE[:, :2], Normal(scale=[1, 2], resolution=0.1, covariance="diagonal")),
        (NOISE[:, :2], LinearRegression(scale=1)),
        (Censored(NOISE[:, 0], NOISE[:, 0].clip(0)), Normal(bounds=(-9, 9))),
    ],
)
def test_each_family_gives_the_same_answers(data, family, tmp_path, key):
    result = made_up(data, family)
    result.save(tmp_path / "fit")
    assert_same(loaded := load(tmp_path / "fit"), result)
    np.testing.assert_array_equal(loaded.log_density(data), result.log_density(data))
    same = jax.tree.map(np.array_equal, loaded.model.factor, result.model.factor)
    assert jax.tree.all(same)


def test_a_first_format_file_of_intervals_and_a_column_named_nan_opens():
    """The release that wrote it could not."""
    i, start = np.arange(24), pd.Timestamp("2024-03-03")
    frame = pd.DataFrame({np.nan: 8 * (i % 2) + np.sin(i)})
    frame["when"] = pd.cut(start + pd.to_timedelta(i, "D"), 3)
    frame["wait"] = pd.cut(pd.to_timedelta(i % 5, "s"), 2)
    frame["day"] = start + pd.to_timedelta(i % 3, "D")
    result = load(FIRST.with_name("version-1-intervals.bnp"))
    expected = [-2.9095087680006464, -3.428148028233318, -4.092378886033377]
    np.testing.assert_allclose(result.log_density(frame[:3]), expected, rtol=1e-6)
    found = result.table.restored(result.table.columns)
    pd.testing.assert_frame_equal(found, frame, check_column_type=False)


def test_save_replaces_only_a_fit_that_may_be_written(tmp_path):
    result, fit, data = load(FIRST), tmp_path / "fit", tmp_path / "data.csv"
    data.write_text("x\n1\n")
    np.savez(tmp_path / "arrays.npz", x=NOISE)
    for path in (data, tmp_path / "arrays.npz", tmp_path):
        with pytest.raises(FileExistsError, match="is not a jaxbnp mixture fit"):
            result.save(path)
    assert data.read_text() == "x\n1\n"
    fit.write_bytes(FIRST.read_bytes())
    result.save(fit)
    assert fit.read_bytes() != FIRST.read_bytes()
    fit.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        result.save(fit)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    archive.write(tmp_path / "fit", "table", 1, {"level": "old"})
    with pytest.raises(TypeError, match="holds no frozenset"):
        archive.write(tmp_path / "fit", "table", 1, {"level": frozenset()})
    assert [archive.read(path, "table", 1)[0] for path in tmp_path.iterdir()] == [{"level": "old"}]


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_cut_or_a_changed_byte_is_told_or_harmless(tmp_path_factory, share, mask):
    data, path = bytearray(FIRST.read_bytes()), tmp_path_factory.mktemp("damaged") / "fit"
    path.write_bytes(data[: (place := int(share * len(data)))])
    with pytest.raises(ValueError, match="cut short or altered"):
        load(path)
    data[place] ^= mask
    path.write_bytes(data)
    try:
        found = load(path)
    except ValueError:
        return
    assert_same(found, load(FIRST))


def rewritten(path, name, change, mends_checksum=True, **options):
    with zipfile.ZipFile(FIRST) as old:
        members = {own: old.read(own) for own in old.namelist()}
    members[name], header = change(members[name]), json.loads(members["format.json"])
    if mends_checksum and name in header["sha256"]:
        header["sha256"][name] = hashlib.sha256(members[name]).hexdigest()
        members["format.json"] = json.dumps(header)
    with zipfile.ZipFile(path, "w", **options) as new:
        for own, data in members.items():
            new.writestr(own, data)
    return path


def header_of(shape, dtype):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return lambda _: stream.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("format.json", lambda x: x.replace(b'on": 1', b'on": 99'), {}, "version 99.*upgrade"),
        ("order.npy", lambda x: x[:-1] + b"1", {"mends_checksum": False}, "checksum of order"),
        ("order.npy", header_of((10**13,), "<f8"), {}, "claims the shape"),
        ("order.npy", header_of((0, 10**13), "<f8"), {}, "claims the shape"),
        ("order.npy", header_of((0,), "|O"), {}, "claims the shape"),
        ("order.npy", bytes, {"compression": zipfile.ZIP_DEFLATED}, "compressed"),
        ("draws/labels.npy", lambda x: x[:-1] + b"\xff", {}, "draws do not agree"),
        ("contents.json", lambda x: x.replace(b"PitmanYorProcess", b"os.system"), {}, "altered"),
    ],
)
def test_a_file_that_was_tampered_with_is_refused(name, change, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(rewritten(tmp_path / "fit", name, change, **options))


@pytest.mark.slow
@jax.enable_x64(False)
@pytest.mark.usefixtures("few_moves")
def test_a_custom_family_is_handed_back_and_checked(tmp_path, key):
    family = Custom(lambda atom, y: -((y - atom) ** 2), dist.Normal())
    result = bnp.mixture.fit(key, NOISE[:, 0], family=family, chains=2, warmup=5, draws=5)
    result.save(path := tmp_path / "fit")
    for wrong, message in [
        (None, "family=Custom"),
        (Custom(lambda atom, y: -abs(y - atom), family.base), "likelihood is not"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(path, wrong)
    with jax.enable_x64(True):
        loaded = load(path, family=family)
        np.testing.assert_array_equal(loaded.log_density(0.5), result.log_density(0.5))
        assert_same(loaded.extend(key, 4), result.extend(key, 4))


@pytest.mark.slow
def test_a_step_across_an_extension_is_like_any_other(key):
    """In many chains, with missing cells, whose latent values are drawn anew."""
    data, keys = np.where(NOISE[:12, 3:5] > 0.6, np.nan, NOISE[:12, :2]), jax.random.split(key)
    family = Normal(covariance="shared")
    with in_fits({BASE: 1, LATENT_VALUES: 1, SWEEP: 2}):  # So that all steps make the same moves.
        first = bnp.mixture.fit(keys[0], data, family=family, chains=300, warmup=12, draws=2)
        longer = first.extend(keys[1], 1)
    assert first.num_clusters.shape == (300, 2)
    for name, trace in longer.traces.items():
        np.testing.assert_array_equal(trace[:, :2], first.traces[name])
        x, y, z = (trace if name == "log_score" else np.log(trace)).T
        assert_mean(z - y, 0)
        assert_mean(abs(z - y) - abs(y - x), 0)
    x, y, z = np.log(longer.traces["scale"]).T  # The trace that a step changes least.
    with pytest.raises(AssertionError):  # As for chains that had swapped their states.
        assert_mean(abs(np.roll(z, 1) - y) - abs(y - x), 0)


@pytest.mark.slow
def test_thinning_stays_even_and_an_interrupt_keeps_the_draws(key, monkeypatch, compilations):
    monkeypatch.setattr(keeping, "_KEPT_BYTES", 0)
    with pytest.warns(bnp.mixture.MixingWarning, match=r"result\.extend\(key, 1000\)"):
        result = bnp.mixture.fit(key, NOISE[:, 0], chains=3, warmup=10, draws=25)
    compilations.clear()
    longer = result.extend(key, 50)
    assert not [name for name in compilations if "segment" in name]
    assert longer.draws.numbers.tolist() == 3 * list(range(0, 75, 4))
    np.testing.assert_array_equal(longer.draws.labels[1], result.draws.labels[4])
    kept = Run._recorded

    def interrupting(run, segment, first, places):
        if 200 < first < 400 and not vars(run).get("has_signalled"):
            run.has_signalled = True
            signal.raise_signal(signal.SIGINT)
        if vars(run).get("has_signalled"):  # No chain runs ahead before the interrupt is heard.
            time.sleep(1)
        return kept(run, segment, first, places)

    monkeypatch.setattr(Run, "_recorded", interrupting)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with pytest.raises(KeyboardInterrupt) as caught:
        longer.extend(key, 10**4)
    so_far = caught.value.result
    assert so_far.num_clusters.shape[1] > 75 + 100
    assert np.isfinite(so_far.log_density(0.0))
    # The stride follows the steps that were taken, which one chain may be ahead in. Those
    # that were planned would make it 512.
    assert so_far.draws.numbers[1] <= 32


@pytest.mark.slow
def test_an_interrupt_while_compiling_ends_the_process_and_loses_nothing(tmp_path):
    program = """
import atexit, signal, sys
log = open(sys.argv[1], "w")
atexit.register(log.write, "at exit")
import jax, jaxbnp as bnp, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)
def tell(event, value, fun_name=""):
    if "backend_compile" in event and "segment" in fun_name:
        print("compiling", flush=True)
jax.monitoring.register_scalar_listener(tell)
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **x: tell(event, _, **x))
bnp.mixture.fit(jax.random.key(0), np.random.default_rng(0).normal(size=(300, 3)))
"""
    with subprocess.Popen(
        [sys.executable, "-c", program, tmp_path / "log"], stdout=-1, stderr=-1, text=True
    ) as child:
        assert child.stdout.readline() == "compiling\n"
        time.sleep(0.1)
        child.send_signal(signal.SIGINT)
        # A second line would come when the compiler had finished.
        printed, told = child.communicate()
    assert printed == ""
    assert told.endswith("KeyboardInterrupt\n")
    assert (child.returncode, (tmp_path / "log").read_text()) == (-signal.SIGINT, "at exit")
