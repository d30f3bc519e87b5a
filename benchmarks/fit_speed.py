"""The speed of `mixture.fit`, beside collapsed Gibbs in Numba and scikit-learn.

    python -m benchmarks.fit_speed DATA_FOLDER [mixing] [large] [wide] [million]

The folder holds galaxy.csv and faithful.csv. Put `taskset -c 0` before it for one core.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxbnp as bnp
from benchmarks.common import markdown_table, median_and_range
from benchmarks.tables import simulated
from jaxbnp.mixture.results.diagnostics import diagnose

CHAINS, ROUNDS = 4, 3


def timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def standardized(x):
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def groups(n, d, count, spread):
    """Clusters of unequal size and shape, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.choice(count, n, p=rng.dirichlet(np.full(count, 3.0)))
    centres = spread * rng.normal(size=(count, d))
    if d <= 2:
        centres[:, 0] = spread * np.arange(count)
    rotations = np.linalg.qr(rng.normal(size=(count, d, d)))[0]
    roots, x = rotations * rng.uniform(0.5, 1.5, (count, 1, d)), rng.normal(size=(n, d))
    for label in range(count):
        x[labels == label] = centres[label] + x[labels == label] @ roots[label].T
    return x, labels


def mixing_case(x, discount):
    from benchmarks.collapsed_gibbs import num_clusters

    prior, family = (
        bnp.PitmanYorProcess(discount, 1.0),
        bnp.mixture.Normal(0, 0.1, x.shape[1] + 3, 0.4),
    )
    # Each side drops the first sixth of its steps.
    steps, sweeps = (1500, 12_000) if len(x) < 1000 else (900, 900)

    def ours(seed, steps):
        sizes = {"warmup": steps // 6, "draws": steps - steps // 6, "chains": CHAINS}
        return bnp.mixture.fit(jax.random.key(seed), x, prior, family, **sizes).num_clusters

    def theirs(seed, sweeps):
        chains = [num_clusters(x, discount, sweeps, CHAINS * seed + c) for c in range(CHAINS)]
        return np.stack(chains)[:, sweeps // 6 :]

    compiling, _ = timed(ours, 0, 12)[1], theirs(0, 6)
    runs = [(timed(ours, seed, steps), timed(theirs, seed, sweeps)) for seed in range(ROUNDS)]
    rates = np.array([[diagnose(trace).ess / time for trace, time in run] for run in runs])
    ratios, means = rates[:, 0] / rates[:, 1], np.mean([[t.mean() for t, _ in r] for r in runs], 0)
    ratio = median_and_range(ratios)
    return *np.median(rates, axis=0).round().astype(int), ratio, *means.round(2), f"{compiling:.0f}"


def mixing(folder):
    def real(name):
        return standardized(np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2))

    cases = [(name, real(name), a) for name in ("galaxy", "faithful") for a in (0.0, 0.25)]
    cases += [
        (f"10,000 points, d = {d}", standardized(groups(10**4, d, 5, 6)[0]), 0.0) for d in (1, 4)
    ]
    markdown_table(
        "Data|Discount|Our ESS/s|Numba's|Ratio|Our mean|Numba's|First call, s",
        ((name, discount, *mixing_case(x, discount)) for name, x, discount in cases),
    )


def large(_):
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import BayesianGaussianMixture

    x, truth = groups(10**5, 10, 20, 4)

    def ours():
        return bnp.mixture.fit(jax.random.key(0), x, chains=1, warmup=60, draws=60).labels

    peer = BayesianGaussianMixture(n_components=40, random_state=0)
    (own, our_time), (other, their_time) = timed(ours), timed(peer.fit_predict, x)
    scores = (f"{adjusted_rand_score(truth, labels):.4f}" for labels in (own, other))
    row = f"{our_time:.1f}", f"{their_time:.1f}", f"{their_time / our_time:.1f}x", *scores
    markdown_table("Ours, s|scikit-learn, s|Ratio|Our Rand index|scikit-learn's", [row])


def wide(_):
    from sklearn.metrics import adjusted_rand_score

    def row(n, d, **sizes):
        x, truth = simulated(d, "shared", n, groups=6, gap=8.0)
        result, time = timed(bnp.mixture.fit, jax.random.key(0), x, **sizes)
        return f"{n:,} x {d}", f"{time:.0f}", f"{adjusted_rand_score(truth, result.labels):.3f}"

    rows = row(1000, 256), row(20_000, 48, chains=1, warmup=60, draws=60)
    markdown_table("Table|Seconds, with compiling|Rand index", rows)


def million(_):
    def step_seconds(n):
        x, key = groups(n, 2, 5, 6)[0], jax.random.key(0)
        runs = [timed(bnp.mixture.fit, key, x, warmup=w, draws=4) for w in (0, 0, 10**7 // n)]
        assert runs[-1][0].labels.max() >= 4
        return (runs[2][1] - runs[1][1]) / (10**7 // n)

    few, many = step_seconds(10**5), step_seconds(10**6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = f"{1e3 * few:.0f}", f"{1e3 * many:.0f}", f"{many / few:.1f}x", f"{peak:.2f}"
    markdown_table("A step of four chains on 1e5 points, ms|On 1e6|Ratio|Peak memory, GB", [row])


def main():
    # The peak memory is the process's, so that part goes first.
    parts = {part.__name__: part for part in (million, mixing, large, wide)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore", bnp.mixture.MixingWarning)
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
