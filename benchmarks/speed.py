"""One run of every sampler and quantile beside its fastest peers, on whichever device JAX finds.

    python -m benchmarks.speed [--float32] [--only WORD] [--alone] [--json]

For one core, put `taskset -c 0` first. NumPy, SciPy and R always use one.
"""

import argparse
import json
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers
from benchmarks.common import markdown_table, median_and_range, seconds
from benchmarks.works import KEY, MILLION, TURN_SECONDS, every_work, in_jax
from jaxbnp.variates.stream import Stream

SLOW_SECONDS = 0.4


def floor(uniforms):
    """The time to draw and store this many uniforms, a million at a time."""

    def draw(key):
        return Stream.from_key(key, np.dtype(peers.dtype())).uniform((MILLION,))

    timer = in_jax(draw, (KEY,))
    return lambda: timer() * uniforms / MILLION


def against(ours, timers):
    """The fastest of them takes turns with us, so that a slow spell falls on both."""
    first = {name: taken for name, timer in timers.items() if (taken := timer())}
    if not first:
        return None
    fastest = min(first, key=first.get)
    rounds = 2 if first[fastest] > SLOW_SECONDS else 7
    ratios = [timers[fastest]() / seconds(ours, TURN_SECONDS, 1) for _ in range(rounds)]
    return {"name": fastest, "ratios": ratios}


def measured(work, alone):
    ours = partial(jax.jit(work.function), *jax.tree.map(jnp.asarray, work.arguments))
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(ours())
    row = {"name": work.name, "cold": time.perf_counter() - start, "warm": seconds(ours, 0.5)}
    floors = {"floor": floor(work.uniforms)} if work.uniforms else {}
    rivals = {"peer": work.peers, "by hand": work.by_hand, "floor": floors}
    return row | {kind: None if alone else against(ours, own) for kind, own in rivals.items()}


def described(found):
    return f"{median_and_range(found['ratios'])}, {found['name']}" if found else ""


def over_the_floor(row):
    return f"{1 / np.median(row['floor']['ratios']):.1f}" if row["floor"] else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", default="", help="run the rows whose name holds this")
    parser.add_argument("--alone", action="store_true", help="time no peer")
    parser.add_argument("--json", action="store_true", help="print every ratio")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    works = (work for work in every_work() if options.only.lower() in work.name.lower())
    found = (measured(work, options.alone) for work in works)
    if options.json:
        print(json.dumps(list(found)))
        return
    rows = (
        (
            row["name"],
            f"{row['cold']:.1f}",
            f"{row['warm'] * 1e3:.1f}",
            described(row["peer"]),
            described(row["by hand"]),
            over_the_floor(row),
        )
        for row in found
    )
    markdown_table("Work|Cold, s|Warm, ms|Peer|JAX by hand|Over the floor", rows)


if __name__ == "__main__":
    main()
