"""Default fits of groups that are not plain normal ones, and answers about tied columns."""

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxbnp as bnp
from benchmarks import shaped_tables
from benchmarks.shapes import RIGHT
from benchmarks.tables import simulated

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

NOISE = np.random.default_rng(0).normal(size=(3, 300))


def fit(data):
    return bnp.mixture.fit(jax.random.key(0), data, chains=2, warmup=150, draws=300)


@pytest.mark.parametrize("kind", [*shaped_tables.SHAPES, "tight", "shares", "negative", "heaped"])
def test_the_labels_are_the_groups_that_a_person_would_count(kind):
    x, truth, _ = shaped_tables.numbered(kind, 0)
    result = fit(x)
    assert adjusted_rand_score(truth, result.labels) > RIGHT
    assert np.mean(result.predict(x) == result.labels) > 0.97
    assert len(set(zip(result.pieces, result.labels, strict=True))) == result.pieces.max() + 1


def test_normal_groups_four_deviations_apart_are_not_joined():
    result = fit(simulated(3, "shared", 300, 3, gap=4.0)[0])
    assert result.summary().startswith("3 groups")


@pytest.mark.parametrize("gap", [4.0, 6.0])
def test_a_wide_group_is_not_joined_to_a_tight_one_in_many_columns(gap):
    x, truth = simulated(30, "unequal", gap=gap)
    assert adjusted_rand_score(truth, fit(x).labels) > 0.95


def test_a_total_is_the_sum_of_its_parts(key):
    a, b = 50 + 10 * NOISE[0], np.exp(3 + NOISE[1] / 2)
    result = fit({"a": a, "b": b, "total": a + b})
    ends = result.given({"a": 55, "b": 30}).quantile("total", [0.01, 0.99])
    np.testing.assert_allclose(ends, 85, atol=1e-3)
    new = result.sample(key, 1000)
    np.testing.assert_allclose(new["a"] + new["b"], new["total"], atol=1e-2)


def test_a_mean_on_a_log_scale_is_sensible(key):
    y = np.exp(1.2 * NOISE[0] + 1.6 * NOISE[1])
    result = fit({"x": NOISE[0], "y": y, "other": NOISE[2]})
    assert result.given({"x": 1.0}).mean("y") == pytest.approx(np.exp(1.2 + 1.6**2 / 2), 0.3)
    assert result.sample(key, 20_000)["y"].max() < 4 * y.max()


@pytest.mark.usefixtures("few_moves")
def test_copies_count_in_the_sizes_alone_and_outlast_saving(key, tmp_path):
    x, truth, fresh = shaped_tables.numbered("copies", 0)
    fit(x).save(tmp_path / "fit.bnp")
    result = bnp.mixture.load(tmp_path / "fit.bnp").extend(key, 10)
    assert adjusted_rand_score(truth, result.labels) == 1
    assert f"{len(x) - 80} rows are copies" in result.summary()
    assert np.all(np.add.reduceat(result.draws.counts, result.draws.starts) == len(x))
    # That of the true law is -log(2πe) - log 2.
    assert result.log_density(fresh).mean() > -3.53 - 0.2


def test_a_wild_value_is_in_no_group_and_costs_the_others_nothing():
    x, truth, fresh = shaped_tables.numbered("wild", 0)
    result = fit(x)
    assert adjusted_rand_score(truth, result.labels) == 1
    assert result.log_density(fresh).mean() > -2.11 - 0.1
    # The same shape of table, so that this compiles nothing.
    assert fit(shaped_tables.numbered("uniform", 0, columns=1)[0]).labels.max() == 2


def test_a_spike_within_a_wide_group_is_a_group():
    x = np.where(np.arange(300) < 100, 0.5 + NOISE[0] / 1000, NOISE[0])
    assert fit(x[:, None]).labels.max() == 1


@pytest.mark.usefixtures("few_moves")
def test_censored_times_are_positive_and_longer_for_a_higher_score(data_folder):
    table = pd.read_csv(data_folder / "veteran.csv")
    times = bnp.mixture.Censored(table["time"], table["time"].where(table["status"] == 1))
    result = fit({"time": times, "score": table["karno"]})
    assert result.given().cdf("time", 0) == 0
    assert np.all(np.diff(result.given({"score": [30, 60, 90]}).quantile("time", 0.5)) > 0)
