"""The Bayesian bootstrap beside NumPy, SciPy and scikit-learn.

    python -m benchmarks.bootstrap [memory] [speed]

The sides take turns, and ours is timed after its first call, which compiles.
"""

import argparse
import resource

import jax
import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

import jaxbnp as bnp
from benchmarks.by_hand import logistic
from benchmarks.common import markdown_table, median_and_range
from benchmarks.fit_speed import timed

RNG, ROUNDS, BLOCK = np.random.default_rng(0), 5, 10
VALUES, DESIGN = RNG.lognormal(size=40_000), np.c_[np.ones(1500), RNG.normal(size=(1500, 14))]
CLASSES = 1.0 * (DESIGN @ RNG.normal(size=15) / 2 > RNG.logistic(size=1500))


def blocks_of_weights(draws, n):
    return (RNG.standard_exponential((BLOCK, n), np.float32) for _ in range(draws // BLOCK))


def means_by_numpy():
    x = np.float32(VALUES)
    return np.concatenate([own @ x / own.sum(axis=1) for own in blocks_of_weights(2000, len(x))])


def means_by_scipy():
    options = {"n_resamples": 2000, "batch": BLOCK, "method": "percentile", "random_state": RNG}
    return stats.bootstrap((VALUES,), np.mean, **options)


def medians_by_numpy():
    x = np.sort(VALUES)
    sums = (row for own in blocks_of_weights(2000, len(x)) for row in own.cumsum(axis=1))
    return [x[np.searchsorted(row, row[-1] / 2)] for row in sums]


def fits_by_scikit_learn():
    model = LogisticRegression(
        C=np.inf, fit_intercept=False, solver="newton-cholesky", warm_start=True
    )
    centre, found = model.fit(DESIGN, CLASSES).coef_, []
    for weights in RNG.standard_exponential((1000, len(DESIGN))):
        model.coef_ = centre.copy()
        found.append(model.fit(DESIGN, CLASSES, weights).coef_)
    return found


WORKS = {
    "2,000 means of 40,000 values": lambda key: bnp.bootstrap.mean(key, VALUES, 2000),
    "2,000 medians of them": lambda key: bnp.bootstrap.quantile(key, VALUES, 0.5, 2000),
    "1,000 logistic fits of 1,500 x 15": lambda key: bnp.bootstrap.minimize(
        key, logistic, np.zeros(15), (DESIGN, CLASSES), 1000
    ),
}
PEERS = [means_by_numpy, means_by_scipy], [medians_by_numpy], [fits_by_scikit_learn]


def speed():
    def rows():
        for (name, work), peers in zip(WORKS.items(), PEERS, strict=True):

            def ours(seed, work=work):
                return timed(lambda: jax.block_until_ready(work(jax.random.key(seed))))[1]

            first = ours(0)
            for peer in peers:
                own, other = np.transpose([(ours(seed), timed(peer)[1]) for seed in range(ROUNDS)])
                times = (f"{1e3 * np.median(x):.0f}" for x in (own, other))
                yield name, peer.__name__, *times, median_and_range(other / own), f"{first:.1f}"

    markdown_table("Work|Peer|Ours, ms|The peer's|Ratio|First call, s", rows())


def memory():
    x = RNG.normal(size=10**6)
    seconds = timed(lambda: bnp.bootstrap.mean(jax.random.key(0), x, 10_000).block_until_ready())[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    markdown_table(
        "10,000 means of a million rows, s|Peak memory, GB", [(f"{seconds:.0f}", f"{peak:.2f}")]
    )


def main():
    parts = {part.__name__: part for part in (memory, speed)}  # The peak is the process's.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
