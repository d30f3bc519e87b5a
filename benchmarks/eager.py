"""What a call outside `jit` costs: its first time, and from then on beside the same under `jit`.

    python -m benchmarks.eager [--float32]

The first call is timed in a fresh process, without its imports.
"""

import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np

import jaxbnp as bnp
from benchmarks.common import markdown_table, seconds
from benchmarks.peers import POINTS

CALLS = {
    "One exact path": lambda law, key: law.sample_cdf(key, POINTS),
    "1000 exact paths": lambda law, key: law.sample_cdf(key, POINTS, 1000),
    "One default path": lambda law, key: law.sample(key),
    "1000 default paths": lambda law, key: law.sample(key, 1000),
}
ROUNDS = 41


def arguments():
    return bnp.PitmanYorProcess(0.5, 10.0), jax.random.key(0)


def first_call(name):
    start = time.perf_counter()
    jax.block_until_ready(CALLS[name](*arguments()))
    return time.perf_counter() - start


def row(name):
    command = [sys.executable, "-m", "benchmarks.eager", *sys.argv[1:], name]
    first = np.median([float(subprocess.check_output(command)) for _ in range(3)])
    calls = [partial(call, *arguments()) for call in (CALLS[name], jax.jit(CALLS[name]))]
    jax.block_until_ready([call() for call in calls])
    times = 1e3 * np.array([[seconds(call, 0.02) for call in calls] for _ in range(ROUNDS)])
    eager, jitted = np.median(times, axis=0)
    extra = np.median(times[:, 0] - times[:, 1])
    return name, f"{first:.1f}", f"{eager:.2f}", f"{jitted:.2f}", f"{extra:.2f}"


def main():
    jax.config.update("jax_enable_x64", "--float32" not in sys.argv)
    if sys.argv[-1] in CALLS:
        print(first_call(sys.argv[-1]))
    else:
        header = "Work|First call, s|Later calls, ms|Under `jit`, ms|Difference, ms"
        markdown_table(header, map(row, CALLS))


if __name__ == "__main__":
    main()
