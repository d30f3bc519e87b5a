import arviz
import enumeration as exact
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import assert_mean
from enumeration import NO_DISCOUNT, RIGHT, WRONG_RATIO, Y
from numpyro.infer import HMC, MCMC, NUTS, Predictive, init_to_value
from scipy import special

import jaxbnp as bnp
from jaxbnp.numpyro import ClusterGibbs, clustered

pytestmark = pytest.mark.usefixtures("older_emitters")


def learning_model(y):
    discount = numpyro.sample("discount", dist.Beta(3.0, 3.0))
    concentration = numpyro.sample("concentration", dist.Gamma(3.0, 3.0))
    with numpyro.plate("items", 6):
        means = clustered("means", bnp.PitmanYorProcess(discount, concentration, dist.Normal()), 8)
        numpyro.sample("y", dist.StudentT(3.0, means, 0.4), obs=y)


def expected(evidence):
    """Of the partition's features, the discount and the concentration, by Gauss's rules."""
    (a, of_a), (t, of_t) = special.roots_sh_jacobi(12, 5, 3), special.roots_genlaguerre(40, 2)
    chances = np.array([[exact.pitman_yor_eppf(x, y / 3) for y in t] for x in a])
    joint = chances * evidence * np.outer(of_a, of_t)[..., None]
    joint /= joint.sum()
    of_partitions = exact.expected_features(joint.sum(axis=(0, 1)))
    return np.append(of_partitions, [joint.sum(axis=(1, 2)) @ a, joint.sum(axis=(0, 2)) @ t / 3])


@pytest.mark.slow
def test_learned_parameters_against_enumeration_and_by_gewekes_test(key):
    """Geweke's chain redraws the data after each step, so that its law is the prior."""

    @jax.jit
    def run(fault, redraws):
        inner = HMC(
            learning_model,
            step_size=0.35,
            num_steps=4,
            trajectory_length=None,
            adapt_step_size=False,
        )
        kernel, y = ClusterGibbs(inner), jnp.asarray(Y)
        start = kernel.init(key, 0, None, (y,), {})

        def step(chain, key):
            state = kernel.sample(chain[0], (chain[1],), {})
            found = kernel.postprocess_fn((y,), {})(state.z)
            fresh = dist.StudentT(3.0, found["means"], 0.4).sample(key)
            return (state, jnp.where(redraws, fresh, y)), found

        with exact.with_fault(fault):
            return jax.lax.scan(step, (start, y), jax.random.split(key, 10_100))[1]

    def agrees(found, evidence):
        labels = exact.features(np.asarray(found["means_labels"]))
        chain = np.column_stack([labels, found["discount"], found["concentration"]])
        return exact.agrees(chain, expected(evidence))

    for redraws, evidence in [(False, exact.evidence()), (True, 1)]:
        assert agrees(run(RIGHT, redraws), evidence)
        assert not agrees(run(NO_DISCOUNT, redraws), evidence)
        assert not agrees(run(WRONG_RATIO, redraws), evidence)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@jax.enable_x64(False)
def test_two_sites_in_vectorized_chains_with_numpyros_tools(key, capsys):
    def model(n, y=None, counts=None, new=False):
        with numpyro.plate("items", n):
            means = clustered("means", bnp.DirichletProcess(1.0, dist.Normal(0.0, 4.0)), 8, new=new)
            rates = clustered("rates", bnp.DirichletProcess(1.0, dist.Gamma(1.0, 0.05)), 8, new=new)
            numpyro.sample("y", dist.Normal(means, 0.3), obs=y)
            numpyro.sample("counts", dist.Poisson(rates), obs=counts)

    y, counts = jnp.repeat(jnp.array([-3.0, 3.0]), 10), jnp.tile(jnp.array([2, 50]), 10)
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(ClusterGibbs(NUTS(model)), num_warmup=100, num_samples=100, **options)
    mcmc.run(key, 20, y, counts)
    samples = mcmc.get_samples()
    np.testing.assert_allclose(samples["means"].mean(axis=0), y, atol=0.3)
    np.testing.assert_array_equal(samples["rates"].mean(axis=0) > 20, counts > 20)
    mcmc.print_summary()
    assert "rates_num_clusters" in capsys.readouterr().out
    prior = Predictive(model, num_samples=5)(key, 20)
    data = arviz.from_numpyro(mcmc, prior=prior, log_likelihood=False)
    assert set(data.prior) == set(data.posterior)
    logs = bnp.numpyro.log_likelihood(key, model, mcmc.get_samples(True), 20, y, counts)
    data["log_likelihood"] = arviz.dict_to_dataset(logs)
    assert arviz.loo(data, var_name="y", pointwise=True).pareto_k.shape == (20,)
    # A new item joins a known cluster with probability 20 / 21.
    new = Predictive(model, samples)(key, 1, new=True)["means"]
    assert_mean((new == samples["means"]).any(axis=1), 20 / 21)


@pytest.mark.slow
@jax.enable_x64(False)
@pytest.mark.parametrize("times", [1, 2])
def test_a_first_noise_that_is_far_too_wide_seldom_melts_the_groups(key, times):
    """A third or more of the chains would lose them, if they were not held at first."""
    groups = np.repeat(np.arange(4), [55 * times, 39 * times, 3, 3])
    y = np.float32(groups + np.random.default_rng(0).normal(size=len(groups)) / 20) / 10

    def model():
        noise = numpyro.sample("noise", dist.HalfNormal())
        with numpyro.plate("items", len(y)):
            means = clustered("means", bnp.DirichletProcess(1.0, dist.Normal(0.0, 10.0)))
            numpyro.sample("y", dist.Normal(means, noise), obs=y)

    options = {"num_chains": 24, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(ClusterGibbs(NUTS(model)), num_warmup=250, num_samples=10, **options)
    mcmc.run(key)
    means = np.asarray(mcmc.get_samples(group_by_chain=True)["means"])
    has_them = np.all(np.round(10 * means) == groups, axis=(1, 2))
    assert has_them.sum() >= 20


@pytest.mark.slow
@jax.enable_x64(False)
def test_close_pairs_of_clusters_are_not_merged_by_a_learned_noise(key):
    def model(y):
        noise = numpyro.sample("noise", dist.HalfNormal())
        with numpyro.plate("items", len(y)):
            means = clustered("means", bnp.DirichletProcess(1.0, dist.Normal(0.0, 3.0)))
            numpyro.sample("y", dist.Normal(means, noise), obs=y)

    def last_noise(given):
        kernel, key, data = ClusterGibbs(NUTS(model)), given[0], given[1:]
        state = kernel.init(key, 200, None, data, {})
        return jax.lax.fori_loop(0, 250, lambda _, x: kernel.sample(x, data, {}), state).z["noise"]

    rng, tables = np.random.default_rng(0), []
    for noise in (noises := rng.uniform(0.02, 0.1, 60)):
        centres = rng.choice(np.arange(-6, 7, 2), rng.integers(1, 6), replace=False)
        tables.append(rng.normal(np.resize([centres, centres + 6 * noise], 120), noise))
    found = jax.lax.map(last_noise, (jax.random.split(key, 60), np.float32(tables)))
    assert np.mean(np.exp(found) < 1.5 * noises) >= 0.95


def test_the_prior_predictive_has_the_ties_of_the_process(key, dtype):
    def model():
        with numpyro.plate("items", 3):
            clustered("means", bnp.PitmanYorProcess(0.5, 1.0, dist.Normal()))

    found = Predictive(model, num_samples=20_000, parallel=True)(key)
    assert found["means"].dtype == dtype
    assert_mean(found["means"][:, 0] == found["means"][:, 2], 0.25, 0.12)
    assert_mean(found["means_num_clusters"], 2.375, 0.03)
    own_atoms = np.take_along_axis(found["means_atoms"], found["means_labels"], 1)
    np.testing.assert_array_equal(own_atoms, found["means"])


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_chain_starts_from_the_ties_of_given_effects(key):
    def start(params, capacity=8, **options):
        def model():
            noise = numpyro.sample("noise", dist.HalfNormal())
            with numpyro.plate("items", 6):
                means = clustered("means", bnp.DirichletProcess(1.0, dist.Normal()), capacity)
                numpyro.sample("y", dist.Normal(means, noise), obs=Y)

        return ClusterGibbs(NUTS(model, **options)).init(key, 0, params, (), {}).z

    ties = np.array([2.0, -1.0, 2.0, 0.5, -1.0, 2.0])
    for z in (
        start({"means": ties}),
        start(None, init_strategy=init_to_value(values={"means": ties})),
    ):
        np.testing.assert_array_equal(z["means"], ties)
        assert z["means_num_clusters"] == 3
    with pytest.raises(ValueError, match="more than its capacity of 2"):
        start({"means": ties, "noise": 0.0}, capacity=2)


def effects():
    return clustered("means", bnp.DirichletProcess(1.0, dist.Normal()))


def no_plate():
    effects()


def subsampled():
    with numpyro.plate("items", 6, subsample_size=3):
        effects()


def used_outside():
    with numpyro.plate("items", 6):
        means = effects()
    numpyro.sample("y", dist.Normal(means.sum()), obs=0.0)


def coupled():
    with numpyro.plate("items", 6):
        numpyro.sample("y", dist.Normal(jnp.roll(effects(), 1)), obs=Y)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (no_plate, "one plate"),
        (subsampled, "cannot subsample"),
        (used_outside, "outside its plate"),
        (coupled, "of other items"),
        (lambda: learning_model(np.append(Y[1:], np.nan)), "y has NaN"),
        (lambda: numpyro.sample("x", dist.Normal()), "no clustered site"),
    ],
)
def test_a_broken_promise_is_named(key, model, message):
    with pytest.raises(ValueError, match=message):
        MCMC(ClusterGibbs(NUTS(model)), num_warmup=1, num_samples=1).run(key)


def test_plain_nuts_is_told_of_the_kernel(key):
    with pytest.raises((TypeError, ValueError), match="ClusterGibbs"):
        MCMC(NUTS(learning_model), num_warmup=1, num_samples=1).run(key, Y)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.filterwarnings("error::UserWarning")
@jax.enable_x64(False)
def test_parallel_chains_differ_and_agree(key):
    def model(y):
        prior = bnp.DirichletProcess(
            numpyro.sample("theta", dist.Gamma(2, 2)), dist.Normal(0.0, 4.0)
        )
        with numpyro.plate("items", len(y)):
            numpyro.sample("y", dist.Normal(clustered("means", prior, 8), 0.3), obs=y)

    options = {"num_chains": 2, "chain_method": "parallel", "progress_bar": False}
    mcmc, y = (
        MCMC(ClusterGibbs(NUTS(model)), num_warmup=100, num_samples=100, **options),
        np.repeat([-3.0, 3.0], 10),
    )
    mcmc.run(key, y)
    first, second = mcmc.get_samples(group_by_chain=True)["means"].mean(axis=1).tolist()
    assert first != second
    np.testing.assert_allclose([first, second], [y, y], atol=0.3)
