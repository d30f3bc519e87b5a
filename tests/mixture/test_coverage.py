"""A fit's intervals, on data from a known mixture."""

import jax
import numpy as np
import pytest
from checks import SIGMAS
from matplotlib.figure import Figure

import jaxbnp as bnp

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


@pytest.mark.usefixtures("few_moves")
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
