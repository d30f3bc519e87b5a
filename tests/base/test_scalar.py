import pickle

import catalogue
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
from jaxbnp._support.tfp import tfb, tfd
from jaxbnp.base import Base

pytestmark = pytest.mark.usefixtures("quick_compilation")

HALF = "tfd.Categorical(probs=v(.5, .5))"


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("dist.NegativeBinomial(5, probs=.3)", [2], stats.nbinom.cdf([2], 5, 0.7)),
        (
            "dist.TransformedDistribution(dist.Exponential(), t.AffineTransform(1., 2.))",
            [-3, 2],
            stats.expon.cdf([-3, 2], 1, 2),
        ),
        ("tfb.Shift(f(1))(tfd.Poisson(f(3)))", [3.4, 1, 0.9], stats.poisson.cdf([2, 0, -1], 3)),
        ("tfb.Scale(f(-1))(tfd.Poisson(f(3)))", [-2, -1.5], stats.poisson.sf([1, 1], 3)),
        (
            f"tfd.Mixture({HALF}, [tfd.Poisson(f(3)), tfd.Normal(f(0), f(1))])",
            [0.9],
            (np.exp(-3) + stats.norm.cdf([0.9])) / 2,
        ),
        (f"tfd.VonMises(f({np.pi}), f(1))", [0, -4], [0.5, 0]),
    ],
)
def test_cdfs_that_a_library_gets_wrong_off_its_own_terms(text, x, expected, dtype):
    found = bnp.DirichletProcess(1, catalogue.build(text)).cdf_mean(x)
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("tfd.Categorical(probs=v(.2, .3, .5))", 1),
        ("tfd.FiniteDiscrete(v(-1., .5, 4.), probs=v(.2, .3, .5))", 0.5),
    ],
)
def test_exact_cdfs_over_finite_bases(key, text, x):
    cdf = bnp.DirichletProcess(3, catalogue.build(text)).sample_cdf(key, [x, x + 0.4], 20_000)
    np.testing.assert_array_equal(cdf[:, 0], cdf[:, 1])
    assert_mean((cdf[:, 0] - 0.5) ** 2, 0.25 / 4, 0.07)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_numpyros_wrapper_of_tfp_is_known_to_be_discrete():
    base = catalogue.build("TFPDistribution[tfd.Poisson](f(3))")
    assert bnp.DirichletProcess(1, base).condition([1.0, 1.0]).counts.tolist() == [2]
    with pytest.raises(ValueError, match="without atoms"):
        bnp.StableProcess(0.5, base).condition([1.0])


def test_a_map_that_folds_the_line_is_refused_or_nan(key):
    def process(shift):
        return bnp.DirichletProcess(1, tfb.Square()(tfd.Uniform(shift, shift + 1)))

    assert process(np.float64(0)).cdf_mean(0.25) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="not monotone"):
        process(np.float64(-0.5)).cdf_mean(0.1)
    traced = jax.vmap(lambda shift: process(shift).cdf_mean(0.25))(np.array([0, -0.5]))
    np.testing.assert_allclose(traced, [0.5, np.nan])
    closed = bnp.StickBreaking(5, close=True)
    assert np.all(process(np.float64(-0.5)).sample_cdf(key, 0.25, 9, method=closed) > 1 - 1e-9)


def test_the_cdf_has_a_gradient_inside_and_outside_the_support():
    def level(scale, x):
        base = dist.TransformedDistribution(
            dist.Exponential(), dist.transforms.AffineTransform(1, scale)
        )
        return bnp.DirichletProcess(1.0, base).cdf_mean(x)

    slopes = jax.vmap(jax.grad(level), (None, 0))(2.0, np.array([-3.0, 3.0]))
    np.testing.assert_allclose(slopes, [0, -np.exp(-1) / 2])


def test_a_process_is_a_pytree_that_jax_may_fill_with_anything():
    process = bnp.DirichletProcess(2.0, tfd.Gamma(np.float64(2), 1, validate_args=True))
    assert len(jax.tree.leaves(jax.tree.map(lambda _: object(), process))) == 3


@given(st.floats(-3, 3), st.floats(0.01, 3), st.booleans(), st.integers(0, 8))
@pytest.mark.slow
def test_a_scaled_count_holds_its_own_atoms(shift, size, falls, k):
    scale = -size if falls else size
    base = tfb.Shift(np.float64(shift))(tfb.Scale(np.float64(scale))(tfd.Poisson(np.float64(3))))
    atom = shift + scale * k
    below, above = bnp.DirichletProcess(1, base).cdf_mean([atom - 1e-9, atom + 1e-9])
    assert above - below == pytest.approx(stats.poisson.pmf(k, 3))


def test_a_stack_of_paths_pickles(key):
    def draw(centre):
        return bnp.DirichletProcess(2.0, dist.Normal(centre, 1.0)).sample(key)

    stacked = jax.vmap(draw)(jnp.arange(3.0))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stacked)).cdf(5.0), stacked.cdf(5.0))


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("dist.Binomial(10**6, v(1e-6, .3, .99))", stats.binom(10**6, [1e-6, 0.3, 0.99])),
        ("tfd.Binomial(f(1e5), probs=v(1e-5, .5))", stats.binom(10**5, [1e-5, 0.5])),
        ("dist.Poisson(v(2., 300., 1e6))", stats.poisson([2, 300, 1e6])),
        (
            "dist.GammaPoisson(v(.1, 3., 1e5), v(1e-4, 1e-5, 1.))",
            stats.nbinom([0.1, 3, 1e5], [1 / 10_001, 1 / 100_001, 0.5]),
        ),
        ("tfd.NegativeBinomial(f(1e4), probs=v(.75))", stats.nbinom(1e4, [0.25])),
        ("tfd.Gamma(v(.5, 1e5), f(2))", stats.gamma([0.5, 1e5], scale=0.5)),
        ("dist.InverseGamma(v(1e5), 2.)", stats.invgamma([1e5], scale=2)),
        ("dist.Beta(v(.3, 1e5), 2e5)", stats.beta([0.3, 1e5], 2e5)),
        ("tfd.InverseGaussian(f(1), v(100.))", stats.invgauss([0.01], scale=100)),
        ("dist.TruncatedNormal(low=v(-1., 9.))", stats.truncnorm([-1, 9], np.inf)),
        ("dist.TruncatedNormal(low=v(5.), high=6.)", stats.truncnorm([5], 6)),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("library_broadcasting")
def test_float32_cdfs_at_large_parameters_and_in_far_tails(text, law):
    points = law.ppf(np.array([[0.001], [0.2], [0.5], [0.9]])).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(Base.cdf_by_path)(Base.wrap(catalogue.build(text)), points.T)
    np.testing.assert_allclose(found.T, law.cdf(points.astype(float)), atol=1e-4)


def test_an_inverse_on_another_branch_is_not_trusted():
    def level(low):
        return bnp.DirichletProcess(1.0, tfb.Square()(tfd.Uniform(low, low + 1))).cdf_mean(2.25)

    np.testing.assert_allclose(jax.value_and_grad(level)(np.array(-2.0)), [0.5, 1])
    cubed = catalogue.build(
        "dist.TransformedDistribution(dist.Uniform(-1., 1.), t.PowerTransform(3.))"
    )
    np.testing.assert_allclose(
        bnp.DirichletProcess(1, cubed).cdf_mean([-1 / 8, 1 / 8]), [0.25, 0.75]
    )


def test_a_users_own_distribution_keeps_its_attributes(key):
    class Point(dist.Distribution):
        support = dist.constraints.real

        def __init__(self, place):
            self.place = place
            super().__init__()

        def sample(self, key, sample_shape=()):
            return jnp.full(sample_shape, self.place[0])

    for place in (1.0, 2.0):
        process = bnp.DirichletProcess(1.0, Point(np.array([place, 0])))
        assert process.sample_observations(key, 2).tolist() == [place] * 2


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("dist.StudentT(3.)", stats.t(3)),
        ("dist.Beta(1.5, .5)", stats.beta(1.5, 0.5)),
        ("tfd.Beta(f(1.5), f(.5))", stats.beta(1.5, 0.5)),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("library_broadcasting")
def test_quantiles_at_which_the_inverse_beta_function_stops_early(text, law):
    nothing, q = bnp.Weights(jnp.full(1, -jnp.inf), jnp.zeros(())), np.array([0.25, 0.5, 0.9])
    path = bnp.RandomMeasure.from_weights(nothing, jnp.full(1, 0.3), catalogue.build(text))
    np.testing.assert_allclose(path.quantile(q), law.ppf(q), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("dist.Beta(.1, .1)", 0, 1),
        ("dist.LogUniform(.1, .7)", 0.1, 0.7),
        ("tfd.TruncatedNormal(f(0.), f(1.), f(2.1), f(2.3))", 2.1, 2.3),
    ],
)
@pytest.mark.usefixtures("library_broadcasting")
def test_quantiles_stay_in_the_support(text, low, high, dtype):
    levels = jnp.array([1e-30, 1e-10, 0.99, 1 - 1e-6, 1 - 6e-8], dtype)
    found = np.asarray(Base.wrap(catalogue.build(text)).quantile(levels))
    assert np.all((found >= dtype(low)) & (found <= dtype(high)))
