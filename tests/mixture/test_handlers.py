"""`clustered` inside NumPyro's handlers, and `ClusterGibbs` under the options of `MCMC`."""

import pickle
import warnings
from contextlib import nullcontext
from functools import partial

import enumeration as exact
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import SIGMAS
from enumeration import Y
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_dependencies, get_model_relations
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxbnp as bnp
from jaxbnp.mixture.state import packed
from jaxbnp.numpyro import ClusterGibbs, clustered, given_clusters

pytestmark = pytest.mark.usefixtures("quick_compilation")

WEIGHTS = np.array([2.0, 0.3, 1.0, 3.0, 0.5, 2.0])
PRIOR = bnp.DirichletProcess(2.0, dist.Normal())
WITH_GAPS = np.insert(Y, [0, 3, 6], np.nan)


def model_in(around=nullcontext, of_y=nullcontext):
    def model():
        with around(), numpyro.plate("items", np.int64(6)):
            means = clustered("means", PRIOR, np.int64(4))
            with of_y():
                numpyro.sample("y", dist.Normal(means), obs=Y)
        return means

    return model


LABELS, ATOMS = np.int32([0, 0, 1, 1, 1, 2]), np.array([-1.0, 0.0, 1.5, 9.0])
SEEN = np.array([True, True, False, False, False, True])


@pytest.mark.parametrize(
    ("model", "weights", "prefix"),
    [
        (model_in(), 1, ""),
        (model_in(lambda: handlers.scale(scale=np.ones(6))), 1, ""),
        (model_in(of_y=lambda: handlers.scale(scale=WEIGHTS)), WEIGHTS, ""),
        (model_in(lambda: handlers.mask(mask=SEEN)), SEEN, ""),
        (model_in(lambda: handlers.scope(prefix="a")), 1, "a/"),
        (model_in(lambda: handlers.block(hide=["means_atoms"])), 1, ""),
        (model_in(lambda: handlers.block(expose=["means", "y"])), 1, ""),
        (model_in(lambda: handlers.reparam(config=lambda site: None)), 1, ""),
        (model_in(lambda: handlers.infer_config(config_fn=lambda site: {})), 1, ""),
        (model_in(lambda: handlers.seed(rng_seed=0)), 1, ""),
    ],
)
def test_nuts_counts_the_partition_and_its_atoms_once(model, weights, prefix):
    chain = given_clusters.Chain(packed(LABELS, jnp.asarray(ATOMS)), np.False_, np.False_)
    held = {given_clusters.CHAINS: {f"{prefix}means": chain}}
    kernel = ClusterGibbs(NUTS(model)).inner_kernel
    found = log_density(kernel.model, (), held, {given_clusters.SPARE: 0.0})[0]
    of_partition = np.log(2**3 * 2 / special.poch(2, 6))
    of_atoms = stats.norm.logpdf([*ATOMS[:3], 0]).sum()
    of_items = np.sum(weights * stats.norm.logpdf(Y, ATOMS[LABELS]))
    assert found == pytest.approx(of_partition + of_atoms + of_items)


def bounded_by_the_effects():
    with numpyro.plate("items", 6):
        means = clustered("means", PRIOR, 4)
        numpyro.sample("x", dist.Uniform(means, means + 1))


def with_a_discrete_site():
    numpyro.sample("flag", dist.Bernoulli(0.5))
    model_in()()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (model_in(lambda: handlers.scale(scale=WEIGHTS)), "around the observed site alone"),
        (handlers.scale(model_in(), 0.5), "around the observed site alone"),
        (handlers.condition(model_in(), {"means": Y}), "use handlers.do"),
        (handlers.substitute(model_in(), {"means": Y}), "use handlers.do"),
        (handlers.condition(model_in(), {"means_labels": LABELS}), "known labels"),
        (handlers.do(model_in(), {"means_labels": LABELS}), "known labels"),
        (handlers.block(model_in(), expose=["y"]), "handlers.block hides it"),
        (bounded_by_the_effects, "support of x depends on means"),
        (with_a_discrete_site, "sum them out"),
    ],
)
@pytest.mark.usefixtures("library_broadcasting")
def test_what_cannot_be_exact_is_refused_with_a_remedy(key, model, message):
    with pytest.raises(ValueError, match=message):
        MCMC(ClusterGibbs(NUTS(model)), num_warmup=1, num_samples=1).run(key)


def test_given_effects_are_found_through_scopes_replay_and_do(key):
    model = model_in()
    scoped = handlers.scope(model, "a")
    for fixed in (
        handlers.substitute(scoped, {"a/means": Y}),
        handlers.scope(handlers.condition(model, {"means": Y}), "a"),
        handlers.replay(
            model, handlers.trace(handlers.substitute(model, {"means": Y})).get_trace()
        ),
        handlers.do(model, {"means": Y}),
    ):
        np.testing.assert_array_equal(handlers.seed(fixed, key)(), Y)


def _on(name):
    return {name: Y + len(name)}


def _traced(name):
    return {name: {"type": "sample", "is_observed": False, "value": 2 * Y, "infer": {}}}


def _reading_kwargs(site):
    is_ours = site["name"].endswith("means") and site["kwargs"]["sample_shape"] == ()
    return 3 * Y if is_ours else None


HANDLERS = [
    *(
        partial(handler, data=_on(name))
        for handler in (handlers.condition, handlers.substitute, handlers.do)
        for name in ("means", "a/means")
    ),
    *(partial(handlers.replay, trace=_traced(name)) for name in ("means", "a/means")),
    *(
        partial(handlers.scope, prefix="a", hide_types=x)
        for x in ([], ["sample"], ["deterministic"])
    ),
    *(partial(handlers.block, **{x: ["means"]}) for x in ("hide", "expose")),
    partial(handlers.block, expose_types=["sample"]),
    partial(handlers.substitute, substitute_fn=_reading_kwargs),
    partial(handlers.mask, mask=SEEN),
    partial(handlers.scale, scale=2.0),
    handlers.block,
    handlers.uncondition,
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(HANDLERS), max_size=4))
def test_any_stack_of_handlers_treats_it_as_a_plain_site(stack):
    def shown(value):
        """A draw differs between the two, and a given value does not."""
        values = [Y + 5, Y + 7, 2 * Y, 3 * Y]
        return next((i for i, x in enumerate(values) if np.array_equal(value, x)), "drawn")

    def outcome(site):
        def model():
            with numpyro.plate("items", 6):
                return site("means")

        for handler in stack:
            model = handler(model)
        with warnings.catch_warnings(action="ignore"), handlers.trace() as trace:
            value = handlers.seed(model, 0)()
        sites = {name: x for name, x in trace.items() if x["type"] == "sample"}
        facts = {
            name: (x["is_observed"], x["scale"], shown(x["value"])) for name, x in sites.items()
        }
        return shown(value), facts

    try:
        plain = outcome(lambda name: numpyro.sample(name, dist.Normal()))
    except (AssertionError, RecursionError):  # NumPyro's own `do` cannot stand twice.
        return
    assert outcome(lambda name: clustered(name, PRIOR, 4)) == plain


def graphed(new):
    theta, centre = (numpyro.sample(name, dist.Exponential()) for name in ("theta", "centre"))
    with numpyro.plate("items", 6):
        means = clustered("means", bnp.DirichletProcess(theta, dist.Normal(centre)), new=new)
        numpyro.sample("y", dist.Normal(means), obs=Y)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("new", [False, True])
def test_numpyros_graphs_show_the_site_and_what_it_depends_on(new):
    found = get_model_relations(graphed, (new,))
    assert found["sample_sample"]["means"] == ["theta", "centre"]
    assert found["sample_sample"]["y"] == found["plate_sample"]["items"][:1] == ["means"]
    parents = get_dependencies(graphed, (new,))["prior_dependencies"]
    assert set(parents["means"]) == {"means", "theta", "centre"}
    assert set(parents["y"]) == {"y", "means"}


def test_the_parts_of_an_atom_are_given_together(key):
    base = bnp.numpyro.joint(lambda: [numpyro.sample(x, dist.Normal()) for x in "ab"])

    def model():
        with numpyro.plate("items", 6):
            return clustered("own", bnp.DirichletProcess(1.0, base))

    a, b = handlers.seed(model, key)().values()
    np.testing.assert_array_equal(np.equal.outer(a, a), np.equal.outer(b, b))
    with pytest.raises(ValueError, match="not own_a alone"):
        handlers.seed(handlers.condition(model, {"own_a": Y}), key)()
    for handler in handlers.do, handlers.condition:
        with pytest.raises(ValueError, match="give values for own_a, own_b"):
            handlers.seed(handler(model, data={"own": {"a": Y, "b": Y}}), key)()


@pytest.mark.parametrize("handler", [handlers.do, handlers.condition, handlers.substitute])
def test_one_given_effect_serves_all_items_and_given_weights_are_not_passed_over(key, handler):
    np.testing.assert_array_equal(
        handlers.seed(handler(model_in(), {"means": 1.0}), key)(), np.ones(6)
    )

    def model():
        bnp.numpyro.weights("w", PRIOR, method=bnp.StickBreaking(2))

    with pytest.warns(UserWarning, match="fix its source, w_latent"):
        jax.eval_shape(handlers.seed(handler(model, {"w": np.array([0.5, 0.3])}), key))
    with warnings.catch_warnings(action="error"):
        sample = {"w": np.array([0.5, 0.3]), "w_latent": np.zeros(2)}
        jax.eval_shape(handlers.substitute(model, sample))


def everything(y):
    """Under a scope and a mask, with weights, a bound from the data and a reparameterized site."""
    seen = ~jnp.isnan(y)
    with handlers.scope(prefix="a"):
        theta = numpyro.sample("theta", dist.Uniform(0, 4 * jnp.nanstd(y)))
        numpyro.sample("below", dist.Uniform(0, theta))
        with handlers.reparam(config={"free": LocScaleReparam(0)}):
            numpyro.sample("free", dist.Normal(theta))
        with handlers.mask(mask=seen), numpyro.plate("items", np.int64(len(y))):
            means = clustered("means", bnp.DirichletProcess(theta, dist.Normal()), 12)
            with handlers.scale(scale=np.insert(WEIGHTS, [0, 3, 6], 1)):
                numpyro.sample("y", dist.StudentT(3.0, means, 0.4), obs=y)


def enumerated(weights):
    """The features of the unmasked items' partition, and two moments of the concentration."""

    def of_cluster(members):
        terms = stats.t.pdf(Y[members, None], 3, exact.GRID, 0.4) ** weights[members, None]
        return np.trapezoid(stats.norm.pdf(exact.GRID) * terms.prod(axis=0), exact.GRID)

    evidence = [np.prod([of_cluster(p == c) for c in set(p)]) for p in exact.PARTITIONS]
    nodes, chances = special.roots_sh_legendre(40)
    thetas = 4 * Y.std() * nodes
    joint = np.array([exact.pitman_yor_eppf(0, t) for t in thetas]) * evidence * chances[:, None]
    of_theta = joint.sum(axis=1) / joint.sum()
    return np.append(
        exact.expected_features(joint.sum(0)), [of_theta @ thetas, of_theta @ thetas**2]
    )


@pytest.mark.slow
def test_handlers_together_give_the_enumerated_posterior_and_resumed_runs_are_independent(key):
    options = {"num_warmup": 300, "num_samples": 20_200, "progress_bar": False}
    mcmc = MCMC(ClusterGibbs(NUTS(everything)), jit_model_args=True, **options)
    mcmc.warmup(key, WITH_GAPS, extra_fields=["num_steps", "hmc_state.potential_energy"])
    runs = []
    for seed in 1, 2:
        mcmc.run(
            jax.random.key(seed),
            WITH_GAPS,
            extra_fields=["num_steps", "hmc_state.potential_energy"],
        )
        runs.append(jax.device_get(mcmc.get_samples()))
    found = runs[0]
    labels, theta = found["a/means_labels"][:, ~np.isnan(WITH_GAPS)], found["a/theta"]
    chain = np.column_stack([exact.features(labels), theta, theta**2])
    assert exact.agrees(chain, enumerated(WEIGHTS))
    assert not exact.agrees(chain, enumerated(np.ones(6)))
    np.testing.assert_array_equal(found["a/means_num_clusters"], chain[:, 5])
    np.testing.assert_array_equal(
        found["a/means_counts"], [np.bincount(x, minlength=12) for x in labels]
    )
    own_atoms = np.take_along_axis(found["a/means_atoms"], found["a/means_labels"], 1)
    np.testing.assert_array_equal(own_atoms, found["a/means"])
    assert exact.agrees((found["a/below"] / theta)[:, None], [0.5])
    assert mcmc.get_extra_fields()["num_steps"].min() > 0
    # This site is standard normal whatever the others are, so only shared keys could tie it.
    first, second = (run["a/free_decentered"] for run in runs)
    assert (
        abs(np.mean(first * second))
        < SIGMAS * np.std((first * second).reshape(101, -1).mean(1)) / 10
    )
    assert Predictive(everything, found)(key, WITH_GAPS)["a/means"].shape == (20_200, 9)


def plain(y, scale):
    noise = numpyro.sample("noise", dist.LogNormal())
    with handlers.scale(scale=scale), numpyro.plate("items", len(y)):
        numpyro.sample("y", dist.Normal(clustered("means", PRIOR, 6), noise), obs=y)


@pytest.mark.slow
def test_a_pickled_run_resumes_and_a_scale_that_comes_later_spoils_it(key):
    options = {"thinning": 2, "jit_model_args": True, "progress_bar": False}
    mcmc = MCMC(
        ClusterGibbs(NUTS(plain, dense_mass=True)), num_warmup=10, num_samples=10, **options
    )
    mcmc.run(key, Y, scale=jnp.ones(6), init_params={"noise": 0.0}, extra_fields=["~z.means_atoms"])
    assert mcmc.get_samples()["means_num_clusters"].min() > 0
    assert "means_atoms" not in mcmc.get_samples()
    resumed = pickle.loads(pickle.dumps(mcmc))
    np.testing.assert_array_equal(resumed.get_samples()["means"], mcmc.get_samples()["means"])
    mcmc.post_warmup_state = resumed.last_state
    mcmc.run(jax.random.key(1), Y, scale=jnp.asarray(WEIGHTS), extra_fields=["~z.means_atoms"])
    assert (mcmc.get_samples()["means_num_clusters"] == -1).all()
