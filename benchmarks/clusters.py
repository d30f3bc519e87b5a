"""The clusters and held-out density of `mixture.fit`, beside mclust and scikit-learn.

    python -m benchmarks.clusters [--sets WORD ...] [--methods NAME ...] [--steps N] [--data FOLDER]

Each method fits the whole table and three random three quarters of it. The index is the mean
adjusted Rand index of the four fits, and the density is the mean log density of the other quarters.
The folder holds galaxy.csv, faithful.csv and enzyme.csv, which have no known groups.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import jaxbnp as bnp
from benchmarks import tables
from benchmarks.common import markdown_table

MCLUST = """
suppressMessages(library(mclust)); set.seed(0)
fit <- Mclust(as.matrix(read.table("train")), verbose = FALSE)
logs <- dens(drop(as.matrix(read.table("test"))), fit$modelName, fit$parameters, logarithm = TRUE)
cat(fit$classification, logs)
"""


def ours(train, test, steps, prior=None):
    sizes = {"chains": 2, "warmup": steps // 3, "draws": steps - steps // 3}
    result = bnp.mixture.fit(jax.random.key(0), train, prior, **sizes)
    return result.labels, result.log_density(test)


def has_mclust():
    command = ["Rscript", "-e", "library(mclust)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def mclust(train, test):
    """It may never converge if the columns' scales differ enormously, so those are evened out."""
    scale = train.std(axis=0)
    scale = scale if 0 < 1e4 * scale.min() < scale.max() else np.ones_like(scale)
    with tempfile.TemporaryDirectory() as folder:
        for name, x in (("train", train), ("test", test)):
            np.savetxt(Path(folder, name), x / scale)
        printed = subprocess.check_output(["Rscript", "-e", MCLUST], cwd=folder, text=True)
    labels, logs = np.split(np.array(printed.split(), float), [len(train)])
    return labels, logs - np.log(scale).sum()


def by_scikit_learn(fit, train, test):
    """On standardized columns. `BayesianGaussianMixture.score_samples` is only a bound."""
    mean, deviation = train.mean(axis=0), train.std(axis=0) + (train.std(axis=0) == 0)
    train, test = (train - mean) / deviation, (test - mean) / deviation
    model = fit(train)
    parts = zip(model.weights_, model.means_, model.covariances_, strict=True)
    logs = [np.log(w) + multivariate_normal(m, c, True).logpdf(test) for w, m, c in parts]
    return model.predict(train), logsumexp(logs, axis=0) - np.log(deviation).sum()


def by_bic(x):
    models = (GaussianMixture(k, n_init=3, random_state=0).fit(x) for k in range(1, 10))
    return min(models, key=lambda model: model.bic(x))


def variational(x):
    return BayesianGaussianMixture(n_components=10, max_iter=1000, n_init=3, random_state=0).fit(x)


def measured(method, x, truth):
    indices, densities = (
        [] if truth is None else [adjusted_rand_score(truth, method(x, x[:2])[0])],
        [],
    )
    for seed in range(3):
        train, test = np.split(np.random.default_rng(seed).permutation(len(x)), [3 * len(x) // 4])
        labels, logs = method(x[train], x[test])
        indices.append(np.nan if truth is None else adjusted_rand_score(truth[train], labels))
        densities.append(logs.mean())
    return np.mean(indices), np.mean(densities)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=[""], help="words in the sets' names")
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--steps", type=int, default=450, help="of each of our two chains")
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    methods = {"jaxbnp": partial(ours, steps=options.steps)}
    methods["finite"] = partial(methods["jaxbnp"], prior=bnp.FiniteProcess)
    methods |= {"mclust": mclust} if has_mclust() else {}
    methods["GaussianMixture"] = partial(by_scikit_learn, by_bic)
    methods["BayesianGaussianMixture"] = partial(by_scikit_learn, variational)
    methods = {name: methods[name] for name in options.methods or methods}
    warnings.simplefilter("ignore")

    groups = {"real sets": tables.real(), "simulations": tables.simulations()}
    groups |= {"sets with no groups": tables.without_groups(options.data)} if options.data else {}

    def rows():
        for title, sets in groups.items():
            found = []
            for name in (name for name in sets if any(word in name for word in options.sets)):
                found.append(np.transpose([measured(own, *sets[name]) for own in methods.values()]))
                yield name, *(f"{value:.2f}" for value in found[-1].ravel())
                jax.clear_caches()
            if found:
                yield f"Mean of the {title}", *(f"{x:.2f}" for x in np.mean(found, axis=0).ravel())

    headings = [f"{what}: {name}" for what in ("Index", "Density") for name in methods]
    markdown_table("|".join(["Set", *headings]), rows())


if __name__ == "__main__":
    main()
