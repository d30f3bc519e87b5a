"""Measures on a drawn measure's atoms, and the rows of a sticky transition matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import SIGMAS, assert_law, assert_mean
from numpyro import handlers
from numpyro.infer import NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation", "library_broadcasting")

BETA = np.array([0.6, 0.25, 0.05, 0.1])


def shared_measure():
    weights = bnp.Weights(jnp.log(BETA[:3]), jnp.log(BETA[3]))
    return bnp.RandomMeasure.from_weights(weights, jnp.arange(3.0), dist.Normal())


def drawn(model, key, count=20_000):
    return jax.device_get(jax.jit(Predictive(model, num_samples=count, parallel=True))(key))


def test_each_group_has_dirichlet_weights_on_the_shared_atoms(key, dtype):
    thetas = np.array([0.5, 4.0, 3000.0])

    def model():
        with numpyro.plate("groups", 3):
            own = bnp.numpyro.measure("own", bnp.DirichletProcess(thetas, shared_measure()))
        numpyro.deterministic("cdf", own.cdf(0.5))

    found = drawn(model, key)
    cells = np.concatenate([found["own_weights"], found["own_residual"][..., None]], axis=-1)
    assert cells.dtype == dtype
    assert_mean(cells, BETA, 0.15)
    assert_mean((cells - BETA) ** 2, BETA * (1 - BETA) / (1 + thetas[:, None]), 0.3)
    assert_mean(found["cdf"], 0.6 + 0.1 * stats.norm.cdf(0.5), 0.05)
    assert_law(cells[:, 1, 1], stats.beta(1, 3).cdf, stats.beta(1.1, 3).cdf)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("shape", [1e-12, 1e6, 1e-3, 0.3, 3.9, 4.1, 50.0])
def test_the_sites_density_is_that_of_its_draws(key, dtype, shape):
    def model():
        bnp.numpyro.transitions("moves", bnp.Weights(jnp.zeros(1), jnp.array(-np.inf)), shape)

    def density(u):
        return jnp.exp(log_density(model, (), {}, {"moves_latent": u.reshape(1, 1)})[0])

    u = drawn(model, key)["moves_latent"].ravel()
    grid = np.linspace(u.min() - u.std(), u.max() + 3 * u.std(), 4000)
    cdf = integrate.cumulative_trapezoid(jax.jit(jax.vmap(density))(grid), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=2e-3)
    assert_law(
        u, lambda x: np.interp(x, grid, cdf), lambda x: np.interp(x + u.std() / 8, grid, cdf)
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("theta", [0.3, 40.0])
def test_steins_identity_holds_for_shapes_of_every_size(key, dtype, theta):
    weights = bnp.Weights(jnp.log(np.array([0.7, 0.29, 0.01, 1e-9])), jnp.array(-np.inf))

    def model():
        bnp.numpyro.transitions("moves", weights, theta, stickiness=0.1)

    u = drawn(model, key)["moves_latent"]
    slope = jax.vmap(jax.grad(lambda u: log_density(model, (), {}, {"moves_latent": u})[0]))
    slopes = jax.jit(slope)(u)
    assert_mean(slopes, 0)
    assert_mean(slopes * (u - u.mean(axis=0)), -1, 0.5)


def test_rows_are_sticky_and_leave_out_the_residual(key, dtype):
    def model():
        with numpyro.plate("sequences", 2):
            bnp.numpyro.transitions("moves", shared_measure(), 3.0, stickiness=np.array([0, 6.0]))

    rows = drawn(model, key)["moves"]
    shapes = 3 * BETA[:3] / 0.9 + np.multiply.outer([0, 6], np.eye(3))
    means = shapes / (totals := shapes.sum(axis=-1, keepdims=True))
    assert_mean(rows, means, 0.15)
    assert_mean((rows - means) ** 2, means * (1 - means) / (1 + totals), 0.4)


def nested(close):
    base = bnp.numpyro.joint(lambda: [numpyro.sample(x, dist.Normal()) for x in "ab"])
    method = bnp.StickBreaking(60, close=close)
    with numpyro.plate("regions", 2):
        top = bnp.numpyro.measure(
            "top", bnp.DirichletProcess(0.2, base), method=method, direct=True
        )
        with numpyro.plate("towns", 3):
            town = bnp.numpyro.measure("town", bnp.DirichletProcess(0.5, top))
            with numpyro.plate("schools", 4):
                own = bnp.numpyro.measure("school", bnp.DirichletProcess(2.0, town))
    numpyro.factor("data", own.mixture_log_prob(-(own.atoms["a"][..., None, :] ** 2), -1.0).sum())
    return top, own


@pytest.mark.slow
@pytest.mark.parametrize("close", [False, True])
def test_three_levels_with_weights_that_underflow_have_finite_gradients(key, dtype, close):
    with handlers.trace() as trace:
        top, own = handlers.seed(nested, key)(close)
    np.testing.assert_array_equal(own.atoms["b"], np.broadcast_to(top.atoms["b"], (4, 3, 2, 60)))
    np.testing.assert_allclose(own.weights.sum(axis=-1) + own.residual, 1, 1e-5)
    sites = {x: y["value"] for x, y in trace.items() if y["type"] == "sample" and x != "data"}
    found = jax.jit(jax.value_and_grad(lambda x: log_density(nested, (close,), {}, x)[0]))(sites)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def counted(counts=None):
    theta = numpyro.sample("theta", dist.LogNormal(0.5, 1.0))
    method = bnp.StickBreaking(4, close=True)
    shared = bnp.numpyro.measure("shared", bnp.DirichletProcess(1.0), method=method, direct=True)
    with numpyro.plate("groups", 3):
        own = bnp.numpyro.measure("own", bnp.DirichletProcess(theta, shared))
        numpyro.sample("counts", dist.MultinomialLogits(own.log_weights, 12), obs=counts)


@pytest.mark.slow
@jax.enable_x64(False)
@pytest.mark.usefixtures("optimized")
def test_simulation_based_calibration(key):
    def statistics(sites):
        return jnp.stack([sites["theta"], sites["shared_weights"][0]])

    def ranks(given):
        key, truth = given
        kernel, data = NUTS(counted, max_tree_depth=6), (truth["counts"],)

        def step(state, _):
            state = kernel.sample(state, data, {})
            return state, (statistics(kernel.postprocess_fn(data, {})(state.z)), state.diverging)

        draws, diverged = jax.lax.scan(step, kernel.init(key, 150, None, data, {}), length=340)[1]
        return jnp.sum(draws[150::10] < statistics(truth), axis=0), diverged[150:].mean()

    keys = jax.random.split(key, 201)
    found, diverged = jax.lax.map(ranks, (keys[1:], drawn(counted, keys[0], 200)))
    # The mean and the spread of ranks that are uniform on 0 … 19.
    centred = (np.asarray(found) - 9.5) / np.sqrt(399 / 12)
    assert np.all(abs(centred.mean(axis=0)) < SIGMAS / np.sqrt(200))
    assert np.all(abs(np.mean(centred**2, axis=0) - 1) < SIGMAS * np.sqrt(0.8 / 200))
    assert diverged.mean() < 0.02


@pytest.mark.slow
def test_svi_finds_a_conjugate_posterior(key):
    counts = np.array([10, 30, 20, 0])

    def model():
        own = bnp.numpyro.measure("own", bnp.DirichletProcess(5.0, shared_measure()))
        numpyro.factor("data", counts[:3] @ own.log_weights)

    guide = autoguide.AutoMultivariateNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO(32))
    params = svi.run(key, 2000, progress_bar=False).params
    draws = Predictive(model, guide=guide, params=params, num_samples=2000)(key)["own_weights"]
    np.testing.assert_allclose(draws.mean(axis=0), (counts + 5 * BETA)[:3] / 65, atol=0.015)


def test_what_has_no_meaning_on_shared_atoms_is_refused():
    shared = shared_measure()
    with pytest.raises(TypeError, match="only a DirichletProcess"):
        bnp.numpyro.measure("own", bnp.PitmanYorProcess(0.5, 1.0, shared))
    with pytest.raises(ValueError, match="takes no method"):
        bnp.numpyro.measure("own", bnp.DirichletProcess(1.0, shared), method=bnp.StickBreaking(3))
    with pytest.raises(ValueError, match="stickiness must be at least 0"):
        bnp.numpyro.transitions("moves", shared, 1.0, stickiness=-1.0)


def test_paired_rows_are_scored_under_their_own_weights(key):
    rng = np.random.default_rng(0)
    weights, parts = rng.dirichlet(np.ones(4), (2, 5)), rng.normal(size=(5, 4))
    paths = bnp.Weights(jnp.log(weights[..., :3]), jnp.log(weights[..., 3]))
    found = paths.mixture_log_prob(parts[:, :3], parts[:, 3], paired=True)
    np.testing.assert_allclose(found, special.logsumexp(parts + np.log(weights), axis=-1))
    with pytest.raises(ValueError, match="a path for each of the 4 observations"):
        paths.mixture_log_prob(parts[1:, :3], parts[1:, 3], paired=True)
