"""Default fits of tables that are wide, or hold more than measurements."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_law, assert_mean
from matplotlib.figure import Figure
from scipy import integrate, special
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

import jaxbnp as bnp
from benchmarks.tables import simulated
from jaxbnp.mixture import Normal
from jaxbnp.mixture.chains import run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

RNG, TRUTH = np.random.default_rng(0), np.arange(600) % 3
NOISE = RNG.normal(size=(600, 6))


def fit(data, family=None):
    return bnp.mixture.fit(jax.random.key(0), data, None, family, chains=2, warmup=100, draws=100)


def cdf_of(result, name, grid):
    rows = pd.DataFrame(dict.fromkeys(result.columns, np.nan) | {name: grid})
    masses = integrate.cumulative_trapezoid(np.exp(result.log_density(rows)), grid, initial=0)
    return masses[-1], lambda x: np.interp(x, grid, masses / masses[-1])


@pytest.mark.parametrize("d", [2, 100])
def test_groups_far_apart_are_found(d):
    for shape in ("shared", "unequal"):
        x, truth = simulated(d, shape, n=450, gap=8.0)
        assert adjusted_rand_score(truth, fit(x).labels) > 0.98


def test_every_chain_finds_many_groups_in_one_short_column():
    truth = np.arange(96) % 16
    result = bnp.mixture.fit(jax.random.key(0), 40 * truth + NOISE[:96, 0], chains=6, draws=100)
    assert result.num_clusters.min() >= 16
    assert adjusted_rand_score(truth, result.labels) == 1


def test_lumps_within_real_groups_get_few_labels_of_their_own():
    x, cultivars = load_wine(return_X_y=True)
    assert adjusted_rand_score(cultivars, fit(x).labels) > 0.8


@pytest.mark.parametrize("d", [2, 100])
def test_one_cloud_has_one_label(d):
    x = simulated(d, "correlated", n=450, gap=0.0)[0]
    assert not bnp.mixture.fit(jax.random.key(0), x, chains=2, draws=100).labels.any()


def test_a_cloud_with_as_many_columns_as_rows_has_one_label():
    """Around a fixed centre, nearly every row would be a cluster.

    A lone row's cluster can last a hundred steps here, so the chains are longer than that.
    """
    x = simulated(100, "shared", n=100, gap=0.0)[0]
    assert not bnp.mixture.fit(jax.random.key(0), x, warmup=100, draws=300).labels.any()


def test_a_real_cluster_of_three_rows_outlasts_the_warm_up():
    x = simulated(100, "shared", n=300, gap=0.0)[0]
    x[:3] += 2
    assert fit(x).labels.tolist() == [1] * 3 + [0] * 297


def test_a_summary_says_when_the_chains_are_too_short(key):
    assert "have not mixed" in bnp.mixture.fit(key, NOISE[:450, :2], chains=2, draws=20).summary()


@pytest.mark.parametrize("d", [12, 120])
@pytest.mark.usefixtures("few_moves")
def test_a_wide_table_may_have_missing_cells(d):
    x, truth = simulated(d, "shared", n=200, gap=10.0)
    x[np.random.default_rng(0).random(x.shape) < 0.03] = np.nan
    result = fit(x)
    assert adjusted_rand_score(truth, result.labels) > 0.98
    assert np.isfinite(result.traces["log_score"]).all()
    assert result.predict(x[:20]).tolist() == result.labels[:20].tolist()


@pytest.fixture(scope="module")
def mixed():
    frame = pd.DataFrame(NOISE[:, :2] + 8 * np.eye(3, 2)[TRUTH], columns=["a", "b"]).assign(
        row=np.arange(600),
        flag=1 * (NOISE[:, 2] > 0),
        count=RNG.poisson(1, 600),
        amount=np.where(RNG.random(600) < 0.9, 0, np.exp(NOISE[:, 3])),
        income=np.exp(NOISE[:, 4]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(700, size=600), "D"),
    )
    with pytest.warns(UserWarning, match="'row'"):
        return frame, fit(frame)


def test_other_columns_do_not_spoil_the_groups(mixed):
    frame, result = mixed
    assert adjusted_rand_score(TRUTH, result.labels) > 0.98
    assert result.summary().startswith("3 groups among 600 rows")
    assert "Left out: column 'row'" in result.summary()
    strange = frame.drop(columns="row").assign(flag=7.5, count=-1)
    assert adjusted_rand_score(TRUTH, result.predict(strange)) > 0.98


def test_new_rows_follow_each_columns_density(mixed, key):
    frame, result = mixed
    new, blank = result.sample(key, 20_000), dict.fromkeys(frame, np.nan)
    assert new["day"].dtype == frame["day"].dtype
    assert set(new["count"]) == set(frame["count"])
    for name in ("amount", "flag"):
        assert_mean(new[name] == 0, np.exp(result.log_density(blank | {name: 0})), 0.05)
    for name, share in (
        ("amount", np.exp(result.log_density(blank | {"amount": 0}))),
        ("income", 0),
    ):
        total, cdf = cdf_of(result, name, np.geomspace(1e-6, 1e4, 1000))
        assert total + share == pytest.approx(1, abs=2e-3)
        assert new[name].min() >= 0
        assert_law(new[name][new[name] > 0], cdf, lambda x, cdf=cdf: cdf(1.3 * x))
    curve = bnp.plot.density(result, "amount", ax=Figure().subplots()).lines[-1]
    assert 0 not in curve.get_xdata()
    band = result.density([blank | {"count": 0.8}, blank | {"count": 1}])
    assert band.lower[0] < band.mean[0] == band.mean[1] < band.upper[0]


@pytest.mark.usefixtures("few_moves")
def test_bounds_on_several_columns_leave_them_dependent(key):
    x = 100 / (1 + np.exp(-2 - NOISE[:90, :1] - 0.3 * NOISE[:90, 1:3]))
    result = fit(pd.DataFrame(x, columns=["a", "b"]), Normal(bounds=([0, None], 100)))
    new = result.sample(key, 20_000)
    assert new["a"].min() >= 0
    assert new.max().max() <= 100
    assert new.corr("spearman").iloc[0, 1] > 0.8
    total, cdf = cdf_of(result, "a", 100 * special.expit(np.linspace(-25, 25, 2001)))
    assert total == pytest.approx(1, abs=2e-3)
    assert_law(new["a"], cdf, lambda x: cdf(x - 1))
    assert np.isinf(result.log_density([[101, 90], [100, 90]])).tolist() == [True, False]


@pytest.mark.usefixtures("few_moves")
def test_a_shared_covariance_gives_rows_that_follow_its_density(key):
    x = NOISE[:90, :3] @ np.tri(3) + 9 * (TRUTH[:90, None] > 0)
    result = fit(pd.DataFrame(x, columns=list("abc")), Normal(covariance="shared"))
    total, cdf = cdf_of(result, "b", np.linspace(-80, 80, 1601))
    assert total == pytest.approx(1, abs=1e-3)
    assert_law(result.sample(key, 20_000)["b"], cdf, lambda x: cdf(x - 0.3))
    band = result.density(x[:5])
    assert np.all((band.lower < band.mean) & (band.mean < band.upper))


def test_a_long_fit_says_so_in_its_first_steps(key, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(run, "_LONG_SECONDS", 1e-3)
    with pytest.warns(UserWarning, match="minutes. To shorten it"):
        bnp.mixture.fit(key, NOISE[:450, :2], chains=2, warmup=100, draws=100)
    shown = capsys.readouterr().err
    assert shown.index("Compiling") < shown.index("Fitting")


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.usefixtures("without_the_search")
@pytest.mark.usefixtures("few_moves")
def test_the_estimator_passes_the_checks_of_scikit_learn():
    reasons = {
        "check_fit1d": "a vector is a table of one column",
        "check_fit2d_predict1d": "after a fit of several columns, a vector is one row",
    }
    estimator = bnp.sklearn.Mixture(chains=1, warmup=5, draws=10)
    found = check_estimator(estimator, expected_failed_checks=reasons, on_skip=None)
    assert {own["check_name"] for own in found if own["status"] == "xfail"} == set(reasons)


@pytest.mark.filterwarnings("error::jaxbnp.mixture.MixingWarning")
def test_a_default_fit_between_two_bounds_mixes(key):
    """A chain that starts wide between two bounds could keep a cluster's mirror image for ever."""
    percent = abs(np.random.default_rng(0).normal([0, 50] * 30, 5))
    result = bnp.mixture.fit(key, percent, family=Normal(bounds=(0, 100)))
    assert result.diagnostics["num_clusters"].ess > 100
