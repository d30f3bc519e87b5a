"""Distances of paths, against SciPy, quadrature and their known means."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxbnp as bnp
from jaxbnp.measure.distance import KINDS

pytestmark = pytest.mark.usefixtures("quick_compilation", "library_broadcasting")

X = np.random.default_rng(0).normal(0.3, 1.2, 40)


def path(atoms, weights=None, residual=0.0, base=None):
    weights = np.ones(len(atoms)) if weights is None else np.asarray(weights, float)
    with np.errstate(divide="ignore"):
        logs = map(
            jax.numpy.asarray, (np.log(weights / weights.sum() * (1 - residual)), np.log(residual))
        )
        return bnp.RandomMeasure.from_weights(bnp.Weights(*logs), np.asarray(atoms, float), base)


def test_an_empirical_measure_has_the_classical_statistics(dtype):
    n, levels = len(X), stats.norm.cdf(np.sort(X))
    anderson = -n - np.mean(np.arange(1, 2 * n, 2) * np.log(levels * (1 - levels[::-1])))
    expected = (
        stats.kstest(X, "norm").statistic,
        stats.cramervonmises(X, "norm").statistic / n,
        anderson / n,
    )
    found = [path(X).distance(dist.Normal(), kind) for kind in KINDS[:3]]
    assert found[0].dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=1e-10 if dtype is np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("residual", [0, 0.4])
def test_a_residual_on_another_base_against_quadrature(residual, dtype):
    atoms, weights, other = (
        np.array([-1.0, 0.2, 0.9]),
        np.array([0.2, 0.5, 0.3]),
        stats.logistic(0.5),
    )
    own = path(atoms, weights, residual, dist.Normal())

    def gap(x):
        return (1 - residual) * weights @ (atoms <= x) + residual * stats.norm.cdf(x) - other.cdf(x)

    def integral(f):
        return integrate.quad(f, -25, 25, points=atoms, limit=200, epsabs=1e-10)[0]

    expected = [
        max(abs(gap(x)) for x in (*atoms, *atoms - 1e-12, *np.linspace(-6, 6, 2001))),
        integral(lambda x: gap(x) ** 2 * other.pdf(x)),
        integral(lambda x: gap(x) ** 2),  # The logistic density is G (1 - G).
        integral(lambda x: abs(gap(x))),
    ]
    found = [own.distance(dist.Logistic(0.5), kind) for kind in KINDS]
    np.testing.assert_allclose(found, expected, rtol=2e-4)


@given(st.lists(st.tuples(st.integers(-4, 4), st.integers(0, 5)), min_size=12, max_size=12))
def test_two_paths_with_ties_and_unused_slots(pairs):
    (x, y), (v, w) = (
        np.transpose(pairs).reshape(2, 2, 6) + np.array([0, 1])[:, None, None] * np.eye(6)[0]
    )
    points = np.arange(-4, 5)
    p, q = ((a <= points[:, None]) @ b / b.sum() for a, b in ((x, v), (y, w)))
    terms, is_inner = np.diff(q, prepend=0) * (p - q) ** 2, (q > 0) & (q < 1)
    expected = abs(p - q).max(), terms.sum(), np.sum(terms[is_inner] / (q * (1 - q))[is_inner])
    found = [path(x, v).distance(path(y, w), kind) for kind in KINDS]
    np.testing.assert_allclose(
        found, [*expected, stats.wasserstein_distance(x, y, v, w)], atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_a_discrete_distribution():
    counts, points = np.random.default_rng(0).poisson(3.5, 50), np.arange(60)
    gaps = np.mean(counts <= points[:, None], axis=1) - (q := stats.poisson.cdf(points, 3))
    terms = stats.poisson.pmf(points, 3) * gaps**2
    anderson = np.sum(terms / q / stats.poisson.sf(points, 3))
    found = [path(counts).distance(dist.Poisson(3.0), kind) for kind in KINDS]
    np.testing.assert_allclose(
        found, [abs(gaps).max(), terms.sum(), anderson, abs(gaps).sum()], 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.0, 0.9])
@pytest.mark.usefixtures("optimized")
def test_the_means_from_the_base(discount, dtype, key):
    paths = bnp.PitmanYorProcess(discount, 4.0, dist.Normal()).sample(key, 2000)
    squares = (1 - discount) / 5
    assert_mean(paths.distance(dist.Normal(), "cramer-von-mises"), squares / 6, 0.3)
    assert_mean(paths.distance(dist.Normal(), "anderson-darling"), squares, 0.3)


@pytest.mark.slow
def test_batches_broadcast_and_each_path_keeps_its_base(key):
    means = np.array([0.0, 3.0])
    prior = bnp.PitmanYorProcess(0.8, 1.0, dist.Normal(means))
    paths = prior.sample(key, 3, method=bnp.FergusonKlass(20))
    found = jax.jit(lambda own: own.distance(dist.Normal(means)))(paths)
    assert found[2, 1] == pytest.approx(paths[2, 1].distance(dist.Normal(3.0)))
    between = paths.distance(paths[0], "wasserstein")
    assert between.shape == (3, 2)
    np.testing.assert_allclose(between[0], 0, atol=1e-12)


@pytest.mark.slow
def test_what_cannot_be_resolved_is_refused(dtype):
    far = path([0.0, 0.5, 40.0])
    for other, kind in (dist.Cauchy(), "wasserstein"), (dist.Normal(), "anderson-darling"):
        with pytest.raises(ValueError, match=f"no {kind} distance"):
            far.distance(other, kind)
    assert np.isnan(jax.jit(lambda own: own.distance(dist.Normal(), "anderson-darling"))(far))
    assert far.distance(dist.Uniform(-1.0, 1.0), "anderson-darling") == np.inf
    with pytest.raises(ValueError, match="kind must be one of"):
        far.distance(dist.Normal(), "ks")
    with pytest.raises(ValueError, match="other must have scalar atoms"):
        far.distance(dist.Dirichlet(np.ones(2)))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "prior",
    [
        bnp.PitmanYorProcess(0.6, [1.0, 30.0]),
        bnp.NormalizedInverseGaussianProcess(3.0),
        bnp.FiniteProcess(6.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_posteriors_cdf_has_its_mean_and_variance(prior, dtype, key):
    prior = jax.tree.map(lambda x: np.asarray(x, dtype), prior)
    posterior, x = prior.posterior([0.1, 0.5, 0.6], [5, 1, 2]), [0.05, 0.5, 0.8]
    drawn, mean = np.asarray(posterior.sample_cdf(key, x, 100_000)), posterior.cdf_mean(x)
    assert_mean(drawn, mean, 0.15)
    assert_mean((drawn - np.asarray(mean)) ** 2, posterior.cdf_variance(x), 0.3)


def test_a_dirichlet_posteriors_moments_are_a_beta_laws(dtype):
    prior = bnp.DirichletProcess(2.0)
    for counts in [3, 1], [3e6, 1e6], [0, 0]:
        law, posterior = (
            stats.beta(0.6 + counts[0], 1.4 + counts[1]),
            prior.posterior([0.2, 0.7], counts),
        )
        found = posterior.cdf_mean(0.3), posterior.cdf_variance(0.3)
        np.testing.assert_allclose(found, law.stats(), rtol=1e-5)
