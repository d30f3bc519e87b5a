"""Reading long tables, and fitting a column of many levels.

python -m benchmarks.large_tables
"""

import resource
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxbnp as bnp
from benchmarks.common import markdown_table, median_and_range, paired_ratios, seconds
from jaxbnp.mixture.fit import table_for

KEY, STEPS = jax.random.key(0), 20


def with_towns(towns, rows=50_000):
    """Twelve flags in three latent classes, and a town that ignores them."""
    rng = np.random.default_rng(0)
    chances = rng.choice([0.1, 0.9], (3, 12))[rng.integers(3, size=rows)]
    flags = pd.DataFrame(rng.random((rows, 12)) < chances).add_prefix("flag ")
    return flags.assign(town=[f"town {own}" for own in rng.integers(towns, size=rows)])


def levels():
    fits = [bnp.mixture.fit(KEY, with_towns(own), warmup=60, draws=20) for own in (3000, 300)]
    many, few = (partial(own.extend, KEY, STEPS) for own in fits)
    ratio = median_and_range(paired_ratios(many, few, 3))
    step = seconds(many, 0, 1) / STEPS
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = f"{1e3 * step:.0f}", ratio, f"{peak:.2f}"
    markdown_table("A step of four chains at 3,000 levels, ms|Over that at 300|Peak GB", [row])


def reading(rows=200_000):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(10**8, size=rows), "s")
    frame = pd.DataFrame({"time": times, "town": with_towns(300, rows)["town"]})

    def by_hand():
        return frame["time"].to_numpy().astype(float), pd.factorize(frame["town"])

    def row(library, own):
        ours = partial(table_for, own, bnp.mixture.Product())
        ratios = paired_ratios(ours, by_hand, 5)
        return library, f"{1e3 * seconds(ours, 1, 5):.0f}", median_and_range(ratios)

    tables = {"pandas": frame, "Polars": pl.from_pandas(frame), "PyArrow": pa.table(frame)}
    header = "Dates and text, from|Reading and checking, ms|Over a cast and pandas.factorize"
    markdown_table(header, (row(*pair) for pair in tables.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bnp.mixture.MixingWarning)
    levels()  # First, since the peak memory is the process's.
    reading()
