"""The files that `jaxbnp sample` writes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.files import atomic_write
from jaxbnp._support.memory import BY_BLOCKS
from jaxbnp.cli.output import write_csv, write_figure
from jaxbnp.measure import RandomMeasure
from jaxbnp.methods import Method
from jaxbnp.processes.process import Process
from jaxbnp.simulate.moments import Summary
from jaxbnp.simulate.runs import summarize_and_record

FORMAT_VERSION = 1
_PLOTTED_PATHS = 10


def draw_paths(
    prior: Process, key: Array, paths: int, points: np.ndarray, **run: Any
) -> tuple[Summary, dict[str, np.ndarray]]:
    """What `summarize` gives for these keywords, and the arrays of the same paths."""

    def pack(path: RandomMeasure) -> Array:
        atoms = path.atoms.astype(prior.dtype)
        return jnp.concatenate([path.log_weights, atoms, path.log_residual[None], path.cdf(points)])

    method = run.get("method")
    try:
        record: Any = jnp.asarray if method is None else pack
        summary, packed = summarize_and_record(prior, key, paths, record, **run)
    except MemoryError as error:
        size, _, remedy = str(error).partition("; ")
        if remedy != BY_BLOCKS:
            raise
        raise MemoryError(f"{size}; use --run-dir DIR --keep-values in place of --out") from None
    if method is None:
        return summary, {"x": points, "cdf": packed}
    n = method.size
    log_weights, atoms, log_residual, cdf = np.split(packed, [n, 2 * n, 2 * n + 1], axis=1)
    return summary, {
        "x": points,
        "cdf": cdf,
        "log_weights": log_weights,
        "atoms": atoms,
        "log_residual": log_residual[:, 0],
    }


def _atom_rows(drawn: dict[str, np.ndarray]) -> Iterator[tuple]:
    """A row for each atom in use, then one with no atom for the residual."""
    for path, log_residual in enumerate(drawn["log_residual"].tolist()):
        atoms = [*drawn["atoms"][path].tolist(), ""]
        logs = np.append(drawn["log_weights"][path], log_residual)
        for atom, weight, log_weight in zip(
            atoms, np.exp(logs).tolist(), logs.tolist(), strict=True
        ):
            if log_weight > -np.inf:
                yield path, atom, weight, log_weight


def save_paths(path: Path, drawn: dict[str, Any], settings: dict[str, Any]) -> None:
    if path.suffix.lower() == ".npz":
        with atomic_write(path) as file:
            np.savez(file, format_version=FORMAT_VERSION, settings=json.dumps(settings), **drawn)
    elif "atoms" in drawn:
        write_csv(path, ["path", "atom", "weight", "log_weight"], _atom_rows(drawn))
    else:
        rows = ((i, drawn["x"][j], value) for (i, j), value in np.ndenumerate(drawn["cdf"]))
        write_csv(path, ["path", "x", "cdf"], rows)


def save_plot(path: Path, prior: Process, key: Array, paths: int, method: Method | None) -> None:
    from matplotlib.figure import Figure

    from jaxbnp import plot

    figure, shown = Figure(figsize=(7, 5), layout="constrained"), min(paths, _PLOTTED_PATHS)
    ax = figure.subplots()
    if method is None:
        plot.cdf_band(prior, key, ax=ax)
    else:
        plot.paths(prior.sample(key, shown, method=method), ax=ax)
    ax.set_title(
        f"{prior!r}\n{method or 'mean and 95% band of exact paths'}", fontsize=9, wrap=True
    )
    write_figure(path, figure)
