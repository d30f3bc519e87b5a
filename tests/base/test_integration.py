import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_law
from scipy import special, stats

import jaxbnp as bnp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]


def identity(x):
    return x


def mostly_residual(base, residual=1.0):
    weights = bnp.Weights(jnp.log(jnp.array([1 - residual])), jnp.log(residual))
    return bnp.RandomMeasure.from_weights(weights, jnp.full(1, 0.5), base)


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("dist.Pareto(1., 1.1)", [(identity, 11), (jnp.log, 1 / 1.1)]),
        (
            "dist.LogNormal(0., 2.)",
            [(jnp.square, np.exp(8)), (lambda x: x > 2, special.ndtr(-np.log(2) / 2))],
        ),
        ("dist.Uniform(0., 1.)", [(lambda x: x**-0.9, 10), (jnp.log, -1)]),
        ("dist.Poisson(1e6)", [(identity, 1e6)]),
        ("dist.Beta(.1, .1)", [(lambda x: x <= 1, 1), (lambda x: jnp.sqrt(1 - x) ** 2, 0.5)]),
        ("dist.Gamma(.001, .001)", [(identity, 1)]),
        ("tfd.Gamma(f(.001), f(.001))", [(identity, 1)]),
        ("tfd.Zipf(f(2.5))", [(identity, special.zeta(1.5) / special.zeta(2.5))]),
        (
            "dist.MixtureSameFamily(PAIR, dist.Normal(v(0., 50.), v(1., .001)))",
            [(jnp.square, 0.3 + 0.7 * 2500), (lambda x: jnp.sinc(x) * x * np.pi, 0)],
        ),
    ],
)
@pytest.mark.usefixtures("library_broadcasting")
def test_heavy_tails_poles_and_steps_are_right_to_a_ten_thousandth(text, cases, dtype):
    path = mostly_residual(catalogue.build(text))
    for f, expected in cases:
        assert path.expect(f) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "f"),
    [
        ("dist.HalfCauchy(1.)", identity),
        ("dist.Cauchy(0., 1.)", identity),
        ("dist.Cauchy(0., 1.)", lambda x: 1 / (x * x + 1) / x),
        ("dist.Uniform(0., 1.)", lambda x: 1 / x),
        ("dist.Uniform(0., 1.)", lambda x: abs(x - 0.3) ** -0.5),
        ("dist.Beta(1., .5)", lambda x: (1 - x) ** -0.5),
        ("dist.Gamma(.001, 1.)", jnp.log),
        ("dist.Gamma(.001, 1.)", lambda x: x**0.001),
        ("dist.Gamma(.001, 1.)", lambda x: x > 0),
        ("tfd.Beta(f(.001), f(1.))", lambda x: x**0.001),
        ("dist.Beta(1., .01)", lambda x: (1 - x) ** 0.01),
    ],
)
@pytest.mark.usefixtures("library_broadcasting")
def test_an_integral_that_does_not_exist_or_is_unresolved_is_an_error(text, f, dtype):
    path = mostly_residual(catalogue.build(text), 0.3)
    with pytest.raises(ValueError, match="does not exist or is not resolved"):
        path.expect(f)


def test_a_cauchy_base_is_refused_only_where_the_residual_matters(key):
    """The mean of a Dirichlet path over a Cauchy base is itself Cauchy."""
    paths = bnp.DirichletProcess(np.array([5.0, 1000]), dist.Cauchy(0.0, 1.0)).sample(
        key, 20_000, method=bnp.StickBreaking(200)
    )
    means = jax.jit(lambda paths: paths.expect(identity))(paths)
    assert_law(means[:, 0], stats.cauchy.cdf, stats.cauchy(scale=1.2).cdf)
    assert np.isnan(means[:, 1]).mean() > 0.99
    np.testing.assert_allclose(paths[:, 0].expect(identity), means[:, 0], rtol=1e-9)


def test_the_gradient_in_the_base_and_in_f(dtype):
    def mean(scale, rate):
        return mostly_residual(dist.Normal(0.0, scale)).expect(lambda x: jnp.exp(rate * x))

    slopes = jax.jit(jax.grad(mean, (0, 1)))(0.5, 6.0)
    np.testing.assert_allclose(slopes, np.exp(4.5) * np.array([18, 1.5]), rtol=1e-4)
