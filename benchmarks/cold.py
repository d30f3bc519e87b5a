"""What a script that runs once, or sweeps over sizes, waits for. Imports are left out.

    python -m benchmarks.cold [--float32]

Every time is from a fresh process. A sweep stands beside its own first call, and any other row
takes turns with what it stands beside.
"""

import compileall
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import jaxbnp as bnp
from benchmarks.common import markdown_table, median_and_range

SCRIPT = """
import time, jax, numpy as np, jaxbnp as bnp
from benchmarks.peers import POINTS, algorithm_c_cdf
jax.config.update("jax_enable_x64", {is_double})
{setup}
start = time.perf_counter()
prior, key = {start}
for n in {sizes}:
    x = np.linspace(0, 1, n)
    jax.block_until_ready({call})
    print(time.perf_counter() - start)
"""
CACHE = 'jax.config.update("jax_compilation_cache_dir", {!r})'
EXACT, DEFAULT = "prior.sample_cdf(key, POINTS, n)", "prior.sample(key, n)"
MANY, FEW = range(1000, 2000, 65), range(20, 36)
POSTERIOR = "prior.posterior(x, np.ones(n))"
SWEEPS = {
    "exact paths": (EXACT, MANY),
    "default paths": (DEFAULT, MANY),
    "points": ("prior.sample_cdf(key, x, 1000)", FEW),
    "observations": ("prior.sample_observations(key, n)", MANY),
    "species, for exact paths": (f"{POSTERIOR}.sample_cdf(key, POINTS, 1000)", FEW),
    "species, for default paths": (f"{POSTERIOR}.sample(key, 100)", FEW),
}
ROUNDS = 7


def clock(call, sizes, setup="", start="bnp.PitmanYorProcess(0.5, 10.0), jax.random.key(0)"):
    """The seconds that have passed after each call."""
    options = {"call": call, "sizes": sizes, "setup": setup, "start": start}
    code = SCRIPT.format(is_double="--float32" not in sys.argv, **options)
    return np.array(subprocess.check_output([sys.executable, "-c", code]).split(), float)


def seconds(call, **options):
    return clock(call, (1000,), **options)[0]


def row(name, peer_name, times):
    ours, peer = np.transpose(times)
    return name, f"{np.median(ours):.2f}", peer_name, median_and_range(ours / peer)


def in_turns(ours, peer):
    return [(ours(), peer()) for _ in range(ROUNDS)]


def rows(cache):
    numpy = partial(seconds, "algorithm_c_cdf(0.5, 10, 1000)", start="None, None")
    for name, call in (("exact", EXACT), ("default", DEFAULT)):
        plain, cached = partial(seconds, call), partial(seconds, call, setup=cache)
        cached()
        yield row(f"1000 {name} paths", "NumPy's Algorithm C", in_turns(plain, numpy))
        yield row("The same, with the cache", "NumPy's Algorithm C", in_turns(cached, numpy))
    for name, sweep in SWEEPS.items():
        times = [clock(*sweep)[[-1, 0]] for _ in range(ROUNDS)]
        yield row(f"16 numbers of {name}", "The first of them", times)
    for call in ("variance_ratio()", "num_atoms(1e-3)"):
        times = in_turns(partial(seconds, f"prior.{call}"), partial(seconds, DEFAULT))
        yield row(f"`{call}`", "1000 default paths", times)


def main():
    compileall.compile_dir(bnp.__path__[0], quiet=1)  # As an installer does.
    with tempfile.TemporaryDirectory() as folder:
        markdown_table("First call|Seconds|Beside|Ours over that", rows(CACHE.format(folder)))


if __name__ == "__main__":
    main()
