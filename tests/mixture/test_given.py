"""A fit's conditional laws, against quadrature of its density and against known ones."""

import tracemalloc

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_law, assert_mean
from hypothesis import given as for_any
from hypothesis import strategies as st
from made_up import made_up
from matplotlib.figure import Figure
from scipy import integrate, stats

import jaxbnp as bnp
from jaxbnp.mixture import Categorical, Censored, LinearRegression, Normal, Poisson, Product
from jaxbnp.mixture.results.conditional import least_reaching

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
    pytest.mark.filterwarnings("ignore:.*most likely be a new cluster"),
]

NOISE = np.random.default_rng(0).normal(size=(8, 90))
X, Y = NOISE[0], 5 + NOISE[0] + NOISE[1]
PAIR, WIDE = {"x": X, "y": Y}, dict(zip("xabcdef", NOISE, strict=False)) | {"y": Y}
SOME = {"x": [0.5, 40.0, np.nan], "a": [np.nan, 1.0, np.nan]}
LINE = np.sinh(np.linspace(-9, 9, 6001)) + 5
POSITIVE = np.geomspace(1e-12, 1e4, 6001)

# The data, the family, rows, and a grid over all that y can be.
CASES = {
    "full": (PAIR, None, {"x": SOME["x"]}, LINE),
    "a fixed base": (PAIR, Normal(scale=1.0), {"x": SOME["x"]}, LINE),
    "diagonal": (PAIR, Normal(covariance="diagonal"), {"x": SOME["x"]}, LINE),
    "sizes and holes": (WIDE, Normal(), SOME, LINE),
    "shared": (WIDE, Normal(covariance="shared"), SOME, LINE),
    "regression": (PAIR, LinearRegression(), {"x": [0.5, 9.0]}, LINE),
    "bounded": (
        {"x": X, "y": Y},
        Normal(bounds=([None, 0], None)),
        {"x": [0.5, 9.0, np.nan]},
        POSITIVE,
    ),
    "reflected": (PAIR, Product({"y": Normal(bounds=(0, None))}), {"x": [0.5, 3.0]}, POSITIVE),
}


def by_log_density(result, rows, row, grid):
    known = dict.fromkeys(result.columns, np.nan) | {name: own[row] for name, own in rows.items()}
    whole = {name: np.full(len(grid), cell) for name, cell in known.items()} | {"y": grid}
    return np.exp(result.log_density(whole) - result.log_density(known))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("case", CASES)
def test_closed_forms_match_quadrature(case):
    data, family, rows, grid = CASES[case]
    result, p = made_up(data, family), np.array([0.001, 0.3, 0.9])
    given = result.given(rows)
    means, quantiles = given.mean("y"), given.quantile("y", p)
    np.testing.assert_allclose(given.cdf("y", quantiles), p + 0 * quantiles, rtol=1e-6)
    for row, own in enumerate(quantiles):
        density = by_log_density(result, rows, row, grid)
        cdf = integrate.cumulative_simpson(density, x=grid, initial=0)
        np.testing.assert_allclose(np.interp(own, grid, cdf), p, atol=2e-4)
        assert means[row] == pytest.approx(integrate.simpson(grid * density, x=grid), rel=2e-4)
        np.testing.assert_allclose(given.density("y", grid[::700])[row], density[::700], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["full", "shared", "regression"])
def test_imputations_have_the_law_of_their_one_mixture(case, key, monkeypatch):
    """With a concentration this large, many rows go to new clusters."""
    data, family, rows, _ = CASES[case]
    result, drawn = made_up(data, family, states=1, concentration=40.0), []
    draw = type(result._predictive).drawn
    monkeypatch.setattr(
        type(result._predictive), "drawn", lambda *own: drawn.append(draw(*own)) or drawn[-1]
    )
    row = {name: own[0] for name, own in rows.items()}
    filled = result.given(row | {"x": np.full(6000, 1.5)}).sample(key)
    vars(result._predictive)["mean"] = drawn[0]
    grid = np.quantile(filled["y"], np.linspace(0, 1, 200))
    cdf = result.given(row | {"x": 1.5}, draws=None).cdf("y", grid)[0]
    assert_law(
        filled["y"], lambda y: np.interp(y, grid, cdf), lambda y: np.interp(y - 0.25, grid, cdf)
    )


@pytest.mark.slow
def test_a_point_mass_on_a_log_scale():
    result = made_up({"x": X, "y": np.where(NOISE[2] > 1, 0, np.exp(2 * NOISE[1]))})
    assert not result.model.parts[0].transforms[1].is_straight
    given, rows = result.given({"x": [0.5]}), {"x": [0.5]}
    density, at_zero = (by_log_density(result, rows, 0, x) for x in (POSITIVE, np.zeros(1)))
    below = integrate.simpson(by_log_density(result, rows, 0, -POSITIVE), x=POSITIVE)
    np.testing.assert_allclose(given.cdf("y", [-1e-9, 0])[0], [0, *(at_zero + below)], atol=1e-5)
    assert given.mean("y") == pytest.approx(integrate.simpson(POSITIVE * density, x=POSITIVE), 1e-3)
    quantiles = given.quantile("y", [0.5 * at_zero[0], 0.99])[0]
    assert quantiles[0] == 0
    assert given.cdf("y", quantiles[1]) == pytest.approx(0.99)


@pytest.mark.slow
def test_counts_on_a_plain_scale_are_never_negative(key):
    result = made_up({"x": X, "y": np.round(8 + 4 * X.clip(max=1.5)).clip(0)})
    assert result.model.kinds["y"] == "normal with a full covariance"
    given, density = result.given({"x": [-3.0]}), by_log_density(result, {"x": [-3.0]}, 0, POSITIVE)
    assert given.cdf("y", -1e-9) == 0 < given.cdf("y", 0)
    assert given.mean("y") == pytest.approx(integrate.simpson(POSITIVE * density, x=POSITIVE), 1e-3)
    assert result.given({"x": [-3.0] * 200}).sample(key)["y"].min() == 0


@pytest.mark.slow
def test_a_known_cell_that_the_fit_left_out_is_told():
    with pytest.warns(UserWarning, match="left out column 'year'"):
        result = made_up({"year": 1900 + np.arange(90), "x": X, "y": Y})
    with pytest.warns(UserWarning, match="left out column 'year', so the answer ignores it"):
        result.given({"year": 1950, "x": 0.0}).mean("y")
    with pytest.raises(ValueError, match="know only column 'year', which the fit left out"):
        result.given({"year": 1950})


@pytest.mark.slow
def test_counts_levels_and_categories():
    data = {"x": X, "y": np.round(Y) ** 2, "flag": (X > 0) * 3, "kind": np.where(Y > 5, "hi", "lo")}
    result, counts = made_up(data, Product({"y": Poisson()})), np.arange(2000.0)
    given, rows = result.given({"x": [0.5], "kind": "hi"}), {"x": [0.5], "kind": ["hi"]}
    pmf = by_log_density(result, rows, 0, counts)
    assert given.mean("y") == pytest.approx(counts @ pmf)
    np.testing.assert_allclose(given.cdf("y", counts[:60] + 0.5)[0], pmf.cumsum()[:60])
    p = np.linspace(0.01, 0.99, 30)
    np.testing.assert_array_equal(given.quantile("y", p)[0], np.searchsorted(pmf.cumsum(), p))
    chances, lower, upper = given.probabilities("flag", level=0.9)
    assert lower[3] < chances[3] < upper[3]
    assert given.mean("flag") == pytest.approx(3 * chances[3])
    assert given.quantile("flag", chances[0] + [-0.01, 0.01]).tolist() == [[0, 3]]
    given = result.given({"y": [9, 9, 9], "kind": [None, "hi", "lo"]})
    whole = np.exp(result.log_density({"x": [None] * 3, "flag": [None] * 3} | given._rows.given))
    np.testing.assert_allclose(given.probabilities("kind")["hi"], [whole[1] / whole[0], 1, 0])
    curves = bnp.plot.conditional(result, "kind", "x", ax=Figure().subplots()).lines
    grid, heights = {line.get_label(): line.get_data() for line in curves}["hi"]
    np.testing.assert_allclose(heights, result.given({"x": grid}).probabilities("kind")["hi"])


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, None), (0, 12)])
def test_survival_curves_and_censored_rows(bounds, key):
    data = Censored(np.minimum(Y, 6), np.where(Y > 6, None, Y))
    result = made_up(data, Normal(bounds=bounds))
    times = np.array([3.0, 5.0, 8.0])
    survival = np.exp(result.log_density(Censored(times, [None] * 3)))
    np.testing.assert_allclose(1 - result.given().cdf(0, times)[0], survival, atol=1e-4)
    given = result.given(Censored([5.0, 3.0, 4.0], [None, 5.0, 4.0]))
    np.testing.assert_allclose(given.cdf(0, 8.0), [1 - survival[2] / survival[1], 1, 1])
    grid = np.linspace(3, 5, 401)
    assert given.mean(0)[1] == pytest.approx(
        np.trapezoid(grid * given.density(0, grid)[1], grid), 1e-5
    )
    filled = given.sample(key)
    assert 3 < filled[1] < 5 < filled[0]
    assert filled[2] == 4


@pytest.mark.slow
def test_a_censored_row_under_a_log_scale_has_its_intervals_mass():
    result, grid = made_up({"y": np.exp(1.2 * NOISE[1])}), np.linspace(1, 2, 201)
    assert "log scale" in result.model.kinds["y"]
    mass = integrate.simpson(np.exp(result.log_density(grid)), x=grid)
    found = result.log_density(Censored([1, 1.5, None], [2, 1.5, None]))
    np.testing.assert_allclose(found, [np.log(mass), *result.log_density(1.5), 0], atol=1e-8)
    mean = integrate.simpson(grid * np.exp(result.log_density(grid)), x=grid) / mass
    assert result.given(Censored([1], [2])).mean("y") == pytest.approx(mean, 1e-4)


@pytest.mark.slow
def test_a_censored_cell_beside_others_has_its_intervals_mass(key):
    y = np.exp(Y - 5)
    result = made_up(
        {"x": X, "y": Censored(np.minimum(y, 3), np.where(y > 3, None, y)), "a": NOISE[2]}
    )
    assert "log scale" in result.model.kinds["y"]
    known, grid = {"x": [0.5, 30.0, np.nan], "a": [np.nan, 1.0, np.nan]}, np.linspace(1, 2, 201)
    rows = known | {"y": Censored([1] * 3, [2] * 3)}
    given, logs = result.given(rows, draws=None), result.log_density(rows)
    logs -= result.log_density(known | {"y": np.nan})
    for row, cdf in enumerate(given.cdf("y", 1.5)):
        heights = by_log_density(result, known, row, grid)
        mass, half = (integrate.simpson(heights[:end], x=grid[:end]) for end in (201, 101))
        assert (logs[row], cdf) == pytest.approx((np.log(mass), half / mass), abs=1e-6)
    filled = given.sample(key)
    assert np.all((filled["y"] > 1) & (filled["y"] < 2) & np.isfinite(filled["a"]))
    with pytest.raises(TypeError, match=r"given a censored 'y'.*density and samples"):
        given.mean("a")


def test_a_level_that_the_fit_lacks_is_named_and_counts_as_unknown():
    result = made_up(PAIR | {"kind": np.where(Y > 5, "hi", "lo")})
    with pytest.warns(UserWarning, match="no level 'Hi'.*'hi'.*counts as unknown"):
        given = result.given({"x": 0.5, "kind": "Hi"})
    assert given.mean("y") == pytest.approx(result.given({"x": 0.5}).mean("y"))


@pytest.mark.slow
def test_a_measured_column_of_a_few_values_has_chances_for_them(key):
    result = made_up({"x": X, "stars": np.round(3 + X + NOISE[1] / 5).clip(1, 5)})
    assert "normal" in result.model.kinds["stars"]
    chances, drawn = result.given().probabilities("stars"), result.sample(key, 20_000)["stars"]
    assert list(chances) == np.unique(drawn).tolist() == [1, 2, 3, 4, 5]
    for level, chance in chances.items():
        assert_mean(drawn == level, chance[0])


@for_any(
    st.lists(st.tuples(st.floats(-1e3, 1e3), st.floats(-9, 4)), min_size=1, max_size=4),
    st.floats(1e-9, 1 - 1e-9),
)
def test_the_search_finds_the_least_point_that_reaches_a_level(bells, p):
    """Among gaps and spikes, and with a third of the mass at 0."""
    centres, logs = np.transpose(bells)[..., None]

    def cdf(x):
        return (2 * stats.norm.cdf(x, centres, np.exp(logs)).mean(axis=0) + (x >= 0)) / 3

    x, _ = least_reaching(cdf, np.array([p]), np.ones(1), np.ones(1), np.zeros(1), False)
    assert cdf(np.nextafter(x, -np.inf)) - 1e-7 <= p <= cdf(x) + 1e-7


@pytest.mark.slow
def test_a_quantiles_band_is_where_the_cdfs_band_crosses_its_level():
    given = made_up(PAIR, states=40).given({"x": [0.5]})
    middle, lower, upper = given.quantile("y", 0.3, level=0.8)
    assert lower < middle < upper
    assert given.cdf("y", lower, level=0.8).upper == pytest.approx(0.3)
    assert given.cdf("y", upper, level=0.8).lower == pytest.approx(0.3)


def test_bad_questions_are_told_what_would_do():
    data = PAIR | {"kind": np.where(Y > 5, "hi", "lo")}
    result = made_up(data, Product({"y": LinearRegression("y", ["x"]), "kind": Categorical()}))
    given = result.given({"x": [1.0, np.nan]})
    for error, message, question in [
        (ValueError, r"no column 'X'.*\['x', 'y', 'kind'\]", lambda: result.given({"X": [1]})),
        (ValueError, r"no level 'mid'.*'hi'", lambda: given.density("kind", "mid")),
        (ValueError, "no column 'z'", lambda: given.mean("z")),
        (ValueError, "row 1 of column 'x' is a predictor", lambda: given.mean("y")),
        (TypeError, "ask for its probabilities", lambda: given.mean("kind")),
        (TypeError, "has no levels", lambda: result.given().probabilities("x")),
        (ValueError, "p must be", lambda: result.given().quantile("x", 1.0)),
        (ValueError, "matrix with 1 rows", lambda: result.given().cdf("x", np.ones((2, 2)))),
        (ValueError, "no missing value", lambda: result.given().cdf("x", np.nan)),
    ]:
        with pytest.raises(error, match=message):
            question()


@pytest.mark.slow
def test_a_known_cell_is_certain_and_an_absent_mean_is_refused():
    with pytest.warns(UserWarning, match="every row knows 'y'"):
        assert made_up(PAIR).given({"y": [2.0]}).quantile("y", [0.1, 0.9]).tolist() == [[2, 2]]
    with pytest.warns(UserWarning, match="row 1 would most likely be a new cluster"):
        made_up(PAIR).given({"x": [np.nan, 500.0]}).mean("y")
    with pytest.raises(TypeError, match="must hold dates"):
        made_up({"day": np.datetime64("2020") + np.arange(20).astype("m8[D]")}).given().cdf(
            "day", 2020
        )
    with pytest.raises(ValueError, match="no mean"):
        made_up(PAIR, Normal(scale=1.0, dof=1.5)).given().mean("y")


@pytest.mark.slow
def test_a_custom_family_gives_densities_and_says_what_it_cannot(key, dtype):
    def log_likelihood(mean, row):
        cells = jax.numpy.stack([row["x"], row["y"] - 5])
        return jax.numpy.nansum(-((cells - mean) ** 2 + np.log(2 * np.pi).item()) / 2)

    family = bnp.mixture.Custom(log_likelihood, dist.Normal(), lambda key, x: {"x": x, "y": x})
    given, grid = made_up(PAIR, family).given({"x": [0.5]}), np.linspace(-3, 13, 60)
    assert np.trapezoid(given.density("y", grid)[0], grid) == pytest.approx(1, abs=1e-4)
    with pytest.raises(TypeError, match="Custom family has a likelihood alone"):
        given.mean("y")
    with pytest.raises(TypeError, match="Custom family can draw whole rows"):
        given.sample(key)


@pytest.mark.slow
def test_memory_does_not_grow_with_rows_times_atoms():
    result, peaks = made_up(PAIR, Normal(scale=1.0), states=700), []
    for n in (1000, 1000, 10_000):
        tracemalloc.start()
        result.given({"x": np.linspace(-2, 2, n)}).mean("y")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.slow
def test_all_rows_of_an_imputation_share_one_mixture(key):
    """So a share among many rows varies as the measure does, and hardly less."""
    result = made_up({"kind": list("ab" * 4)}, Categorical(1e-6), states=1, concentration=2.0)
    given = result.given({"kind": [None] * 500})
    p = given.probabilities("kind")["a"][0]
    shares = np.array([np.mean(given.sample(k)["kind"] == "a") for k in jax.random.split(key, 400)])
    assert_mean(shares, p)
    assert_mean((shares - p) ** 2, p * (1 - p) * (1 / 11 + 10 / 11 / 500), -0.5)
