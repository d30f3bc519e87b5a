"""A batch of bases, and a random measure as a base."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import assert_law, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd
from jaxbnp._xla import blocks
from jaxbnp.base import members

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compilation", "library_broadcasting"),
]

STICKS = bnp.StickBreaking(3)
CENTRES = np.array([[-1.0], [0.5], [2.0]])


@pytest.mark.parametrize("library", [dist, tfd], ids=["NumPyro", "TFP"])
def test_each_member_has_its_own_base_and_its_own_draws(key, library):
    process = bnp.DirichletProcess([2.0, 9.0], library.Normal(CENTRES, np.float64(1)))
    levels = np.broadcast_to(stats.norm.cdf(0.5 - CENTRES), (3, 2))
    assert process.batch_shape == process.variance_ratio(STICKS).shape == (3, 2)
    np.testing.assert_allclose(process.cdf_mean(0.5), levels)
    np.testing.assert_allclose(process.cdf_variance(0.5), levels * (1 - levels) / [3, 10])
    paths = process.sample(key, 3000, method=STICKS)
    assert np.unique((paths.atoms - CENTRES[..., None]).round(12)).size == paths.atoms.size
    assert_mean(paths.cdf(0.5), levels, 0.3)
    assert_mean(paths.expect(lambda atom: atom), CENTRES, 0.2)
    assert_mean(paths.sample(key, 2)[1], CENTRES, 0.4)
    medians = paths[:5].quantile(0.5)
    assert (
        paths[4, 2, 1].cdf(medians[4, 2, 1] - 1e-6)
        < 0.5
        <= paths[4, 2, 1].cdf(medians[4, 2, 1]) + 1e-9
    )


@pytest.mark.parametrize("method", [None, bnp.StickBreaking(120)], ids=["exact", "sticks"])
def test_cdfs_of_a_batch_over_several_blocks(key, method, dtype, monkeypatch):
    monkeypatch.setattr(blocks, "_CPU_ATOMS", 2**16)
    process = bnp.DirichletProcess(8.0, dist.Normal(CENTRES[:, 0].astype(dtype), 1))
    cdf = process.sample_cdf(key, [0.5], 20_001, method=method)
    for column, level in zip(cdf[..., 0].T, stats.norm.cdf(0.5 - CENTRES[:, 0]), strict=True):
        assert_law(column, *(stats.beta(t * level, t * (1 - level)).cdf for t in (8, 11)))


def test_algorithm_c_and_posteriors_follow_each_members_base(key):
    prior = bnp.PitmanYorProcess(0.5, 1.0, dist.Normal(CENTRES[:, 0], 1))
    levels = stats.norm.cdf(0.5 - CENTRES[:, 0])
    assert_mean(prior.sample_cdf(key, 0.5, 4000, method=bnp.RankedProduct(3, 4)), levels, 0.25)
    posterior = prior.condition([0.0, 0.0, 1.0])
    for method in (None, STICKS):
        assert_mean(posterior.sample_cdf(key, 0.5, 4000, method=method), 0.375 + levels / 2, 0.06)


def test_selecting_and_mapping_paths_keeps_their_bases(key):
    def draw(scale):
        return bnp.DirichletProcess(4.0, dist.Normal(100 * CENTRES[:, 0], scale)).sample(
            key, method=STICKS
        )

    paths, x = draw(1.0), np.array([-100.0, 50, 200])
    whole = paths.cdf(x)
    np.testing.assert_allclose(paths[np.array([2, 0])].cdf(x), whole[np.array([2, 0])])
    np.testing.assert_allclose(paths.map(lambda path: path.cdf(x)), whole)
    np.testing.assert_allclose(paths[1].expect(jnp.square), paths.expect(jnp.square)[1])
    np.testing.assert_allclose(jax.vmap(paths[2].sample)(jax.random.split(key, 50)), 200, atol=6)
    np.testing.assert_allclose(jax.vmap(draw)(np.ones(2))[1, 2].cdf(x), whole[2])


def test_shapes_that_do_not_fit_are_named(key):
    with pytest.raises(ValueError, match=r"concentration \(2,\), the batch of bases \(3,\)"):
        bnp.DirichletProcess([1.0, 2.0], dist.Normal(jnp.zeros(3)))
    process = bnp.DirichletProcess(jnp.ones(3), dist.Normal(jnp.zeros(3), jnp.ones(3)))
    with pytest.raises(ValueError, match="has cut into a batch of bases"):
        jax.vmap(lambda one: one.sample(key))(process)


@given(st.lists(st.tuples(st.integers(1, 3), st.booleans()), min_size=1, max_size=3))
def test_grouping_by_member_is_undone_and_groups_rightly(axes):
    shape = (2, *(size for size, _ in axes))
    batch = tuple(size if differs else 1 for size, differs in axes)
    numbers = np.broadcast_to(np.arange(np.prod(batch)).reshape(batch), shape)
    values = numbers[..., None] + np.random.default_rng(0).random((*shape, 4))
    grouped = members.by_member(values, shape, batch)
    assert np.all(grouped.astype(int) == np.arange(np.prod(batch)).reshape(batch))
    np.testing.assert_array_equal(members.by_path(grouped, shape, batch, 4), values)


@pytest.mark.parametrize("method", [None, bnp.StickBreaking(20)], ids=["exact", "atoms"])
def test_the_hierarchical_variance_has_its_closed_form(key, method, dtype):
    """Var G(A) = H (1 - H) (s₀ + s₁ - s₀ s₁), and two groups have covariance H (1 - H) s₀."""
    keys, top, low = jax.random.split(key), 0.9 / 3, 0.8 / 4
    shared = bnp.PitmanYorProcess(0.1, 2.0).sample(keys[0], 40_000, method=bnp.StickBreaking(30))
    groups = bnp.PitmanYorProcess(0.2, 3.0, shared)
    cdf = (
        groups.sample_cdf(keys[1], 0.3, 2)
        if method is None
        else groups.sample(keys[1], 2, method=method).cdf(0.3)
    )
    assert cdf.shape == (2, 40_000)
    assert_mean((cdf[0] - 0.3) ** 2, 0.21 * (top + low - top * low), 0.06)
    assert_mean((cdf[0] - 0.3) * (cdf[1] - 0.3), 0.21 * top, 0.08)


def test_groups_share_their_bases_atoms_and_its_rules(key):
    weights = bnp.Weights(jnp.log(jnp.array([0.5, 0.3])), jnp.log(0.2))
    shared = bnp.RandomMeasure.from_weights(weights, [0.75, 0.25])
    paths = bnp.DirichletProcess(2.0, shared).sample(key, 5000, method=STICKS)
    assert_mean(np.c_[paths.atoms[:, 0] == 0.75, paths.atoms[:, 0] == 0.25], [0.5, 0.3], 0.2)
    assert_mean(paths.expect(lambda atom: atom), 0.55, 0.05)
    median = paths[0].quantile(0.5)
    assert paths[0].cdf(median - 1e-6) < 0.5 <= paths[0].cdf(median) + 1e-9
    assert_mean(
        bnp.DirichletProcess(2.0, shared).condition([0.25]).sample_cdf(key, 0.5, 9000), 0.6, 0.05
    )
    with pytest.raises(ValueError, match="without atoms"):
        bnp.StableProcess(0.5, shared).condition([0.25])
    with numpyro.handlers.seed(rng_seed=0):
        own = bnp.numpyro.measure("g", bnp.DirichletProcess(2.0, shared))
    np.testing.assert_array_equal(own.atoms, shared.atoms)
