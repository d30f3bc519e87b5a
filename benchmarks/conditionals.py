"""Predictions and imputations of `Result.given`, beside scikit-learn, by cross-validation.

    python -m benchmarks.conditionals DATA_FOLDER [--sets WORD ...] [--times]

The folder holds mcycle.csv, births.csv and airquality.csv. Errors are in units of each column's
deviation, and densities in the data's own.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold

import jaxbnp as bnp
from benchmarks.clusters import by_bic
from benchmarks.common import markdown_table, seconds

RESPONSES = {"mcycle": ["accel"], "births": ["gestation", "weight"], "airquality": ["Ozone"]}
LEVELS, FOLDS, HIDINGS, HIDDEN = [0.1, 0.5, 0.9], 5, 3, 0.2
BOOSTERS = [
    lambda p: GradientBoostingRegressor(loss="quantile", alpha=p, random_state=0),
    lambda p: HistGradientBoostingRegressor(loss="quantile", quantile=p, random_state=0),
]


def fit(frame):
    return bnp.mixture.fit(jax.random.key(0), frame, chains=2, warmup=250, draws=500)


def log_density_by_bic(train, test, y):
    mean, deviation = train.mean(), train.std()
    model, test = by_bic(((train - mean) / deviation).to_numpy()), (test - mean) / deviation

    def log_density(own):
        parts = zip(model.weights_, model.means_, model.covariances_, strict=True)
        laws = [(w, multivariate_normal(m[own], c[own][:, own], True)) for w, m, c in parts]
        return logsumexp([np.log(w) + law.logpdf(test.loc[:, own]) for w, law in laws], axis=0)

    is_known = np.array(test.columns != y)
    return log_density(is_known | True) - log_density(is_known) - np.log(deviation[y])


def scores(result, train, test, y):
    """Log densities, and then pinball losses: ours, and the peers'."""
    given, truth = result.given(test.drop(columns=y)), test[y].to_numpy()
    quantiles = [given.quantile(y, LEVELS).T]
    for booster in BOOSTERS:
        models = (booster(p).fit(train.drop(columns=y), train[y]) for p in LEVELS)
        quantiles.append([model.predict(test.drop(columns=y)) for model in models])
    losses = [
        np.mean([mean_pinball_loss(truth, q, alpha=p) for q, p in zip(own, LEVELS, strict=True)])
        for own in quantiles
    ]
    ours = np.log(given.density(y, truth[:, None]))
    return ours.mean(), log_density_by_bic(train, test, y).mean(), *losses / train[y].std()


def predictions(name, frame):
    found = []
    for rows in KFold(FOLDS, shuffle=True, random_state=0).split(frame):
        train, test = (frame.iloc[own] for own in rows)
        result = fit(train)
        found.append([scores(result, train, test, y) for y in RESPONSES[name]])
    return zip(RESPONSES[name], np.mean(found, axis=0), strict=True)


def imputation_errors(frame, seed):
    is_hidden = np.random.default_rng(seed).random(frame.shape) < HIDDEN
    holed = frame.mask(is_hidden)
    given = fit(holed).given(holed)
    ours = np.column_stack([given.mean(name) for name in frame])
    theirs = IterativeImputer(random_state=0).fit_transform((holed - holed.mean()) / holed.std())
    theirs = theirs * holed.std().to_numpy() + holed.mean().to_numpy()
    errors = (((own - frame) / frame.std()).to_numpy()[is_hidden] for own in (ours, theirs))
    return [np.sqrt(np.mean(own**2)) for own in errors]


def times(frame):
    """Of questions on 10,000 rows: with compiling, and again."""
    result, rows = fit(frame), frame.sample(10_000, replace=True, random_state=0)
    given = result.given(rows.drop(columns="weight"))
    questions = {
        "mean": lambda: given.mean("weight"),
        "quantile, at three chances": lambda: given.quantile("weight", LEVELS),
        "sample": lambda: given.sample(jax.random.key(0)).to_numpy(),
    }
    for name, ask in questions.items():
        yield name, *(f"{seconds(ask, 0, 1):.1f}" for _ in range(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=list(RESPONSES))
    parser.add_argument("--times", action="store_true", help="time questions on the births instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    # The peers need whole rows.
    frames = {name: pd.read_csv(options.data / f"{name}.csv").dropna() for name in options.sets}
    if options.times:
        markdown_table("Question|First, s|Again, s", times(frames["births"]))
        return
    markdown_table(
        "Set|Column|Log density: ours|BIC|Pinball: ours|Boosting|By histograms",
        (
            (name, y, *(f"{x:.3f}" for x in own))
            for name, frame in frames.items()
            for y, own in predictions(name, frame)
        ),
    )
    errors = (
        (name, np.mean([imputation_errors(frame, seed) for seed in range(HIDINGS)], axis=0))
        for name, frame in frames.items()
    )
    rows = ((name, *(f"{x:.3f}" for x in own)) for name, own in errors)
    markdown_table("Set|Error in hidden cells: ours|IterativeImputer", rows)


if __name__ == "__main__":
    main()
