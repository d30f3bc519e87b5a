"""Tables and a chart of the worst of three runs of `benchmarks.speed`.

    python -m benchmarks.report CHART.png

It needs Linux's `taskset`.
"""

import json
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import markdown_table

RUNS = 3
ONE_CORE = "taskset", "-c", "0"


def run(prefix, *options):
    command = [*prefix, sys.executable, "-m", "benchmarks.speed", "--json", *options]
    return json.loads(subprocess.check_output(command))


def lowest(rows, kind):
    """The least of one row's median ratios, or NaN if it has no such rival."""
    return min(np.median(row[kind]["ratios"]) if row[kind] else np.nan for row in rows)


def middle(rows, field):
    return np.median([row[field] for row in rows])


def figure(value):
    return "" if np.isnan(value) else f"{value:.1f}" if value < 10 else f"{value:.0f}"


def chart(doubles, path):
    picture, axes = plt.subplots(figsize=(8, 6.5), layout="constrained")
    names = [rows[0]["name"] for rows in doubles]
    for kind, label, mark in ("peer", "NumPy, SciPy or R", "o"), ("by hand", "JAX by hand", "s"):
        axes.plot([lowest(rows, kind) for rows in doubles], names, mark, label=label)
    axes.axvline(1, color="grey", label="Level with us")
    axes.set(xscale="log", xlabel="Their time over ours", ylim=(len(names), -1))
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.grid(which="both", alpha=0.25)
    axes.legend(loc="lower right")
    picture.suptitle("Speed on one CPU core, in float64, after compiling")
    picture.savefig(path, dpi=110)


def report(runs, path):
    doubles, singles, spread = (list(zip(*own, strict=True)) for own in zip(*runs, strict=True))
    chart(doubles, path)
    ratios = (
        (
            pair[0][0]["name"],
            pair[0][0]["peer"]["name"],
            *(figure(lowest(rows, kind)) for kind in ("peer", "by hand") for rows in pair),
        )
        for pair in zip(doubles, singles, strict=True)
    )
    markdown_table("Work|Peer|Float64|Float32|By hand, float64|By hand, float32", ratios)
    costs = (
        (
            one[0]["name"],
            figure(middle(one, "warm") * 1e3),
            figure(1 / lowest(one, "floor")),
            figure(middle(one, "warm") / middle(every, "warm")),
            figure(middle(one, "cold")),
        )
        for one, every in zip(doubles, spread, strict=True)
    )
    markdown_table("Work|Warm, ms|Over the floor|Gain from two cores|Cold, s", costs)


def main():
    (path,) = sys.argv[1:]
    runs = [(run(ONE_CORE), run(ONE_CORE, "--float32"), run((), "--alone")) for _ in range(RUNS)]
    report(runs, path)


if __name__ == "__main__":
    main()
