import csv
import errno
import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbnp as bnp
from jaxbnp import cli
from jaxbnp.paper import samplers, verdict
from jaxbnp.simulate import devices, runs
from jaxbnp.simulate.devices import BlockRunner

pytestmark = pytest.mark.usefixtures("quick_compilation")

STICKS = "sample dirichlet --concentration 5 --method stick-breaking --n 4 --close --paths 50"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxbnp", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or 0, *capsys.readouterr()

    yield run
    jax.config.update("jax_compilation_cache_dir", None)


def read_csv(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_sample_reports_warns_saves_and_plots(command, tmp_path):
    status, out, err = command(f"{STICKS} --x 0.5 --out paths.npz --plot paths.png")
    assert status == 0
    assert "2.8222" in out  # 1 + θ (θ / (θ + 2))³
    assert "warning: this method's variance is 182.2% off" in err
    saved = np.load(tmp_path / "paths.npz")
    assert (saved["format_version"], json.loads(str(saved["settings"]))["concentration"]) == (1, 5)
    below = np.sum(np.exp(saved["log_weights"]) * (saved["atoms"] <= 0.5), axis=1)
    np.testing.assert_allclose(saved["cdf"][:, 0], below)
    assert f"{below.mean():.5f}" in out
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")

    command(f"{STICKS} --x 0.5 --out paths.csv")
    assert [float(row["atom"]) for row in read_csv(tmp_path / "paths.csv")] == saved[
        "atoms"
    ].ravel().tolist()


def test_exact_paths_in_a_run_directory(command, tmp_path):
    status, out, err = command(
        "sample stable --method exact --base normal:1,2 --paths 30 --run-dir run --keep-values"
    )
    assert (status, err) == (0, "")
    assert "Normal(loc=1.0, scale=2.0)" in " ".join(out.split())
    assert bnp.simulate.load(tmp_path / "run").values().shape == (30, 9)


def test_version(command):
    assert command("--version") == (0, bnp.__version__ + "\n", "")


def test_an_interrupted_run_says_how_to_resume(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bnp.simulate, "summarize", interrupt)
    status, _, err = command("sample stable --run-dir run")
    assert (status, err) == (130, "Stopped. The same command resumes the run in run.\n")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", ["--n 5", "--method exact"])
def test_a_run_with_a_file_saves_each_block_and_draws_it_once(command, monkeypatch, method):
    drawn, real, stop = [], BlockRunner._round, [3]

    def counted(runner, numbers):
        if numbers[0] in stop:
            raise KeyboardInterrupt
        drawn.extend(numbers)
        return real(runner, numbers)

    monkeypatch.setattr(BlockRunner, "_round", counted)
    monkeypatch.setattr(devices, "cores", lambda: 1)
    monkeypatch.setattr(runs, "atoms_in_a_block", lambda _: 200)
    line = f"sample dirichlet {method} --x 0.5 --paths 130"
    assert command(f"{line} --run-dir run --out resumed.npz")[0] == 130
    assert drawn == [0, 1, 2]
    assert bnp.simulate.load("run").summary().count > 0
    stop.clear()
    report = command(f"{line} --run-dir run --out resumed.npz")[1]
    # The first block is drawn again, to check that the statistic is the same.
    assert drawn[3:] == [0, *range(3, len(drawn) - 1)]
    # A run that began with no file has saved no paths.
    assert report.startswith(command(f"{line} --run-dir plain")[1])
    command(f"{line} --run-dir plain --out later.npz")
    drawn.clear()
    command(f"{line} --out whole.npz")
    assert drawn == sorted(set(drawn))
    for name in "resumed", "later":
        np.testing.assert_equal(dict(np.load(f"{name}.npz")), dict(np.load("whole.npz")))


def test_the_default_has_enough_atoms(command):
    status, out, err = command("sample dirichlet --concentration 5000 --paths 2")
    assert (status, err) == (0, "")
    assert "in theory: 0.990" in out


@pytest.mark.parametrize(("published", "word"), [(0.02, "Agrees"), (0.3, "Differs")])
def test_the_verdict_on_table_3_follows_its_figures(published, word):
    own = {"": 0.021, " se": 0.002, " published": published, " by the paper's formula": 0.3}
    row = {f"{x}: sd error{end}": own[end] for x in ("Algorithm C", "sticks") for end in own}
    said = verdict._of_deviations([row])
    assert (said.split(":")[0], "leaves H(1 - H) out" in said) == (word, word == "Differs")


def test_nothing_is_overwritten_unasked_or_left_half_written(command, tmp_path, monkeypatch):
    (tmp_path / "paths.csv").write_text("mine")
    assert "pass --force" in command(f"{STICKS} --out paths.csv")[2]

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, _, err = command(f"{STICKS} --x 0.5 --out paths.csv --force")
    assert status == 1
    assert "No space left" in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("poisson", "is not one of"),
        ("stable --discount 1.5", "discount must be in (0, 1), got 1.5"),
        ("stable --mass 2", "--mass does not apply to stable"),
        ("stable --method ranked-product", "stick-breaking, stable-series"),
        ("stable --close", "--close does not apply"),
        ("stable --n 1e11", "under 2**31 atoms"),
        ("stable --n 2.5", "not a whole number"),
        ("stable --paths 0", "--paths"),
        ("stable --base normal:0,-1", "sd of --base normal must be positive"),
        ("stable --x 0.1;0.2", "--x takes numbers"),
        ("stable --out paths.txt", "--out must end in .npz or .csv"),
        ("stable --out missing/paths.csv", "missing is not a directory"),
        ("stable --paths 10000000000 --out big.npz", "--run-dir"),
    ],
)
def test_bad_options_get_one_line(command, options, message):
    status, out, err = command(f"sample {options}")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


@pytest.mark.slow
def test_paper_writes_tables_without_matplotlib(command, tmp_path, monkeypatch):
    """With small samplers, which have tests of their own."""
    small = {
        "Algorithm C": bnp.RankedProduct(10, 10, False),
        "sticks": bnp.StickBreaking(100, close=True),
        "Ferguson-Klass": bnp.FergusonKlass(10),
    }
    monkeypatch.setattr(samplers, "pitman_yor", lambda quick: small)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(vars(bnp), "plot", raising=False)
    for module in [
        name for name in sys.modules if name.startswith(("jaxbnp.plot", "jaxbnp.paper.fig"))
    ]:
        monkeypatch.delitem(sys.modules, module, raising=False)
    status, out, _ = command("paper --quick")
    assert status == 0
    assert "pip install matplotlib" in out
    assert "Agrees: 18 of the 18 entries of Table 1" in out
    assert "Differs: the paper finds Algorithm D better" in out
    assert "Differs: Table 2" in out
    assert "and 0.061 in the paper" in " ".join(out.split())
    first, second, third = (
        read_csv(tmp_path / "paper-results" / f"table{n}.csv") for n in (1, 2, 3)
    )
    assert max(abs(float(row["published"]) - float(row["ours"])) for row in first) < 0.001
    for row, value in zip(second, (0.619, 0.529, 0.515, 0.510, 0.508), strict=True):
        assert abs(float(row["200000 paths"]) - value) < 4.5 * float(row["200000 paths se"]) + 0.001
    for row in third:
        ratio, error, theory = (
            float(row[f"Algorithm C: variance ratio{c}"]) for c in ("", " se", " in theory")
        )
        assert abs(ratio - theory) < 4.5 * error
    assert "pass --force" in command("paper --quick")[2]


@pytest.mark.slow
def test_a_figure_has_a_panel_for_each_setting_and_sampler(key, monkeypatch):
    from jaxbnp.paper.figures import figure

    monkeypatch.setattr(
        samplers,
        "INVERSE_GAUSSIAN",
        {"open": bnp.StickBreaking(3), "closed": bnp.StickBreaking(3, True), "exact": None},
    )
    assert [len(ax.lines) for ax in figure(4, key, quick=True).axes] == [6] * 4


def test_one_path_narrow_points_and_other_spellings(command):
    status, out, _ = command(
        "sample Dirichlet --method StickBreaking --n 4e0 --paths 1 --base Normal:1000,0.001"
    )
    assert status == 0
    assert "nan" not in out
    rows = [line.split() for line in out.splitlines() if "needs 2 paths" in line]
    deciles = stats.norm.ppf(np.arange(1, 10) / 10, 1000, 0.001)
    np.testing.assert_allclose([float(row[0]) for row in rows], deciles, rtol=0, atol=2e-6)


def test_the_help_keeps_its_words_whole_at_80_columns(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    out = command("sample --help")[1]
    assert max(map(len, out.splitlines())) <= 80
    assert {"ordered-quantiles", "generalized-gamma", "exponential[:RATE]"} <= set(out.split())
    assert not [line for line in out.splitlines() if line.endswith("-")]


@pytest.mark.slow
def test_the_file_is_written_though_nobody_reads_the_report(tmp_path):
    line = [sys.executable, "-m", "jaxbnp", *STICKS.split(), "--out", "h.csv"]
    with subprocess.Popen(
        line, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as job:
        job.stdout.close()
        assert b"Error" not in job.stderr.read()
    assert (job.returncode, len(read_csv(tmp_path / "h.csv"))) == (0, 200)


def test_overwriting_keeps_the_permissions_and_the_link(command, tmp_path):
    (tmp_path / "private.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("private.csv")
    command(f"{STICKS} --x 0.5 --out link.csv --force")
    assert (tmp_path / "link.csv").is_symlink()
    assert (tmp_path / "private.csv").stat().st_mode & 0o777 == 0o600
    assert len(read_csv(tmp_path / "private.csv")) == 200
