import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd

pytestmark = pytest.mark.usefixtures("quick_compilation")

STICKS = bnp.StickBreaking(3)


def by_hand(atoms, base=None, weights=(0.5, 0.3), residual=0.2):
    return bnp.RandomMeasure.from_weights(
        bnp.Weights(jnp.log(jnp.array(weights)), jnp.log(residual)), jnp.array(atoms), base
    )


def test_operations_on_a_known_measure(key, dtype):
    measure = by_hand([0.75, 0.25])
    np.testing.assert_allclose(
        measure.cdf([-1, 0.1, 0.25, 0.5, 0.75, 2]), [0, 0.02, 0.35, 0.4, 0.95, 1], atol=1e-6
    )
    np.testing.assert_allclose(
        measure.quantile([0, 0.02, 0.2, 0.4, 0.6, 0.98, 1]),
        [0, 0.1, 0.25, 0.5, 0.75, 0.9, 1],
        atol=1e-5,
    )
    np.testing.assert_allclose(
        measure.expect(lambda x: jnp.stack([x, x * x])), [0.55, 0.3 + 0.2 / 3], rtol=1e-5
    )
    draws = np.asarray(jax.vmap(measure.sample)(jax.random.split(key, 50_000)))
    assert_mean(np.c_[draws == 0.75, draws == 0.25, draws < 0.25], [0.5, 0.3, 0.05], 0.2)


def test_weights_and_atoms_that_do_not_suit_are_refused():
    with pytest.raises(TypeError, match=r"weights must be a Weights.* pass Weights\(jnp\.log"):
        bnp.RandomMeasure.from_weights(np.array([0.2, 0.8]), np.array([0.1, 0.2]))
    with pytest.raises(ValueError, match=r"holds 170.* default base.* as base"):
        by_hand([170.0, 0.5])
    assert np.isnan(jax.jit(lambda x: by_hand([x, 0.5]).cdf(2.0))(170.0))
    assert by_hand([170.0, 0.5], weights=(0.5, 0.5), residual=0.0).cdf(2.0) == 0.5


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("base", [None, tfd.Normal(np.arange(300.0), 1.0)], ids=["one", "batch"])
@pytest.mark.usefixtures("optimized")
def test_a_statistic_with_large_arrays_is_mapped_in_blocks(key, base, library_broadcasting):
    def squares(path):
        return path.expect(lambda atom: path.cdf(atom))

    paths = bnp.DirichletProcess(5.0, base).sample(key, () if base else 300)
    program = jax.jit(lambda paths: paths.map(squares)).lower(paths).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e9
    few = paths[:5]
    # ∫ F dF is a half, plus half of the chance of a tie.
    np.testing.assert_allclose(few.map(squares), (1 + np.sum(few.weights**2, axis=1)) / 2)


def test_a_nan_atom_spoils_its_own_path_unless_it_has_no_weight():
    measure = by_hand([[0.2, np.nan]] * 2, weights=[(0.5, 0.3), (0.8, 0)], residual=np.full(2, 0.2))
    for points in ([0.5], np.full(20, 0.5)):
        np.testing.assert_allclose(measure.cdf(points)[:, 0], [np.nan, 0.9])


@given(
    st.lists(st.floats(0.01, 1), min_size=3, max_size=3),
    st.lists(st.floats(-3, 3), min_size=2, max_size=2),
    st.floats(0.001, 0.999),
)
def test_the_quantile_is_the_least_point_that_reaches_q(masses, atoms, q):
    masses = np.divide(masses, sum(masses))
    measure = by_hand(atoms, dist.Normal(), masses[:2], masses[2])
    x = measure.quantile(q)
    assert measure.cdf(x - 1e-6) < q <= measure.cdf(x) + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "law"),
    [
        (tfd.Normal(1.0, 2.0), stats.norm(1, 2)),
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
        (tfd.LogNormal(np.float64(0), 0.5), stats.lognorm(0.5)),
        (tfd.Poisson(np.float64(2)), stats.poisson(2)),
        (dist.Binomial(5, 0.3), stats.binom(5, 0.3)),
        (dist.Categorical(jnp.ones(4) / 4), stats.randint(0, 4)),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.usefixtures("library_broadcasting")
def test_every_kind_of_base(key, base, law):
    process, x = bnp.DirichletProcess(4, base), np.array([-1, 0.5, 1, np.inf])
    np.testing.assert_allclose(process.cdf_mean(x), law.cdf(x), atol=1e-6)
    paths = process.sample(key, 4000, method=STICKS)
    assert_mean(paths.cdf(x)[:, 2], law.cdf(1), 0.1)
    assert_mean(paths.expect(lambda atom: atom), law.mean(), 0.15)
    first, median = paths[0], paths[0].quantile(0.5)
    assert first.cdf(median - 1e-3) < 0.5 <= first.cdf(median) + 1e-6


def test_a_function_base_never_drops_the_residual(key):
    process = bnp.DirichletProcess(4, lambda key, shape: jax.random.normal(key, (*shape, 2)))
    paths = process.sample(key, 5, method=STICKS)
    assert paths.atoms.shape == (5, 3, 2)
    assert paths.sample(key, 1).shape == (1, 5, 2)
    with pytest.raises(ValueError, match="pass base_cdf"):
        paths.cdf([0, 0])
    with pytest.raises(ValueError, match="pass base_expectation"):
        paths.expect(jnp.sum)
    expected = (
        np.sum(paths.weights * np.all(paths.atoms <= 0, axis=-1), axis=1) + paths.residual / 4
    )
    np.testing.assert_allclose(paths.cdf([0, 0], base_cdf=0.25), expected)
    np.testing.assert_allclose(
        paths.expect(lambda a: jnp.all(a <= 0), base_expectation=0.25), expected
    )
    closed = process.sample_cdf(key, [[9, 9], [-9, 9]], 5, method=bnp.StickBreaking(3, close=True))
    np.testing.assert_allclose(closed, [[1, 0]] * 5)


@pytest.mark.slow
def test_measures_stacked_by_vmap_keep_their_own_bases(key):
    def draw(centre):
        return bnp.DirichletProcess(4, dist.Normal(centre, 0.01)).sample(key, 2, method=STICKS)

    paths = jax.vmap(draw)(jnp.array([-5.0, 0, 5]))
    np.testing.assert_allclose(paths.cdf(1.0), [[1, 1], [1, 1], [0, 0]], atol=1e-12)
    np.testing.assert_allclose(paths.sample(key, 4)[:, 2], 5, atol=0.1)
    np.testing.assert_allclose(paths[2, 0].quantile(0.5), 5, atol=0.1)
    assert len(list(paths)) == 3


def test_the_mixture_gives_the_residual_to_the_prior_predictive():
    weights, components = by_hand([0.0, 1.0]), np.log([[0.1, 0.4]])
    np.testing.assert_allclose(np.exp(weights.mixture_log_prob(components, np.log([0.5]))), [0.27])
    with pytest.raises(ValueError, match="prior predictive"):
        weights.mixture_log_prob(components)


@pytest.mark.usefixtures("library_broadcasting")
def test_a_mixture_is_discrete_only_if_its_components_are():
    def process(components):
        return bnp.StableProcess(
            0.5, tfd.MixtureSameFamily(tfd.Categorical([0.0, 0.0]), components)
        )

    assert process(tfd.Normal([0.0, 1.0], 1.0)).condition([0.5]).counts.tolist() == [1]
    with pytest.raises(ValueError, match="without atoms"):
        process(tfd.Poisson([1.0, 2.0])).condition([1.0])


def test_the_gradient_through_integer_atoms_is_refused(key):
    def path(rate):
        return bnp.DirichletProcess(1.0, dist.Poisson(rate)).sample(
            key, method=bnp.StickBreaking(3, True)
        )

    for function in (lambda rate: path(rate).cdf(2.0), lambda rate: path(rate).expect(jnp.square)):
        with pytest.raises(TypeError, match="no pathwise gradient"):
            jax.make_jaxpr(jax.grad(function))(3.0)


def test_paths_have_a_length_and_a_short_repr(key):
    paths = bnp.DirichletProcess(4, dist.Normal(0.0, 2.0)).sample(key, (5, 2), method=STICKS)
    assert (len(paths), len(paths[0]), bool(paths[0, 0])) == (5, 2, True)
    with pytest.raises(TypeError, match="one path has no len"):
        len(paths[0, 0])
    assert repr(paths) == (
        "RandomMeasure(shape=(5, 2), n=3, dtype=float64, "
        f"mean residual={paths.residual.mean():.2g}, base=Normal(loc=0.0, scale=2.0))"
    )
    assert repr(jax.eval_shape(lambda: paths)).startswith("RandomMeasure(shape=(5, 2), n=3")


@pytest.mark.slow
def test_the_last_quantile_is_the_top_of_the_support(key, dtype):
    prior = bnp.DirichletProcess(1.0, dist.Normal())
    assert np.isposinf(prior.sample(key, 64, method=bnp.StickBreaking(128)).quantile(1.0)).all()
    closed = prior.sample(key, 64, method=bnp.StickBreaking(128, close=True))
    np.testing.assert_array_equal(closed.quantile(1.0), closed.atoms.max(axis=1))
    beyond = (
        bnp.DirichletProcess(1.0, dist.Uniform()).condition([3.0]).sample(key, 4, method=STICKS)
    )
    np.testing.assert_array_equal(beyond.quantile(1.0), 3)


def test_a_complex_integral_keeps_both_parts(dtype):
    measure, of_base = by_hand([0.75, 0.25]), (np.exp(1j) - 1) / 1j
    expected = 0.5 * np.exp(0.75j) + 0.3 * np.exp(0.25j) + 0.2 * of_base
    for share in None, (of_base, 0.5):
        found = measure.expect(lambda x: (jnp.exp(1j * x), x), base_expectation=share)
        np.testing.assert_allclose(found, [expected, 0.55], rtol=1e-5)
    with pytest.raises(ValueError, match="masked"):
        measure.expect(lambda x: 1j * x, base_expectation=np.ma.array(0.5j, mask=True))


def test_an_empty_slot_does_not_spoil_a_gradient():
    measure = by_hand([0.0, 0.25], weights=(0.0, 0.8))
    slope = jax.grad(lambda t: measure.expect(lambda x: t * jnp.log(x), base_expectation=-t))(1.0)
    np.testing.assert_allclose(slope, 0.8 * np.log(0.25) - 0.2)


def test_a_given_share_of_the_base_is_checked():
    measure = by_hand([0.75, 0.25])
    for level in -1.0, 50.0, np.nan:
        with pytest.raises(ValueError, match=r"base_cdf must be in \[0, 1\]"):
            measure.cdf(0.5, base_cdf=level)
    assert np.isnan(jax.jit(lambda level: measure.cdf(0.5, base_cdf=level))(-1.0))
    with pytest.raises(ValueError, match="base_cdf must broadcast to shape"):
        measure.cdf([0.1, 0.5], base_cdf=np.zeros(3))
    with pytest.raises(ValueError, match="base_expectation must broadcast to shape"):
        measure.expect(lambda x: x, base_expectation=np.zeros(3))
    with pytest.raises(ValueError, match="base_expectation must be structured"):
        measure.expect(lambda x: {"mean": x}, base_expectation=0.5)
