"""A fit's intervals and imputations, on data from a known mixture."""

import jax
import numpy as np
import pytest
from checks import SIGMAS
from matplotlib.figure import Figure
from scipy import stats

import jaxbnp as bnp
from jaxbnp.mixture import Normal

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]


def two_slopes(rng, n):
    """The rows, with the mean and deviation of y given x in each of two equal groups."""
    x = rng.normal(rng.choice([-2, 2], n))
    is_right = rng.random(n) < 1 / (1 + np.exp(-4 * x))
    return {"x": x, "y": np.where(is_right, rng.normal(3 - x, 1.0), rng.normal(x, 0.3))}


def test_a_fit_finds_a_known_conditional_and_its_intervals_cover(key):
    rng = np.random.default_rng(0)
    with jax.enable_x64(False):
        result = bnp.mixture.fit(key, two_slopes(rng, 900), chains=2, warmup=100, draws=200)
        new, x = two_slopes(rng, 10_000), np.array([-2.5, -1.5, 1.5, 2.5])
        low, high = result.given({"x": new["x"]}).quantile("y", [0.05, 0.95]).T
        assert 0.88 < np.mean((low < new["y"]) & (new["y"] < high)) < 0.92
        mean, lower, upper = result.given({"x": x}).mean("y", level=0.95)
        ax = bnp.plot.conditional(result, "y", "x", ax=Figure().subplots())
    truth = x + (3 - 2 * x) / (1 + np.exp(-4 * x))
    assert np.all(abs(mean - truth) < SIGMAS * (upper - lower) / 4)
    assert np.all(upper - lower < 0.4)
    np.testing.assert_allclose(np.interp(x, *ax.lines[0].get_data()), mean, atol=0.01)


@pytest.mark.usefixtures("without_the_search")
def test_rubins_rules_cover_a_mean_that_is_missing_at_random():
    rng, covered, m = np.random.default_rng(0), [], 8
    for seed in range(150):
        rows, keys = two_slopes(rng, 90), jax.random.split(jax.random.key(seed), m + 1)
        rows["y"][rng.random(90) < np.where(rows["x"] > 0, 0.75, 0.25)] = np.nan
        result = bnp.mixture.fit(keys[0], rows, family=Normal(), chains=1, warmup=40, draws=80)
        filled = np.array([result.given(rows).sample(own)["y"] for own in keys[1:]])
        means, within = filled.mean(axis=1), filled.var(axis=1, ddof=1).mean() / 90
        between, truth = (1 + 1 / m) * means.var(ddof=1), -0.5
        law = stats.t(
            (m - 1) * (1 + within / between) ** 2, means.mean(), np.sqrt(within + between)
        )
        covered.append([0.1 < x.cdf(truth) < 0.9 for x in (law, stats.norm(means[0], within**0.5))])
    proper, single = np.mean(covered, axis=0)
    assert abs(proper - 0.8) < SIGMAS * np.sqrt(0.16 / 150)
    assert single < proper
