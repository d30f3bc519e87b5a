"""Rows outside a clustered site's plate, each of which indexes one item."""

from contextlib import nullcontext
from functools import partial

import enumeration as exact
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from checks import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import HMC, MCMC, NUTS, Predictive
from scipy import stats

import jaxbnp as bnp
from jaxbnp.mixture.targets.space import Space
from jaxbnp.numpyro import ClusterGibbs, clustered, items, probing
from jaxbnp.variates.stream import Stream

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRIOR = bnp.PitmanYorProcess(0.3, 1.0, dist.Normal())
# Subject 3 has no row in either table.
SUBJECT, RATER = np.array([4, 0, 0, 1, 2, 5, 0, 4, 5]), np.array([0, 1, 2, 0, 1, 2, 0, 1, 1])
SEEN_AGAIN = np.array([1, 1, 5])
X, Y = np.linspace(-1, 1, 9), np.array([0.6, -1.5, -0.4, -0.9, 0.3, 2.2, -1.0, 0.9, 1.6])
Z = np.array([-0.8, -1.2, 1.1])


def effects(name="effects", n=6, **options):
    with numpyro.plate(f"{name}' plate", n):
        return clustered(name, PRIOR, 8, **options)


def crossed():
    slope = numpyro.sample("slope", dist.Normal())
    own, of_raters = effects(), effects("raters", 3)
    with numpyro.plate("rows", len(Y)):
        numpyro.sample("y", dist.Normal(own[SUBJECT] + of_raters[RATER] + slope * X, 0.5), obs=Y)
    numpyro.sample("z", dist.Normal(own[SEEN_AGAIN], 0.5), obs=Z)


def expected(subject):
    """Given both partitions, all the data are jointly normal."""
    raters, data, x = np.array(oracles.set_partitions(3)), np.append(Y, Z), np.pad(X, (0, 3))
    of_raters = [np.exp(PRIOR.log_eppf(np.bincount(own, minlength=3))) for own in raters]
    joint = np.outer(exact.pitman_yor_eppf(0.3, 1.0), of_raters)
    slopes = np.zeros_like(joint)
    for i, j in np.ndindex(joint.shape):
        first, second = exact.PARTITIONS[i][np.append(subject, SEEN_AGAIN)], raters[j][RATER]
        covariance = np.pad(second == second[:, None], (0, 3)) + np.outer(x, x) + np.eye(12) / 4
        covariance += first == first[:, None]
        joint[i, j] *= stats.multivariate_normal(cov=covariance).pdf(data)
        slopes[i, j] = x @ np.linalg.solve(covariance, data)
    joint /= joint.sum()
    of_subjects = exact.expected_features(joint.sum(axis=1))
    return [*of_subjects, *joint.sum(axis=0) @ exact.features(raters), np.sum(joint * slopes)]


@pytest.mark.slow
def test_crossed_effects_against_enumeration(key):
    truth, wrong = expected(SUBJECT), expected(np.where(np.arange(9) == 3, 2, SUBJECT))
    inner = HMC(crossed, step_size=0.25, num_steps=3, trajectory_length=None, adapt_step_size=False)
    mcmc = MCMC(ClusterGibbs(inner), num_warmup=0, num_samples=5050, progress_bar=False)
    mcmc.run(key)
    found = mcmc.get_samples()
    assert found["effects_num_clusters"].min() > 0
    features = [exact.features(np.asarray(found[f"{x}_labels"])) for x in ("effects", "raters")]
    chain = np.column_stack([*features, found["slope"]])
    assert exact.agrees(chain, truth)
    assert not exact.agrees(chain, wrong)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.lists(st.integers(-1, 36), min_size=12, max_size=12), st.booleans())
def test_each_row_is_given_to_its_own_subject(subject, is_discrete):
    """Through a design matrix too, and for a base whose draws are mostly alike."""
    subject = np.reshape(subject, (3, 4))

    def model():
        base = dist.Bernoulli(0.05) if is_discrete else dist.Normal()
        with numpyro.plate("subjects", 37):
            own = clustered("effects", bnp.DirichletProcess(1.0, base))
        numpyro.sample("y", dist.Normal(jax.nn.one_hot(subject, 37) @ own), obs=np.ones((3, 4)))

    owners = probing.checked_findings(model)["effects"].owners()
    np.testing.assert_array_equal(owners["y"], subject)


def two_subjects():
    own = effects()
    numpyro.sample("y", dist.Normal(own[SUBJECT] + own[np.where(X == 0, 3, SUBJECT)]), obs=Y)


def moving():
    other = jnp.where(numpyro.sample("cut", dist.Normal()) < X, SUBJECT, 3)
    numpyro.sample("y", dist.Normal(effects()[other]), obs=Y)


def summed():
    numpyro.sample("y", dist.Normal(effects()[SUBJECT]).to_event(1), obs=Y)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (two_subjects, "row 4 of y .* two items"),
        (moving, r"row \d of y depends on can change as the chain runs"),
        (summed, "must not be summed"),
    ],
)
def test_a_row_with_no_one_subject_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        probing.checked_findings(model)


MISSING = np.where(X == 0, -1, SUBJECT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda: SUBJECT + 1, "by 6, but its plate has 6 items; number them from 0"),
        (lambda: jnp.asarray(SUBJECT, float).astype(int) + 1, "number them from 0"),
        (lambda: MISSING, "1 rows index effects by -1"),
        (lambda: jnp.minimum(jnp.asarray(SUBJECT + 1), 5), None),
        (lambda: jnp.asarray(SUBJECT + 1) - 1, None),
        (lambda: np.where(SUBJECT == 5, -1, SUBJECT), None),
    ],
)
def test_an_index_that_pools_two_subjects_by_accident_is_refused(index, message):
    def model():
        numpyro.sample("y", dist.Normal(effects()[index()]), obs=Y)

    with pytest.raises(ValueError, match=message) if message else nullcontext():
        assert probing.checked_findings(model)["effects"].owners()["y"].max() == 5


def test_a_missing_group_is_refused():
    with pytest.raises(ValueError, match="item 4 has the group -1"):
        effects(n=9, groups=MISSING, group_concentration=1.0)


def decaying(solve):
    times, subject = np.linspace(0, 2, 4), np.repeat(np.arange(6), 4)
    y = np.exp(-np.where(subject < 3, 0.5, 2.0) * np.tile(times, 6))
    with numpyro.plate("subjects", 6):
        rates = clustered("rates", bnp.DirichletProcess(1.0, dist.LogNormal()), 8)
    paths = solve(lambda rate: odeint(lambda x, _: -rate * x, jnp.ones_like(rate), times), rates)
    numpyro.sample("y", dist.Normal(paths.ravel(), 0.02), obs=y)


@pytest.mark.slow
def test_each_subject_may_solve_an_equation_of_its_own(key):
    mcmc = MCMC(ClusterGibbs(NUTS(decaying)), num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(key, lambda solve, rates: jax.vmap(solve)(rates))
    np.testing.assert_allclose(mcmc.get_samples()["rates"].mean(0), np.repeat([0.5, 2], 3), 0.1)
    with pytest.raises(ValueError, match="share a step size"):
        probing.checked_findings(partial(decaying, lambda solve, rates: solve(rates).T))


@pytest.mark.slow
def test_an_intercept_trades_with_the_effects(key):
    """Rows pin each sum to 0.01. Given the sums, the intercept is normal with a known mean."""
    subject, sums = np.repeat(np.arange(4), 100), np.array([1.0, 1.0, 3.0, 3.0])

    def model():
        intercept = numpyro.sample("intercept", dist.Normal())
        numpyro.sample("y", dist.Normal(intercept + effects(n=4)[subject], 0.1), obs=sums[subject])

    mcmc = MCMC(ClusterGibbs(NUTS(model)), num_warmup=300, num_samples=15_150, progress_bar=False)
    mcmc.run(key)
    found = jax.device_get(mcmc.get_samples())
    assert not any(name.startswith("_") for name in found)
    intercept, used = found["intercept"], found["effects_counts"] > 0
    precision = 1 + used.sum(axis=1)
    mean = np.sum(used * (found["effects_atoms"] + intercept[:, None]), axis=1) / precision
    z = (intercept - mean) * np.sqrt(precision)
    assert effective_sample_size(z[None]) > 1000
    assert exact.agrees(np.c_[z, z * z], [0, 1])
    assert not exact.agrees(np.c_[z, z * z], [0.3, 1])


def test_only_leaves_that_are_free_on_the_line_can_shift():
    @bnp.numpyro.joint
    def base():
        numpyro.sample("a", dist.Normal(jnp.zeros(2)).to_event(1))
        low = numpyro.sample("b", dist.Normal())
        numpyro.sample("c", dist.Uniform(low, low + 1))
        numpyro.sample("d", dist.Gamma(2.0))

    space = Space.of(bnp.DirichletProcess(1.0, base))
    assert [space.can_shift(leaf) for leaf in range(4)] == [True, False, False, False]
    assert not Space.of(bnp.DirichletProcess(1.0, dist.Poisson(3.0))).can_shift(0)


def test_a_row_that_strays_later_is_seen(key):
    def model():
        numpyro.sample("y", dist.Normal(effects()[SUBJECT]), obs=Y)

    site, before = items.run_with(model, {})[0].sites["effects"], {"effects": jnp.zeros(6)}

    def share_seen(owners):
        def one(key):
            stream = Stream.from_key(key, np.dtype(float))
            return items.has_strayed(stream, model, before, jnp.ones(6), site, {"y": owners})

        return jax.jit(jax.vmap(one))(jax.random.split(key, 400))

    assert not share_seen(SUBJECT).any()
    assert share_seen(np.where(X == 0, items.NOBODY, SUBJECT)).all()
    assert_mean(share_seen(np.where(X == 0, 3, SUBJECT)), 0.5, 0.5)


def test_new_says_whose_effects_are_drawn(key):
    atoms, labels = np.tile(np.arange(8.0), (2000, 1)), np.tile([0, 0, 0, 0, 1, 1], (2000, 1))
    samples = {"effects_atoms": atoms, "effects_labels": labels}
    samples["effects_counts"] = np.tile(np.bincount(labels[0], minlength=8), (2000, 1))

    def drawn(samples, n, new):
        return Predictive(effects, samples, parallel=True)(key, n=n, new=new)["effects"]

    whole = samples | {"effects": 1.0 * labels}
    for own, new in (whole, None), (whole, False), (samples, False):
        np.testing.assert_array_equal(drawn(own, 6, new), labels)
    assert_mean(drawn(whole, 6, True)[:, 0] == 0, 3.7 / 7, 0.2)
    for new in None, False:
        with pytest.raises(ValueError, match=r"for 6 items, and the plate has 5; .* new=True"):
            drawn(whole, 5, new)
        with pytest.raises(ValueError, match="the samples lack effects"):
            drawn({"other": atoms}, 6, new)
    for name in "effects", "other":
        with pytest.raises(ValueError, match="keep effects_atoms"):
            drawn({name: 1.0 * labels}, 6, True)
