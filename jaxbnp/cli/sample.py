"""`jaxbnp sample`."""

import importlib
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import typer
from jax import Array

from jaxbnp import simulate
from jaxbnp._support.warn import TruncationWarning, warn
from jaxbnp.cli import options, saving
from jaxbnp.cli.options import Force, Seed
from jaxbnp.cli.output import check_writable, distinct_digits, say, show_table
from jaxbnp.measure import RandomMeasure
from jaxbnp.methods import FergusonKlass, Method
from jaxbnp.processes.process import Process
from jaxbnp.simulate.settings import describe

_OF_N = "Atoms: 1000, or more if ferguson-klass needs them; 100 for ranked-product."


def _option(help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, show_default=False, **more)


def _count(help: str, *names: str) -> Any:
    return _option(help, *names, parser=options.parse_count, metavar="COUNT")


def sample(
    process: Annotated[str, typer.Argument(help="Which to draw; see below.", metavar="PROCESS")],
    discount: Annotated[float | None, _option("α; 0.5 by default.")] = None,
    concentration: Annotated[float | None, _option("θ, or finite's γ; 1 by default.")] = None,
    mass: Annotated[float | None, _option("Of generalized-gamma; 1 by default.")] = None,
    rate: Annotated[float | None, _option("Of finite; 10 by default.")] = None,
    base: Annotated[str, typer.Option(help="The law of an atom; see below.")] = "uniform",
    method: Annotated[str, _option("See below; ferguson-klass by default.")] = "ferguson-klass",
    n: Annotated[int | None, _count(_OF_N, "--n", "-n")] = None,
    m: Annotated[int | None, _count("Of ranked-product; 500 by default.", "--m", "-m")] = None,
    ranked: Annotated[
        bool | None, _option("Put the weights in order.", "--ranked/--unranked")
    ] = None,
    close: Annotated[bool | None, _option("The last stick takes the rest.", "--close")] = None,
    epsilon: Annotated[float | None, _option("Stop at the first stick below this.")] = None,
    paths: Annotated[int, _count("How many paths; 1000 by default.")] = 1000,
    x: Annotated[
        str | None, _option("Points, as 0.2,0.5; the base's deciles by default.", "--x")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, _option("Save the paths as .npz or .csv.")] = None,
    plot: Annotated[Path | None, _option("Draw some paths as .png, .pdf or .svg.")] = None,
    run_dir: Annotated[Path | None, _option("Save blocks here, and resume from them.")] = None,
    keep_values: Annotated[bool, _option("Keep each cdf in --run-dir.", "--keep-values")] = False,
    float32: Annotated[bool, _option("Work in float32, not float64.", "--float32")] = False,
    force: Force = False,
) -> None:
    """Draw paths of a process, and compare their cdf with the exact moments."""
    jax.config.update("jax_enable_x64", not float32)
    _check_outputs(out, plot, run_dir, force)
    if keep_values and run_dir is None:
        raise ValueError("--keep-values needs --run-dir")
    measure = options.build_base(base, np.float32 if float32 else np.float64)
    prior = options.build_process(
        process, measure, discount=discount, concentration=concentration, mass=mass, rate=rate
    )
    how = options.build_method(method, prior, n=n, m=m, ranked=ranked, close=close, epsilon=epsilon)
    deciles = None if x else prior.base_measure.quantile(jnp.arange(1, 10) / 10)
    points = np.asarray(options.parse_numbers("--x", x) if x else np.unique(np.asarray(deciles)))
    exact = np.asarray(prior.cdf_mean(points)), np.asarray(prior.cdf_variance(points))
    key = jax.random.key(seed)

    run: dict[str, Any] = {"directory": run_dir, "keep_values": keep_values}
    run |= {"x": points} if how is None else {"statistic": partial(cdf, x=points), "method": how}
    try:
        if out is None:
            summary = simulate.summarize(prior, key, paths, **run)
        else:
            summary, drawn = saving.draw_paths(prior, key, paths, points, **run)
            # The files first, so that nothing which goes wrong with the report can lose them.
            saving.save_paths(out, drawn, describe(prior, key, how, None, paths=paths))
    except KeyboardInterrupt:
        if run_dir is not None:
            say(f"Stopped. The same command resumes the run in {run_dir}.", err=True)
        raise
    if plot is not None:
        saving.save_plot(plot, prior, key, paths, how)
    _report(prior, how, points, exact, summary)
    for what, path in (("paths", out), ("plot", plot)):
        if path is not None:
            say(f"Saved the {what} to {path}")


def cdf(path: RandomMeasure, x: np.ndarray) -> Array:
    """The cdf at x and then, under the epsilon rule, whether the sticks ran out."""
    ran_out = [] if path.exhausted is None else [path.exhausted[None].astype(path.residual.dtype)]
    return jnp.concatenate([path.cdf(x), *ran_out])


def _check_outputs(out: Path | None, plot: Path | None, run_dir: Path | None, force: bool) -> None:
    for option, path, endings in (
        ("--out", out, (".npz", ".csv")),
        ("--plot", plot, (".png", ".pdf", ".svg")),
    ):
        if path is not None:
            if path.suffix.lower() not in endings:
                raise ValueError(f"{option} must end in {' or '.join(endings)}, got {path}")
            if path.parent != run_dir or path.parent.exists():  # The run makes its directory.
                check_writable(path, force)
    if plot is not None:
        importlib.import_module("jaxbnp.plot")


def _estimate(value: float, form: str, error: float, error_form: str) -> str:
    """One path gives no variance, and no standard error."""
    if np.isnan(error):
        return "needs 2 paths" if np.isnan(value) else f"{value:{form}}"
    return f"{value:{form}} ± {error:{error_form}}"


def _report(
    prior: Process,
    method: Method | None,
    points: np.ndarray,
    exact: tuple[np.ndarray, np.ndarray],
    summary: simulate.Summary,
) -> None:
    rows = (
        [
            point,
            _estimate(summary.mean[i], ".5f", summary.standard_error[i], ".5f"),
            f"{exact[0][i]:.5f}",
            _estimate(summary.variance[i], ".3e", summary.variance_standard_error[i], ".1e"),
            f"{exact[1][i]:.3e}",
        ]
        for i, point in enumerate(distinct_digits(points.tolist()))
    )
    paths = f"{summary.count:,} paths" if summary.count > 1 else "1 path"
    title = f"{paths} of {prior!r}, {'exactly' if method is None else f'by {method}'}"
    show_table(title, ["x", "mean of the cdf", "true mean", "variance", "true variance"], rows)
    ratio = 1.0 if method is None else float(prior.variance_ratio(method))
    say(f"Variance over the true variance, in theory: {ratio:.4f}")
    has_enough = isinstance(method, FergusonKlass) and method.n >= prior.checked_method(None).n
    if abs(ratio - 1) > 0.01 and not has_enough:
        remedy = "--method exact, or --method ferguson-klass with no --n"
        warn(f"this method's variance is {abs(ratio - 1):.1%} off; use {remedy}", TruncationWarning)
    if summary.mean.size > points.size and summary.mean[-1] > 0:
        message = f"{summary.mean[-1]:.1%} of paths ran out of sticks before --epsilon; raise --n"
        warn(message, TruncationWarning)
