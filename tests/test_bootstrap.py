"""The Bayesian bootstrap, against closed forms and weights that NumPy draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from checks import assert_law, assert_mean, assert_same_law, fits_pmf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor

import jaxbnp as bnp
from jaxbnp import bootstrap

pytestmark = [
    pytest.mark.usefixtures("quick_compilation", "library_broadcasting"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

RNG, DRAWS = np.random.default_rng(0), 20_000
X, NOISE = RNG.exponential(size=12), RNG.normal(size=(200, 4))
DESIGN = np.c_[np.ones(200), NOISE[:, :2]]
CLASSES = 1.0 * (DESIGN @ [0.3, 1, -1] + 1.7 * NOISE[:, 2] > 0)


def logistic(beta, row):
    return jax.nn.softplus(row[0] @ beta) - row[1] * (row[0] @ beta)


def absolute(beta, row):
    return abs(row[1] - row[0] @ beta)


def squares(beta, row):
    return (row[1] - row[0] @ beta) ** 2


def test_a_share_is_a_beta_variable(dtype, key):
    drawn = bootstrap.mean(key, np.arange(12) < 4, DRAWS)
    assert drawn.dtype == dtype
    assert_law(drawn, stats.beta(4, 8).cdf, stats.beta(4.3, 8.6 - 1).cdf)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("is_traced", [False, True])
def test_data_far_from_0_keep_their_digits_in_float32(is_traced, key):
    x = np.float32(3e4 + 10 * RNG.normal(size=5000))
    with jax.enable_x64(False):
        call = jax.jit(bootstrap.mean, static_argnums=2) if is_traced else bootstrap.mean
        gaps = np.asarray(call(key, x, 4000), float) - x.mean(dtype=float)
        with pytest.raises(ValueError, match="subtract an origin"):
            bootstrap.mean(key, 1e9 + X, 10)
    assert_mean(gaps, 0)
    assert_mean(gaps**2, x.var(dtype=float) / (len(x) + 1), 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_units_and_strata_against_weights_from_numpy(is_traced, dtype, key):
    units, strata = np.array([0, 0, 0, 0, 0, 1, 1, 2, 3, 4, 4, 5]), np.arange(12) < 8
    weights = np.random.default_rng(1).exponential(size=(DRAWS, 6))[:, units]
    within = sum(
        np.average(np.tile(X[own], (DRAWS, 1)), 1, weights[:, own]) * own.mean()
        for own in (strata, ~strata)
    )

    def drawn(units, strata):
        return bootstrap.mean(key, X, DRAWS, units=units, strata=strata)

    drawn = jax.jit(drawn) if is_traced else drawn
    labels = 7 * units if is_traced else np.array(list("abcdef"))[units]
    assert_same_law(drawn(labels, None), weights @ X / weights.sum(axis=1))
    assert_same_law(drawn(labels, strata), within)


@pytest.mark.slow
@pytest.mark.parametrize("library", [pd, pl])
def test_a_tables_columns_share_their_weights(library, key):
    table = library.DataFrame({"x": X, "twice": 2 * X, "is_high": X > 1})
    for drawn in bootstrap.mean(key, table, 50), bootstrap.quantile(key, table, 0.3, 50):
        np.testing.assert_allclose(drawn["twice"], 2 * drawn["x"])
    found = bootstrap.apply(key, lambda rows, w: {"mean": w @ rows["x"], "sum": w.sum()}, table, 50)
    np.testing.assert_allclose(found["mean"], bootstrap.mean(key, table["x"], 50))
    np.testing.assert_allclose(found["sum"], 1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("shape", [(30,), (30, 1)], ids=["by ranks", "by weights"])
def test_the_ranks_of_quantiles_are_multinomial(shape, dtype, key):
    rows = RNG.permutation(30).reshape(shape)
    ranks = np.asarray(bootstrap.quantile(key, rows, [0.7, 0.2, 0, 1], DRAWS), int).reshape(
        DRAWS, 4
    )
    for found, p in (ranks[:, 0], 0.7), (ranks[:, 1], 0.2), (ranks[:, 0] - ranks[:, 1], 0.5):
        assert fits_pmf(found, stats.binom.pmf(np.arange(30), 29, p))
        assert not fits_pmf(found, stats.binom.pmf(np.arange(30), 29, p + 0.01))
    assert np.all(ranks[:, 2:] == [0, 29])


@pytest.mark.slow
def test_the_rank_of_a_median_among_millions_in_float32(key):
    with jax.enable_x64(False):
        ranks = np.asarray(bootstrap.quantile(key, np.arange(4_000_001), 0.5, DRAWS), float)
    assert_law(ranks, stats.norm(2e6, 1000).cdf, stats.norm(2e6 + 100, 1000).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.0, 0.8])
@pytest.mark.usefixtures("optimized")
def test_a_prior_gives_the_posteriors_moments(discount, dtype, key):
    prior = bnp.PitmanYorProcess(discount, 3.0, dist.Normal())
    drawn = bootstrap.apply(key, lambda x, w: w @ (x <= 0.5), X, 8000, prior=prior)
    posterior = prior.condition(X)
    assert_mean(drawn, posterior.cdf_mean(0.5), 0.03)
    assert_mean((drawn - posterior.cdf_mean(0.5)) ** 2, posterior.cdf_variance(0.5), 0.2)


@pytest.mark.slow
def test_a_mean_a_quantile_and_a_minimum_under_a_prior(key):
    prior, mean = bnp.DirichletProcess(3.0, dist.Normal(-2.0)), (X.sum() - 6) / 15
    assert_mean(bootstrap.mean(key, X, 4000, prior=prior), mean, 0.2)
    assert_mean(
        bootstrap.minimize(key, lambda m, x: (x - m) ** 2, 0, X, 2000, prior=prior), mean, 0.3
    )
    below = 3 * stats.norm.cdf(0.3, -2) + np.sum(X <= 0.3)
    is_below = bootstrap.quantile(key, X, 0.4, 4000, prior=prior) <= 0.3
    assert_mean(is_below, stats.beta.sf(0.4, below, 15 - below), 0.3)


def weights_of(key, data, draws):
    return np.asarray(bootstrap.apply(key, lambda _, w: w, data, draws), float)


@pytest.mark.slow
def test_a_smooth_minimum_is_that_of_its_weights(dtype, key):
    drawn = bootstrap.minimize(key, logistic, np.zeros(3), (DESIGN, CLASSES), 20)
    for found, weights in zip(drawn, weights_of(key, DESIGN, 20), strict=True):
        peer = LogisticRegression(
            C=np.inf, fit_intercept=False, tol=1e-10, solver="newton-cholesky"
        )
        np.testing.assert_allclose(found, peer.fit(DESIGN, CLASSES, weights).coef_[0], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [15, 200])
def test_a_minimum_at_a_kink_is_that_of_a_linear_program(rows, dtype, key):
    design, y = DESIGN[:rows], DESIGN[:rows] @ [5, 1, -2] + NOISE[:rows, 3]
    drawn = np.asarray(bootstrap.minimize(key, absolute, np.zeros(3), (design, y), 40), float)
    for found, weights in zip(drawn, weights_of(key, design, 40), strict=True):
        best = QuantileRegressor(alpha=0, fit_intercept=False).fit(design, y, weights * rows).coef_
        losses = [weights @ abs(y - design @ beta) for beta in (found, best)]
        assert losses[0] == pytest.approx(losses[1], abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [4, 200])
def test_few_rows_and_uneven_units(rows, dtype, key):
    design = DESIGN[:rows] * [1, 1e3, 1e-3] + [0, 2e4, 0]
    y = DESIGN[:rows] @ [5, 1, -2] + NOISE[:rows, 3]
    drawn = np.asarray(bootstrap.minimize(key, squares, np.zeros(3), (design, y), 30), float)
    for found, roots in zip(drawn, np.sqrt(weights_of(key, design, 30)), strict=True):
        best = np.linalg.lstsq(design * roots[:, None], y * roots)[0]
        assert np.linalg.norm(roots * (design @ (found - best))) < 2e-3


@pytest.mark.slow
def test_a_lasso_that_holds_a_coefficient_at_0(dtype, key):
    def loss(beta, row):
        return squares(beta, row) / 2 + abs(beta[1:]).sum()

    y = DESIGN @ [1, 2, 0] + NOISE[:, 3]
    drawn = bootstrap.minimize(key, loss, np.zeros(3), (DESIGN, y), 20)
    for found, weights in zip(drawn, weights_of(key, DESIGN, 20), strict=True):
        peer = Lasso(1.0, tol=1e-12).fit(DESIGN[:, 1:], y, weights)
        np.testing.assert_allclose(found, [peer.intercept_, *peer.coef_], atol=5e-3)


RARE = np.arange(200) < 8
NO_MINIMUM = {
    "separated": (logistic, DESIGN, 1.0 * (DESIGN @ [0.3, 1, -1] > 0)),
    "one level is": (logistic, np.c_[DESIGN[:, :2], RARE], np.maximum(CLASSES, RARE)),
    "the first level is": (logistic, np.c_[DESIGN[:, :2], ~RARE], np.maximum(CLASSES, RARE)),
    "a copied column": (squares, DESIGN[:, [0, 1, 1]], CLASSES),
    "no slope": (lambda beta, row: 1.0 * ((row[0] @ beta > 0) != row[1]), DESIGN, CLASSES),
    "unbounded": (lambda beta, row: row[0] @ beta, DESIGN, CLASSES),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NO_MINIMUM)
def test_no_minimum_is_nan_with_one_message(case, dtype, key):
    loss, *data = NO_MINIMUM[case]
    with pytest.warns(UserWarning, match="20 of 20 draws are NaN") as told:
        assert np.isnan(bootstrap.minimize(key, loss, np.zeros(3), tuple(data), 20)).all()
    assert len(told) == 1


@pytest.mark.slow
def test_a_function_that_reads_a_new_value_compiles_anew_and_else_once(key, compilations):
    factor = [1.0]

    def statistic(x, weights):
        return factor[0] * weights @ x

    first = bootstrap.apply(key, statistic, X, 5)
    compilations.clear()
    bootstrap.apply(key, statistic, X + 1, 5)
    assert not compilations
    factor[0] = 3.0
    np.testing.assert_allclose(bootstrap.apply(key, statistic, X, 5), 3 * first)


def susarla_and_van_ryzin(times, observed, t, above):
    """`above` is the prior's mass above a time. With none, this is Kaplan and Meier's curve."""
    found = (above(t) + np.sum(times > t)) / (above(-np.inf) + len(times))
    for u in np.unique(times[~observed & (times <= t)]):
        later = above(u) + np.sum(times > u)
        found *= (later + np.sum(~observed & (times == u))) / later
    return found


@pytest.mark.slow
def test_survival_of_the_veterans(data_folder, dtype, key):
    table, at = pd.read_csv(data_folder / "veteran.csv"), [10, 100, 103, 400]
    times, observed = table["time"].to_numpy(), table["status"].to_numpy() == 1
    curve = stats.ecdf(stats.CensoredData.right_censored(times, ~observed)).sf.evaluate(at)
    assert_mean(bootstrap.survival(key, table["time"], table["status"], at, DRAWS), curve, 0.04)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("concentration", [0, 4.0])
def test_survival_with_ties_and_with_a_prior(concentration, dtype, key):
    times, observed = np.array([1, 2, 2, 2, 3, 5, 5, 8]), np.array([1, 0, 1, 1, 0, 1, 0, 0]) == 1
    at = [0.5, 1, 2, 4, 5, 7] + [12] * bool(concentration)
    prior = bnp.DirichletProcess(concentration, dist.Exponential(0.2)) if concentration else None
    drawn = np.asarray(bootstrap.survival(key, times, observed, at, DRAWS, prior=prior))
    means = [
        susarla_and_van_ryzin(
            times, observed, t, lambda x: concentration * stats.expon.sf(x, scale=5)
        )
        for t in at
    ]
    assert_mean(drawn, means, 0.08)
    if not concentration:
        assert_law(drawn[:, 2] / drawn[:, 1], stats.beta(5, 2).cdf, stats.beta(4.5, 2).cdf)


@given(st.lists(st.floats(-1e3, 1e3), min_size=6, max_size=6), st.integers(0, 100))
def test_draws_lie_among_the_data_and_curves_fall(values, seed):
    key, x = jax.random.key(seed), np.array(values)
    assert np.all(abs(bootstrap.mean(key, x, 9) - (x.max() + x.min()) / 2) <= np.ptp(x) / 2 + 1e-9)
    curves = bootstrap.survival(key, x, np.arange(6) % 3 > 0, np.linspace(-1001, 1001, 7), 9)
    assert np.all(np.diff(curves, prepend=1, append=0) <= 0)


@pytest.mark.slow
def test_under_jit_a_missing_value_gives_nan(key):
    calls = (
        lambda x: bootstrap.mean(key, x, 3),
        lambda x: bootstrap.quantile(key, x, 0.5, 3),
        lambda x: bootstrap.apply(key, lambda x, w: w @ (x > 1), x, 3),
        lambda x: bootstrap.minimize(key, lambda m, x: (x - m) ** 2, 0.0, x, 3),
        lambda x: bootstrap.survival(key, x, np.ones(12), 1.0, 3),
    )
    for call in map(jax.jit, calls):
        assert np.isfinite(call(X)).all()
        assert np.isnan(call(jnp.asarray(X).at[3].set(np.nan))).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws(key):
    def scratch(draws):
        compiled = jax.jit(lambda x: bootstrap.mean(key, x, draws)).lower(np.zeros(10**6)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(10_000) < 1.1 * scratch(100) < 1e8


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1.0, np.nan], {}, "row 1 of data is missing"),
        ([1.0, None], {}, "row 1 of data is missing"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64")}), {}, r"row 1 of data\['a'\] is missing"),
        ({"a": [1, np.inf]}, {}, "holds inf"),
        (pd.DataFrame({"arm": ["a", "b"]}), {}, r"data\['arm'\] must be a real number"),
        ((X, X[:5]), {}, "as many in each array"),
        ([], {}, "one or more rows"),
        (X, {"units": [1, 2]}, "units must have one label for each of the 12 rows"),
        (X, {"strata": "arm"}, "such as a table's column"),
        ([1, 2], {"strata": ["a", None]}, "row 1 of strata is missing"),
        (X, {"prior": bnp.DirichletProcess(1.0)}, "default base"),
        (X, {"prior": bnp.DirichletProcess(1.0), "units": X}, "cannot go with units"),
    ],
)
def test_bad_input_is_named(data, options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        bootstrap.mean(key, data, 5, **options)
