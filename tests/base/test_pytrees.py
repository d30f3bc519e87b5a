"""A Normal-Gamma base, written in each of the three ways."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import SIGMAS, assert_law, assert_mean
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

STICKS = bnp.StickBreaking(3)


def by_function(key, shape):
    keys = jax.random.split(key)
    precision = jax.random.gamma(keys[0], 4.0, shape) / 2
    return {"precision": precision, "mean": jax.random.normal(keys[1], shape) * precision**-0.5}


def model():
    precision = numpyro.sample("precision", dist.Gamma(4.0, 2.0))
    numpyro.sample("mean", dist.Normal(0.0, precision**-0.5))


def by_tfp():
    parts = {"mean": lambda precision: tfd.Normal(0 * precision, precision**-0.5)}
    return tfd.JointDistributionNamed(parts | {"precision": tfd.Gamma(jnp.asarray(4.0), 2)})


WITH_A_DENSITY = {"NumPyro": lambda: bnp.numpyro.joint(model), "TFP": by_tfp}
BASES = WITH_A_DENSITY | {"function": lambda: by_function}


@pytest.mark.parametrize("kind", BASES)
def test_drawing_integrating_and_conditioning(key, kind):
    prior = bnp.DirichletProcess(1.0, BASES[kind]())
    paths = prior.sample(key, 4000, method=bnp.StickBreaking(20))
    assert_law(paths.atoms["mean"].ravel(), *(stats.t(8, scale=s * 0.5**0.5).cdf for s in (1, 1.1)))
    found = paths.expect(lambda a: {"chi2": a["mean"] ** 2 * a["precision"], "p": a["precision"]})
    assert_mean(np.c_[found["chi2"], found["p"]], [1, 2], 0.15)
    assert paths[0].sample(key, 7)["mean"].shape == (7,)

    posterior = prior.condition({"mean": [0.0, 1, 0, 0], "precision": [9.0, 9, 9, 5]})
    assert posterior.values["precision"].tolist() == [5, 9, 9]
    assert posterior.counts.tolist() == [1, 2, 1]
    drawn = posterior.sample(key, 4000, method=STICKS)
    assert_mean(drawn.expect(lambda a: a["precision"], base_expectation=2), 34 / 5, 0.03)


def test_conditioning_under_jit_and_bad_data():
    prior = bnp.StableProcess(0.5, by_function)
    data = {"mean": np.array([0.0, 1, 0, 0]), "precision": np.array([9.0, 9, 9, 5])}
    assert jax.jit(lambda data: prior.condition(data).counts)(data).tolist() == [1, 2, 1, 0]
    with pytest.raises(TypeError, match="structure of an atom"):
        prior.condition({"mean": [0.0]})
    with pytest.raises(ValueError, match=r"one length, got observations\['mean'\] 2"):
        prior.condition({"mean": [0.0, 1.0], "precision": [1.0]})
    with pytest.raises(ValueError, match="use expect with an indicator"):
        prior.sample_cdf(jax.random.key(0), 0.5)


def test_draws_stand_in_for_quadrature_only_under_a_small_residual():
    def path(residual):
        weights = bnp.Weights(jnp.log(jnp.array([1 - residual])), jnp.log(residual))
        atoms = {"mean": [0.0], "precision": [1.0]}
        return bnp.RandomMeasure.from_weights(weights, atoms, by_function)

    assert path(0.008).expect(lambda a: a["precision"]) == pytest.approx(1.008, abs=1e-4)
    with pytest.raises(ValueError, match="pass base_expectation"):
        path(0.5).expect(lambda a: a["precision"])


@pytest.mark.parametrize("kind", WITH_A_DENSITY)
def test_the_sites_of_a_measure_have_the_joint_density(key, kind):
    def outer():
        with numpyro.plate("groups", 2):
            bnp.numpyro.measure(
                "g", bnp.DirichletProcess(1.0, WITH_A_DENSITY[kind]()), method=STICKS
            )

    draws = jax.jit(Predictive(outer, num_samples=3000))(key)
    mean, precision = draws["g_atoms_mean"], draws["g_atoms_precision"]
    assert_law(np.ravel(mean * precision**0.5), stats.norm.cdf, stats.norm(scale=1.2).cdf)
    point = {name: draws[name][0] for name in ("g_latent", "g_atoms_mean", "g_atoms_precision")}
    expected = (
        stats.norm.logpdf(point["g_latent"]).sum()
        + stats.gamma.logpdf(precision[0], 4, scale=0.5).sum()
        + stats.norm.logpdf(mean[0], 0, precision[0] ** -0.5).sum()
    )
    assert jax.jit(lambda p: log_density(outer, (), {}, p)[0])(point) == pytest.approx(expected)


@pytest.mark.slow
def test_nuts_recovers_supports_that_differ_by_group_and_by_atom(key):
    def nested(top):
        width = numpyro.sample("width", dist.Uniform(0.0, top))
        numpyro.sample("place", dist.Uniform(0.0, width))
        numpyro.sample("shares", dist.Dirichlet(jnp.array([1.0, 3.0])))

    def outer():
        top = numpyro.sample("top", dist.Uniform(1.0, 3.0))
        prior = bnp.DirichletProcess(1.0, bnp.numpyro.joint(lambda: nested(top)))
        bnp.numpyro.measure("joint", prior, method=bnp.StickBreaking(1))
        with numpyro.plate("groups", 2):
            low = numpyro.sample("low", dist.Normal(jnp.array([10.0, 20.0]), 0.1))
            prior = bnp.DirichletProcess(1.0, dist.Uniform(low, low + 1))
            bnp.numpyro.measure("batch", prior, method=STICKS)

    mcmc = MCMC(NUTS(outer), num_warmup=200, num_samples=3000, progress_bar=False)
    mcmc.run(key)
    draws = mcmc.get_samples()
    for values, expected in [
        (draws["top"], 2),
        (draws["joint_atoms_place"][:, 0], 0.5),
        (draws["joint_atoms_shares"][:, 0, 1], 0.75),
        (draws["batch_atoms"][:, 1, 2] - 20, 0.5),
    ]:
        bound = SIGMAS * values.std() / np.sqrt(effective_sample_size(np.asarray(values)[None]))
        assert abs(values.mean() - expected) < bound < 0.12 * expected


def test_a_gradient_through_a_closures_discrete_site_is_refused(key):
    def mean(rate):
        base = bnp.numpyro.joint(lambda: numpyro.sample("k", dist.Poisson(rate)))
        path = bnp.DirichletProcess(1.0, base).sample(key, method=bnp.StickBreaking(3, True))
        return path.expect(lambda atom: atom["k"])

    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.make_jaxpr(jax.grad(mean))(3.0)


def test_a_named_joint_base_with_no_function_in_it(key):
    base = tfd.JointDistributionNamed({"a": tfd.Normal(0.0, 1.0), "b": tfd.Normal(50.0, 1.0)})
    atoms = bnp.DirichletProcess(2.0, base).sample(key, method=bnp.StickBreaking(9)).atoms
    assert atoms["a"].max() < 25 < atoms["b"].min()


@pytest.mark.parametrize(
    "kind",
    [
        "function",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("NumPyro", "TFP", "subclass")),
    ],
)
def test_a_new_process_sees_what_its_function_reads_now(key, kind):
    read = {"number": 0.0, "array": np.zeros(2)}

    def mean():
        return read["number"] + jnp.sum(read["array"])

    class Shifted(dist.Normal):
        def sample(self, key, sample_shape=()):
            return mean() + super().sample(key, sample_shape)

    base = {
        "subclass": dist.TransformedDistribution(
            Shifted(), dist.transforms.AffineTransform(1.0, 1.0)
        ),
        "function": lambda key, shape: mean() + jax.random.normal(key, shape),
        "NumPyro": bnp.numpyro.joint(lambda: numpyro.sample("x", dist.Normal(mean()))),
        "TFP": tfd.JointDistributionSequential([lambda: tfd.Normal(mean(), 1.0)]),
    }[kind]

    def atoms():
        drawn = bnp.StableProcess(0.5, base).sample(key, method=bnp.StableSeries(2))
        return jax.tree.leaves(drawn.atoms)[0]

    first = atoms()
    read["number"] = 100.0
    np.testing.assert_allclose(atoms(), first + 100)
    read["array"][0] = 7
    np.testing.assert_allclose(atoms(), first + 107)
    assert len({jax.tree.structure(bnp.StableProcess(0.5, base)) for _ in range(2)}) == 1


def test_a_process_that_is_older_than_what_its_function_reads_warns(key):
    read = {"mean": 0.0}

    def base(key, shape):
        return read["mean"] + jax.random.normal(key, shape)

    with jax.enable_x64(False):  # Another precision is no change of value.
        prior = bnp.StableProcess(0.5, base)

    def trace(atoms):
        jax.eval_shape(lambda: prior.sample(key, method=bnp.StableSeries(atoms)))

    with warnings.catch_warnings(action="error"):
        trace(2)
    read["mean"] = 1.0
    with pytest.raises(ValueError, match="make a new process"):
        trace(3)
    read["mean"] = 0.0
    trace(3)
