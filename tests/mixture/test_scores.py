"""`numpyro.log_likelihood`, against sums over every partition."""

from functools import cache

import enumeration as exact
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from checks import assert_mean
from numpyro.infer import Predictive
from scipy import special, stats

import jaxbnp as bnp
from jaxbnp.numpyro import clustered, log_likelihood

pytestmark = pytest.mark.usefixtures("quick_compilation")

DISCOUNT, THETA, NOISE, DRAWS = 0.3, 2.0, 0.6, 8000
Y, GROUP = np.array([-1.3, -1.0, 0.1, 0.9, 4.0, 1.2, -0.7]), np.array([0, 1, 0, 0, 1])
ONE_EACH, LONG = np.arange(5), np.array([0, 1, 2, 3, 4, 3, 0])


def prior():
    return bnp.PitmanYorProcess(DISCOUNT, 1.0, dist.Normal())


def model(y, subject, group=None, new=False):
    options = {} if group is None else {"groups": group, "group_concentration": THETA}
    with numpyro.plate("items", int(subject.max()) + 1):
        means = clustered("means", prior(), 5, new=new, **options)
        if len(y) == len(means):
            return numpyro.sample("y", dist.Normal(means, NOISE), obs=y)
    return numpyro.sample("y", dist.Normal(means[subject], NOISE), obs=y)


@cache
def v(n, k):
    return np.prod(1 + DISCOUNT * np.arange(1, k)) / special.poch(2, n - 1)


def joint(y, subject, group):
    """The partitions of the subjects that have rows, and each one's density with the data."""
    kept, subject = np.unique(subject, return_inverse=True)
    partitions = np.array(oracles.set_partitions(len(kept)))
    # Groups of one item each are no groups.
    group = np.arange(len(kept)) if group is None else group[kept]
    chances = exact.grouped_eppf(group, THETA, DISCOUNT, v, partitions)
    ties = (np.equal.outer(own[subject], own[subject]) for own in partitions)
    normals = (stats.multivariate_normal(cov=own + NOISE**2 * np.eye(len(y))) for own in ties)
    return partitions, chances * [normal.pdf(y) for normal in normals]


def posterior(y, subject, group):
    """Independent draws. The tables are drawn from the prior, among draws with the same labels."""
    rng, (partitions, weights) = np.random.default_rng(0), joint(y, subject, group)
    labels = rng.choice(partitions, DRAWS, p=weights / weights.sum())
    is_in = labels[:, subject, None] == np.arange(5)
    precision = 1 + is_in.sum(axis=1) / NOISE**2
    atoms = rng.normal(y @ is_in / NOISE**2 / precision, precision**-0.5)
    counts = np.sum(labels[..., None] == np.arange(5), axis=1)
    samples = {"means_labels": labels, "means_atoms": atoms, "means_counts": counts}
    if group is None:
        return samples
    drawn = Predictive(model, num_samples=400_000, parallel=True)(
        jax.random.key(1), y, subject, group
    )
    codes, tables = np.asarray(drawn["means_labels"]) @ 5 ** np.arange(5), np.zeros_like(counts)
    for own in partitions:
        rows, pool = (labels == own).all(axis=1), codes == own @ 5 ** np.arange(5)
        tables[rows] = rng.choice(np.asarray(drawn["means_tables"])[pool], rows.sum())
    return samples | {"means_tables": tables, "means_groups": np.tile(group, (DRAWS, 1))}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("subject", "group"), [(ONE_EACH, None), (LONG, None), (LONG, GROUP)])
@pytest.mark.usefixtures("optimized")
def test_leaving_an_item_out_by_its_weights_gives_the_enumerated_density(
    key, dtype, subject, group
):
    y = Y[: len(subject)]
    samples, whole = posterior(y, subject, group), joint(y, subject, group)[1].sum()
    others = [joint(y[subject != i], subject[subject != i], group)[1].sum() for i in range(5)]
    logs = log_likelihood(key, model, samples, y, subject, group)["y"]
    assert (logs.shape, logs.dtype) == ((DRAWS, 5), dtype)
    assert_mean(np.exp(-logs) * whole / np.array(others)[None], 1, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("group", [None, GROUP])
def test_held_out_items_have_the_enumerated_density(key, group):
    samples, whole = posterior(Y, LONG, group), joint(Y, LONG, group)[1].sum()
    y, subject, groups = np.array([0.8, -3.5, 1.1]), np.array([0, 1, 0]), np.array([0, 7])
    logs = log_likelihood(key, model, samples, y, subject, None if group is None else groups, True)
    for i in range(2):
        with_it = np.append(Y, y[subject == i]), np.append(LONG, [5] * np.sum(subject == i))
        total = joint(*with_it, None if group is None else np.append(group, groups[i]))[1].sum()
        assert_mean(np.exp(logs["y"][:, i]) * whole / total, 1, 0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("library_broadcasting")
@pytest.mark.parametrize("size", [1, 6])
def test_a_narrow_likelihood_far_out_in_the_base_is_integrated(key, dtype, size):
    def alone(y):
        base = dist.Normal(jnp.zeros(size)).to_event(1)
        with numpyro.plate("items", 1):
            means = clustered("means", bnp.DirichletProcess(1.0, base), 2)
            numpyro.sample("y", dist.Normal(means, 0.01).to_event(1), obs=y)

    y = np.full((1, size), 4.0)
    samples = {"means": np.tile(y, (200, 1, 1)), "means_labels": np.zeros((200, 1), int)}
    logs = log_likelihood(key, alone, samples, y)["y"]
    assert abs(logs.mean() - stats.norm.logpdf(y, 0, np.hypot(1, 0.01)).sum()) < 0.1


def test_a_discrete_base_is_summed_over(key):
    def flips(y, new):
        with numpyro.plate("items", len(y)):
            coins = clustered("coins", bnp.DirichletProcess(3.0, dist.Bernoulli(0.25)), 2, new=new)
            numpyro.sample("y", dist.Bernoulli(0.1 + 0.8 * coins), obs=y)

    samples = {"coins_atoms": np.ones((500, 2), int), "coins_counts": np.tile([1, 0], (500, 1))}
    logs = log_likelihood(key, flips, samples, np.array([1, 0]), new=True)["y"]
    assert_mean(np.exp(logs), [0.45, 0.55], 0.01)


def effects(name, n, plate=None):
    with numpyro.plate(plate or f"{name}' plate", n):
        return clustered(name, prior(), 5)


def crossed():
    own, raters = effects("own", 6), effects("raters", 2)
    fitted = jnp.append(own[LONG[:-1]] + raters[LONG[:-1] % 2], 0.0)
    numpyro.sample("y", dist.Normal(fitted), obs=Y)
    numpyro.sample("z", dist.Normal(own[:1]), obs=Y[:1])
    numpyro.sample("other", dist.Normal(), obs=Y[:3])


@pytest.mark.slow
def test_every_row_counts_once_in_each_score(key):
    logs = log_likelihood(key, crossed, Predictive(crossed, num_samples=3)(key))
    shapes = {name: x.shape for name, x in logs.items()}
    assert shapes == {"y+z_by_own": (3, 7), "y_by_raters": (3, 3), "other": (3, 3)}
    np.testing.assert_array_equal(logs["y+z_by_own"][:, 5], 0)
    np.testing.assert_allclose(logs["y_by_raters"][:, 2], stats.norm.logpdf(Y[-1]))


def two_in_a_plate():
    with numpyro.plate("items", 7):
        total = clustered("first", prior(), 5) + clustered("second", prior(), 5)
        numpyro.sample("y", dist.Normal(total), obs=Y)


def with_a_latent_child():
    with numpyro.plate("items", 7):
        own = numpyro.sample("own", dist.Normal(clustered("means", prior(), 5)))
        numpyro.sample("y", dist.Normal(own), obs=Y)


FIVE = {"means_labels": np.zeros((2, 5), int), "means_atoms": np.zeros((2, 5))}


@pytest.mark.slow
@pytest.mark.usefixtures("library_broadcasting")
@pytest.mark.parametrize(
    ("own", "samples", "message"),
    [
        (two_in_a_plate, {}, "make them one site"),
        (with_a_latent_child, FIVE, "latent site own depends on means"),
        (lambda: model(Y, np.arange(7)), FIVE, "for 5 items, and the plate has 7; .* new=True"),
        (lambda: model(Y, LONG), {"means": np.zeros((2, 5))}, "keep means_atoms"),
        (lambda: model(Y, LONG), FIVE | {"means_num_clusters": np.array([1, -1])}, "failed"),
        (lambda: model(Y + numpyro.sample("x", dist.Normal()), LONG), FIVE, "lack x"),
    ],
)
def test_what_cannot_be_scored_is_named(key, own, samples, message):
    with pytest.raises(ValueError, match=message):
        log_likelihood(key, own, samples)
