"""Fits and forecasts at the size of word and read counts, each timed in a fresh process.

    python -m benchmarks.counts

Times include compiling, and leave out importing JAX and making the data.
"""

import subprocess
import sys

from benchmarks.common import markdown_table

SETUP = """
import time, jax, numpy as np, jaxbnp as bnp
from matplotlib.figure import Figure
def zipf(items, power, ranks):
    chances = np.arange(1, ranks + 1) ** -power
    return np.random.default_rng(0).multinomial(items, chances / chances.sum())
words, reads = zipf(10**6, 1.1, 10**6), zipf(10**9, 1.7, 200_000)
"""
KINDS = (
    "DirichletProcess",
    "StableProcess",
    "PitmanYorProcess",
    "NormalizedInverseGaussianProcess",
    "NormalizedGeneralizedGammaProcess",
)
CALLS = {
    "Fit 1e9 reads": "bnp.fit(kind, reads)",
    "Fit 1e6 words": "fit = bnp.fit(kind, words)",
    "new_species(1e10)": "fit.new_species(10**10)",
    "discovery_curve to 1e10": "bnp.plot.discovery_curve(fit, 10**10, ax=Figure().subplots())",
    "expected_num_clusters(1e9)": "float(fit.process.expected_num_clusters(10**9))",
    "num_clusters_pmf(1e6)": "np.asarray(fit.process.num_clusters_pmf(10**6))",
}


def rows():
    timed = "".join(
        f"start = time.perf_counter(); {call}; print(time.perf_counter() - start)\n"
        for call in CALLS.values()
    )
    for kind in KINDS:
        code = f"{SETUP}kind = bnp.{kind}\n{timed}"
        seconds = subprocess.check_output([sys.executable, "-c", code]).split()
        yield kind, *(f"{float(taken):.1f}" for taken in seconds)


if __name__ == "__main__":
    markdown_table("|".join(["Seconds", *CALLS]), rows())
