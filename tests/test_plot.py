import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_paths_draws_each_cdf_and_the_base(key, ax):
    measure = bnp.DirichletProcess(1).sample(key, 3, method=bnp.StickBreaking(4))
    assert bnp.plot.paths(measure, [0.5, 0.25], ax=ax) is ax
    expected = [*measure.cdf([0.25, 0.5]), [0.25, 0.5]]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), 3])
def test_paths_from_vmap_are_drawn_with_their_bases(key, ax, shape):
    def draw(value):
        prior = bnp.StableProcess(value, dist.Normal(value))
        return prior.sample(key, shape, method=bnp.StableSeries(4))

    paths = jax.vmap(draw)(np.array([0.2, 0.7]))
    for some, mean in [(paths[0], 0.2), (paths, 0.7)]:
        x, base = bnp.plot.paths(some, ax=ax).lines[-1].get_data()
        np.testing.assert_allclose(base, stats.norm.cdf(x, mean))


def test_the_band_of_a_posterior(key, ax):
    posterior = bnp.DirichletProcess(2).condition([0.1, 0.1, 0.1, 0.7])
    assert bnp.plot.cdf_band(posterior, key, [0.5], level=0.5, num_paths=8000, ax=ax) is ax
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(
        [heights.min(), heights.max()], stats.beta(4, 2).ppf([0.25, 0.75]), atol=0.015
    )


def test_num_clusters(ax):
    assert bnp.plot.num_clusters(bnp.DirichletProcess(1), 3, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 1 / 3], [2, 1 / 2], [3, 1 / 6]])


def test_the_discovery_curve_passes_through_the_sample(ax):
    fit = bnp.fit(bnp.DirichletProcess, [3, 1])
    assert bnp.plot.discovery_curve(fit, 1, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 1], [2, 1.5], [3, 1.75], [4, 2]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[4, 2], [5, 2 + fit.new_probability()]])
