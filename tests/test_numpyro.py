import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from checks import SIGMAS, assert_mean
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import integrate, stats

import jaxbnp as bnp
from benchmarks import calibration
from jaxbnp._support.tfp import tfd

pytestmark = pytest.mark.usefixtures("quick_compilation")

STICKS = bnp.StickBreaking(4)


@pytest.mark.slow
def test_nuts_with_no_data_recovers_the_prior_and_arviz_reads_it(key):
    def model():
        discount = numpyro.sample("discount", dist.Beta(2.0, 6.0))
        concentration = numpyro.sample("concentration", dist.Gamma(2.0, 2.0))
        prior = bnp.PitmanYorProcess(discount, concentration)
        drawn = bnp.numpyro.weights("w", prior, method=STICKS)
        # The residual is itself a Pitman-Yor process, whose share of Σ w² is known.
        later = drawn.residual**2 * (1 - discount) / (1 + concentration + STICKS.n * discount)
        numpyro.deterministic("squares", jnp.sum(drawn.weights**2) + later)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2500, progress_bar=False)
    mcmc.run(key)
    draws = mcmc.get_samples()
    squares = 0.75 * integrate.quad(lambda t: stats.gamma.pdf(t, 2, scale=0.5) / (1 + t), 0, 50)[0]
    for values, expected in [
        (draws["discount"], 0.25),
        (draws["concentration"], 1),
        (draws["squares"], squares),
    ]:
        bound = SIGMAS * values.std() / np.sqrt(effective_sample_size(np.asarray(values)[None]))
        assert abs(values.mean() - expected) < bound < 0.1 * expected
    assert arviz.from_numpyro(mcmc, log_likelihood=False).posterior["w"].shape == (1, 2500, 4)


@pytest.mark.slow
@pytest.mark.usefixtures("library_broadcasting")
def test_quick_simulation_based_calibration():
    for ranks in calibration.ranks(bnp.StickBreaking(3), 40, warmup=60, thinning=3).values():
        # The mean and the spread of ranks that are uniform on 0 … 19.
        centred = (np.asarray(ranks) - 9.5) / np.sqrt(399 / 12)
        assert abs(centred.mean()) < SIGMAS / np.sqrt(40)
        assert abs(np.mean(centred**2) - 1) < SIGMAS * np.sqrt(0.8 / 40)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "base",
    [None, dist.Normal(jnp.zeros(2)).to_event(1), tfd.Normal(np.float64(0), 1)],
    ids=["uniform", "NumPyro", "TFP"],
)
@pytest.mark.usefixtures("library_broadcasting")
def test_measures_under_a_plate_and_predictive(key, base):
    def model():
        with numpyro.plate("groups", 3):
            concentration = numpyro.sample("concentration", dist.Exponential())
            bnp.numpyro.measure("each", bnp.DirichletProcess(concentration, base), method=STICKS)
            bnp.numpyro.measure("shared", bnp.DirichletProcess(1.0, base), method=STICKS)

    draws = jax.jit(Predictive(model, num_samples=5))(key)
    for name in ("each", "shared"):
        assert draws[f"{name}_atoms"].shape[:3] == draws[f"{name}_weights"].shape == (5, 3, 4)
        assert np.unique(draws[f"{name}_atoms"]).size == draws[f"{name}_atoms"].size
        np.testing.assert_allclose(draws[f"{name}_weights"].sum(-1) + draws[f"{name}_residual"], 1)


@pytest.mark.slow
def test_svi_finds_a_conjugate_posterior(key):
    def model():
        weights = bnp.numpyro.weights("w", bnp.DirichletProcess(2.0), method=bnp.StickBreaking(1))
        numpyro.factor("data", 30 * weights.log_weights[0] + 10 * weights.log_residual)

    guide = autoguide.AutoNormal(model)
    fitted = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO(32)).run(
        key, 1500, progress_bar=False
    )
    draws = Predictive(model, guide=guide, params=fitted.params, num_samples=2000)(key)["w"]
    assert draws.mean() == pytest.approx(31 / 43, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [bnp.PitmanYorProcess(0.4, 1.5), bnp.NormalizedInverseGaussianProcess(2.0)],
    ids=lambda prior: type(prior).__name__,
)
def test_direct_sites_have_the_sticks_law_and_densities_to_match(key, prior):
    def model():
        bnp.numpyro.weights("w", prior, method=STICKS, direct=True)

    def log_density(sites):
        return numpyro.infer.util.log_density(model, (), {}, sites)[0]

    found = Predictive(model, num_samples=20_000, parallel=True)(key)
    # The first stick is a size-biased pick, so its mean is that of Σ w².
    assert_mean(found["w"][:, 0], oracles.expected_power_sum(prior, 2), 0.06)
    # Stein's identity holds only if each density is that of its draws.
    sites = {name: x for name, x in found.items() if name.startswith("w_sticks")}
    for name, slope in jax.jit(jax.vmap(jax.grad(log_density)))(sites).items():
        assert_mean(slope, 0)
        assert_mean(slope * (sites[name] - sites[name].mean(axis=0, keepdims=True)), -1, 0.2)


def test_direct_sites_are_for_sticks():
    with pytest.raises(ValueError, match="StickBreaking"):
        bnp.numpyro.weights(
            "w", bnp.DirichletProcess(1.0), method=bnp.FergusonKlass(3), direct=True
        )
