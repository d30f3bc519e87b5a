import pickle
import warnings

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_law, assert_mean
from matplotlib.figure import Figure
from scipy import integrate, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxbnp as bnp
from benchmarks.device.findings import distance_bound
from jaxbnp.mixture import Censored, LinearRegression, MixingWarning, Normal, Poisson, Product

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

NOISE = np.random.default_rng(0).normal(size=(1000, 40))
TRUTH = np.repeat([0, 1], [60, 30])
Y = 12 * TRUTH + NOISE[:90, 0]


def fit(data, prior=None, family=None, **sizes):
    sizes = {"chains": 2, "warmup": 50, "draws": 250} | sizes
    return bnp.mixture.fit(jax.random.key(0), data, prior, family, **sizes)


@pytest.fixture(scope="module")
def result():
    with jax.enable_x64(False):
        return fit(Y)


def cdf_of(result, grid):
    masses = integrate.cumulative_trapezoid(np.exp(result.log_density(grid)), grid, initial=0)
    assert masses[-1] == pytest.approx(1, abs=1e-3)
    return lambda x: np.interp(x, grid, masses)


def test_labels_and_predictions(result):
    np.testing.assert_array_equal(result.labels, TRUTH)
    assert result.certainty.min() > 0.8
    assert result.predict([0, 12, 300]).tolist() == [0, 1, 2]
    np.testing.assert_allclose(result.predict_proba([0, 6, 300]).sum(axis=1), 1)
    together = result.co_clustering([0, 1, 89])
    assert together[0, 1] > 0.8 > 0.01 > together[0, 2]
    assert "concentration" in result.summary()


def test_new_data_follow_the_density(result, key):
    cdf = cdf_of(result, np.linspace(-150, 150, 3001))
    assert_law(result.sample(key, 20_000), cdf, lambda x: cdf(x - 0.2))


def test_units_and_origin_do_not_matter(result, dtype):
    for unit, origin in [(1e-8, 0), (1e12, 0), (1, 1e12), (1e-8, 1e-3)]:
        moved = fit(origin + unit * Y)
        np.testing.assert_array_equal(moved.labels, TRUTH)
        found = moved.log_density(origin + unit * np.array([0, 12])) + np.log(unit)
        np.testing.assert_allclose(found, result.log_density([0, 12]), atol=0.05)


def test_a_result_pickles_and_goes_to_arviz(result):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(result)).log_density(Y), result.log_density(Y)
    )
    found = arviz.loo(result.to_arviz(), pointwise=True)
    assert found.pareto_k.shape == (90,)


def test_narrow_groups_get_their_own_width():
    found = fit(100 * (np.arange(90) % 10) + NOISE[:90, 0]).log_density([100, 150])
    assert found[0] == pytest.approx(stats.norm.logpdf(0) - np.log(10), abs=0.5)
    assert found[1] < -9


@pytest.mark.usefixtures("few_moves")
def test_what_cannot_be_resolved_is_told(result):
    with pytest.warns(UserWarning, match="row 90 holds 1e\\+09"):
        fit(np.append(Y, 1e9), family=Normal())
    with pytest.raises(ValueError, match="row 1 of x is too far"):
        result.predict([0, 1e200])


@pytest.mark.usefixtures("few_moves")
def test_heavy_censoring_is_told_and_leaves_a_wide_band():
    times = 10 + 2 * NOISE[:90, 0]
    with pytest.warns(UserWarning, match="known only to lie above 8"):
        result = fit(Censored(np.minimum(times, 8), np.where(times > 8, None, times)))
    band = result.density(10.0)
    assert band.lower < stats.norm.pdf(0, scale=2) < band.upper


def test_short_chains_are_told_what_to_do():
    with pytest.warns(MixingWarning, match="draws=1000"):
        fit(Y, warmup=0, draws=10)


@pytest.mark.usefixtures("few_moves")
def test_the_band_with_no_data_is_that_of_the_prior():
    """One missing row says nothing, so the reference is a Dirichlet process made from sticks."""
    result = fit([np.nan], bnp.DirichletProcess(3.0), Normal(0, 0.5, 6, 2), draws=1000)
    rng = np.random.default_rng(0)
    sticks, variances = rng.beta(1, 3, (20_000, 60)), 2 / rng.chisquare(6, (20_000, 60))
    weights = sticks / (1 - sticks) * np.cumprod(1 - sticks, axis=1)
    heights = stats.norm.pdf(0.5, rng.normal(0, np.sqrt(variances / 0.5)), np.sqrt(variances))
    densities, band = np.sum(weights * heights, axis=1), result.density(0.5, level=0.8)
    shares = [np.mean(densities < end) for end in (band.lower, band.upper)]
    np.testing.assert_allclose(shares, [0.1, 0.9], atol=4.5 * (0.09 / 2000 + 0.09 / 20_000) ** 0.5)


@pytest.mark.parametrize("bounds", [(0, 100), (0, None), (None, 100)])
@pytest.mark.usefixtures("few_moves")
def test_percentages_stay_within_bounds_with_no_spike(bounds, key):
    x = np.round(100 * stats.beta(1, 3).ppf(stats.norm.cdf(NOISE[:90, 0])))
    result = fit(x, family=Normal(bounds=bounds))
    low, high = -900 if bounds[0] is None else 0, 1000 if bounds[1] is None else 100
    cdf = cdf_of(result, np.linspace(low, high, 2001))
    drawn = result.sample(key, 20_000)
    assert not np.any(drawn % 1)
    # A whole number stands for its cell, so an even draw between the cell's chances is uniform.
    chances = np.random.default_rng(0).uniform(cdf(drawn - 0.5), cdf(drawn + 0.5))
    shifted = np.random.default_rng(0).uniform(cdf(drawn - 2.5), cdf(drawn - 1.5))
    assert stats.kstest(chances, "uniform").statistic < distance_bound(drawn.size)
    assert stats.kstest(shifted, "uniform").statistic > distance_bound(drawn.size)
    assert result.log_density(-0.1 if bounds[0] == 0 else 100.1) == -np.inf
    assert bounds[0] is None or np.ptp(result.log_density([0, 1, 3])) < 0.2


@pytest.mark.usefixtures("few_moves")
def test_a_censored_rows_density_is_its_intervals_mass():
    result = fit(Censored(np.where(Y > 12, 12, Y), np.where(Y > 12, None, Y)))
    cdf = cdf_of(result, np.linspace(-300, 300, 6001))
    found = np.exp(result.log_density(Censored([None, -1, 12], [0, 1, None])))
    np.testing.assert_allclose(found, [cdf(0), cdf(1) - cdf(-1), 1 - cdf(12)], atol=1e-3)


@pytest.mark.usefixtures("few_moves")
def test_a_frame_keeps_its_names_and_a_missing_cell_is_a_marginal(key):
    frame = pd.DataFrame({"a": Y, "b": Y + NOISE[:90, 1], "visits": 20 * TRUTH + 1})
    frame["kind"] = np.where(TRUTH, "high", "low")
    result = fit(frame, family=Product({"visits": Poisson()}))
    np.testing.assert_array_equal(result.labels, TRUTH)
    grid, row = np.linspace(-60, 70, 651), {"a": 0.5, "b": np.nan, "visits": 1, "kind": "low"}
    whole = np.trapezoid(np.exp(result.log_density(pd.DataFrame(row | {"b": grid}))), grid)
    assert np.exp(result.log_density(pd.DataFrame([row]))) == pytest.approx(whole, rel=1e-4)
    new, blank = result.sample(key, 20_000), dict.fromkeys(frame, np.nan)
    assert list(new) == list(frame)
    for cell in ({"kind": "low"}, {"visits": 1}):
        chance = np.exp(result.log_density(pd.DataFrame([blank | cell])))
        assert_mean(new[list(cell)] == list(cell.values()), chance, 0.15)
    unseen, missing = (pd.DataFrame([row | {"kind": kind}]) for kind in ("unheard of", None))
    np.testing.assert_allclose(result.log_density(unseen), result.log_density(missing) - np.log(91))
    np.testing.assert_allclose(result.predict_proba(unseen), result.predict_proba(missing))
    with pytest.warns(UserWarning, match="'Low ', which is not 'low'"):
        result.predict(row | {"kind": "Low "})


@pytest.mark.usefixtures("few_moves")
def test_crossing_lines_are_told_apart(key):
    x = np.linspace(1, 5, 90)[np.argsort(NOISE[:90, 1])]
    result = fit(
        {"x": x, "y": np.where(TRUTH, -x, x) + 0.2 * NOISE[:90, 0]}, family=LinearRegression()
    )
    np.testing.assert_array_equal(result.labels, TRUTH)
    grid = np.linspace(-40, 40, 1601)
    density = np.exp(result.log_density({"x": 0 * grid + 3, "y": grid}))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    new = result.sample(key, 2000)
    assert np.median(abs(abs(new["y"]) - new["x"])) < 0.25


AWKWARD = {
    "two points repeated": (np.repeat([[0.0], [1.0]], 500, axis=0), 2),
    "a heap beside normals": (np.append(NOISE[:86, 0], [10.0] * 4)[:, None], 2),
    "a wild value": (np.append(Y[1:], 1e5)[:, None], 3),
    "ten narrow groups": (100 * (np.arange(90)[:, None] % 10) + NOISE[:90, :1], 10),
    "a constant column": (np.column_stack([Y, 0 * Y + 7]), 2),
    "a copied column": (np.column_stack([Y, Y]), 2),
    "an empty column": (np.column_stack([Y, np.nan * Y]), 2),
    "more columns than rows": (NOISE[:10], None),
    "two rows": (NOISE[:2, :2], None),
    "one row": (NOISE[:1, :2], 1),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data(name):
    x, clusters = AWKWARD[name]
    result = fit(x)
    assert clusters in (None, result.labels.max() + 1)
    assert np.isfinite(result.log_density(x)).all()


@pytest.mark.parametrize(
    "x",
    [
        np.arange(1000) % 5 + 1,
        np.round(NOISE[:, 0] + 3),
        np.where(NOISE[:, 1] > 1, 3.02, np.round(NOISE[:, 0] + 3)),
    ],
)
def test_whole_numbers_make_no_spikes(x):
    logs = fit(x).log_density([2, 2.5, 3, 3.5, 4])
    assert np.all(abs(logs[1::2] - (logs[:-2:2] + logs[2::2]) / 2) < 0.4)


@pytest.mark.usefixtures("few_moves")
def test_the_capacity_grows():
    """With no data to speak of, the number of clusters has its prior law."""
    prior = bnp.DirichletProcess(40.0)
    result = fit(np.full(90, np.nan), prior, draws=500)
    assert_mean(
        result.num_clusters.reshape(50, -1).mean(axis=1), prior.expected_num_clusters(90), 0.03
    )


def test_twenty_large_clusters_are_found_in_a_short_chain():
    rng = np.random.default_rng(0)
    truth = rng.choice(20, 12_000, p=rng.dirichlet(np.full(20, 3.0)))
    x = 4 * rng.normal(size=(20, 10))[truth] + rng.normal(size=(12_000, 10))
    assert adjusted_rand_score(truth, fit(x, chains=1, warmup=60, draws=60).labels) > 0.99


@pytest.mark.usefixtures("few_moves")
def test_the_estimator_in_a_pipeline_and_a_search():
    estimator = bnp.sklearn.Mixture(chains=2, warmup=20, draws=100, random_state=0)
    families = [Normal(scale=100.0), Normal()]
    search = GridSearchCV(make_pipeline(StandardScaler(), estimator), {"mixture__family": families})
    search.fit(Y[np.argsort(NOISE[:90, 1]), None])
    assert search.best_index_ == 1
    np.testing.assert_array_equal(search.predict(Y[:, None]), TRUTH)


@pytest.mark.usefixtures("few_moves")
def test_empty_rows_cast_no_doubt_and_a_far_one_does_not_squeeze_the_picture():
    y = np.r_[NOISE[:50, 0], 20 + NOISE[50:80, 0], 5000, [np.nan] * 30]
    with warnings.catch_warnings(action="ignore"):
        found = bnp.mixture.fit(jax.random.key(0), y, chains=2, warmup=100, draws=200)
    assert found.certainty[:80].min() > 0.95
    assert found.summary().startswith("2 groups among 81 rows; 1 row is in no group")
    ax = bnp.plot.density(found, ax=Figure().subplots())
    assert ax.get_xlim()[1] < 30
    assert ax.get_legend().get_title().get_text() == "1 far value not shown"
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(80 / 81)


@pytest.mark.usefixtures("few_moves")
def test_the_pictures_show_the_result(result):
    axes = iter(Figure().subplots(7))
    x, height = bnp.plot.density(result, ax=next(axes)).lines[0].get_data()
    np.testing.assert_allclose(height, np.exp(result.log_density(x)))
    assert bnp.plot.co_clustering(result, [89, 0], ax=next(axes)).images[0].get_array()[0, 1] < 0.01
    assert len(bnp.plot.traces(result, axes=[next(axes) for _ in range(3)])[0].lines) == 2
    prior = bnp.PitmanYorProcess(0.25, 1.0)
    pair = fit(np.column_stack([Y, NOISE[:90, 1]]), prior)
    k, chances = bnp.plot.cluster_count(pair, ax=next(axes)).lines[0].get_data()
    np.testing.assert_allclose(chances, prior.num_clusters_pmf(90)[k], atol=1e-6)
    drawn = bnp.plot.clusters(pair, ax=next(axes)).collections
    assert [len(points.get_offsets()) for points in drawn[1:]] == [60, 30]


@jax.enable_x64(False)
@pytest.mark.usefixtures("few_moves")
def test_a_custom_family_tells_of_what_it_cannot_do(key):
    def log_likelihood(rate, count):
        return dist.Poisson(rate).log_prob(count)

    family, prior = (
        bnp.mixture.Custom(log_likelihood, dist.Gamma(1.0, 0.1)),
        bnp.DirichletProcess(1.0),
    )
    with pytest.raises(ValueError, match="row 5 is impossible"):
        bnp.mixture.fit(key, [2, 3, 4, 30, 31, -1], prior, family, warmup=20, draws=20)
    result = bnp.mixture.fit(key, [2, 3, 4, 30, 31, 5], prior, family, warmup=20, draws=300)
    with warnings.catch_warnings(action="error"):
        result.log_density([3, 60])
    with pytest.warns(UserWarning, match="row 1 of x.*too low"):
        result.log_density([3, 200])
