from functools import partial

import enumeration as exact
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from checks import assert_mean
from enumeration import NO_DISCOUNT, RIGHT, WRONG_RATIO, Y
from scipy import special

import jaxbnp as bnp
from jaxbnp.mixture.moves.atoms import ATOMS
from jaxbnp.mixture.targets import general

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("older_emitters")]


def prior_chances(prior):
    discount = float(prior.discount)
    if hasattr(prior, "rate"):
        rate = float(prior.rate)
        return exact.eppf(discount, lambda k: float(oracles.finite_v(rate, -discount, len(Y), k)))
    if hasattr(prior, "mass"):
        v = partial(oracles.generalized_gamma_v, discount, float(prior.mass), len(Y))
        return exact.eppf(discount, v)
    return exact.pitman_yor_eppf(discount, float(prior.concentration))


def agrees(labels, prior):
    expected = exact.expected_features(prior_chances(prior) * exact.evidence())
    return exact.agrees(exact.features(np.asarray(labels)), expected)


@pytest.mark.parametrize(
    ("kind", "settings", "x64"),
    [
        (bnp.DirichletProcess, [(1.5,)], True),
        (bnp.PitmanYorProcess, [(0.9, 1.0), (0.5, 0.0), (0.6, -0.4)], False),
        (bnp.NormalizedGeneralizedGammaProcess, [(0.9, 0.2), (0.4, 2.0)], True),
        (bnp.FiniteProcess, [(8.0, 0.3), (3.0, 2.0)], False),
    ],
)
def test_the_kernel_against_enumeration(key, kind, settings, x64):
    @jax.jit
    def run(prior, fault):
        gibbs, y = bnp.mixture.Gibbs(partial(exact.log_likelihood), 8), jnp.asarray(Y)

        def step(state, key):
            return gibbs.step(key, state, prior, y)[0], state.labels

        start = gibbs.init(key, prior, y, labels=jnp.zeros(6, int))
        with exact.with_fault(fault):
            return jax.lax.scan(step, start, jax.random.split(key, 20_200))[1]

    with jax.enable_x64(x64):
        for parameters in settings:
            prior = kind(*parameters, dist.Normal())
            assert agrees(run(prior, RIGHT), prior)
        assert not agrees(run(prior, WRONG_RATIO), prior)
        assert prior.discount == 0 or not agrees(run(prior, NO_DISCOUNT), prior)


def test_a_full_capacity_gives_the_posterior_within_it(key):
    prior, y = bnp.PitmanYorProcess(0.6, 8.0, dist.Normal()), jnp.asarray(Y)
    gibbs = bnp.mixture.Gibbs(exact.log_likelihood, 3)

    def step(state, key):
        return gibbs.step(key, state, prior, y)[0], state.labels

    labels = jax.lax.scan(step, gibbs.init(key, prior, y), jax.random.split(key, 20_200))[1]
    found, weights = exact.features(np.asarray(labels)), prior_chances(prior) * exact.evidence()
    weights *= exact.PARTITIONS.max(axis=1) < 3
    assert exact.agrees(found, exact.expected_features(weights))
    assert not exact.agrees(
        found, exact.expected_features(weights * 1.5 ** exact.PARTITIONS.max(1))
    )


@pytest.mark.parametrize(
    ("move", "fault", "steps", "backend"),
    [
        ("sweep", (0.7, 0.0), 202_000, "cpu"),
        ("split_and_merge", (1.0, 0.2), 20_200, "cpu"),
        ("split_and_merge", (1.0, 0.2), 20_200, "gpu"),
    ],
)
def test_a_move_of_the_partition_alone(key, move, fault, steps, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(general, "items_in_a_block", lambda _: 4)  # Two blocks, which overlap.
    prior, y = bnp.PitmanYorProcess(0.6, 1.0, dist.Normal()), jnp.asarray(Y)
    is_sweep = move == "sweep"

    @jax.jit
    def run(fault):
        gibbs = bnp.mixture.Gibbs(partial(exact.log_likelihood), 8)

        def step(state, key):
            return gibbs.step(key, state, prior, y)[0], state.labels

        start = gibbs.init(key, prior, y, labels=jnp.zeros(6, int))
        with exact.with_fault(fault, sweeps=is_sweep, splits=not is_sweep, atoms=0):
            return jax.lax.scan(step, start, jax.random.split(key, steps))[1]

    assert agrees(run(RIGHT), prior)
    assert not agrees(run(fault), prior)


@jax.enable_x64(False)
def test_a_base_whose_draws_round_to_the_edge_of_its_support(key):
    y, shape = np.array([[1, 1], [1, 1], [0, 1], [0, 1], [1, 1], [1, 0]]), 0.05
    prior = bnp.DirichletProcess(1.0, dist.Beta(jnp.full(2, shape), shape).to_event(1))
    gibbs = bnp.mixture.Gibbs(lambda p, y: dist.Bernoulli(p).log_prob(y).sum(), 8)

    def step(state, key):
        return gibbs.step(key, state, prior, y)[0], state.labels

    def evidence(own):
        ones = own.sum(axis=0)
        return np.prod(
            special.beta(shape + ones, shape + len(own) - ones) / special.beta(shape, shape)
        )

    labels = jax.lax.scan(step, gibbs.init(key, prior, y), jax.random.split(key, 10_100))[1]
    weights = [np.prod([evidence(y[p == c]) for c in set(p)]) for p in exact.PARTITIONS]
    expected = exact.expected_features(prior_chances(prior) * weights)
    found = exact.features(np.asarray(labels))[:, [0, 2, 5]]
    assert exact.agrees(found, expected[[0, 2, 5]])
    assert not exact.agrees(found, 1.05 * expected[[0, 2, 5]])


def test_the_move_of_atoms_alone(key, dtype):
    prior, y = bnp.DirichletProcess(1.0, dist.Normal()), jnp.asarray(Y)
    gibbs = bnp.mixture.Gibbs(partial(exact.log_likelihood), 8)
    labels = np.array([0, 0, 0, 1, 0, 2])

    def step(state, key):
        with exact.only({ATOMS: 1}):
            return gibbs.step(key, state, prior, y)[0], state.atoms[:3]

    start = gibbs.init(key, prior, y, labels=labels)
    atoms = np.asarray(jax.lax.scan(step, start, jax.random.split(key, 50_500))[1])
    densities = np.array([exact.atom_density(Y[labels == c]) for c in range(3)])
    moments = np.concatenate([densities @ exact.GRID**p / densities.sum(axis=1) for p in (1, 2)])
    assert exact.agrees(np.hstack([atoms, atoms**2]), moments)
    assert not exact.agrees(1.05 * np.hstack([atoms, atoms**2]), moments)


@jax.enable_x64(False)
@pytest.mark.usefixtures("library_broadcasting")
def test_splits_and_merges_keep_the_joint_law_of_many_items_with_constrained_atoms(key):
    """Clusters of hundreds are beyond enumeration, but a prior draw is a posterior draw too."""
    n, chains, capacity = 300, 600, 24
    base = dist.LogNormal(jnp.zeros(2), 0.5).to_event(1)
    prior = bnp.DirichletProcess(0.7, base)

    def likelihood(atom):
        return dist.Normal(3 * atom[..., 0], atom[..., 1])

    def summary(state):
        return jnp.array([state.num_clusters, jnp.sum((state.counts / n) ** 2)])

    @jax.jit
    def changes(fault, labels):
        gibbs = bnp.mixture.Gibbs(lambda atom, y: likelihood(atom).log_prob(y), capacity)

        def one(inputs):
            labels, keys = inputs[0], jax.random.split(inputs[1], 3)
            atoms, counts = base.sample(keys[0], (capacity,)), jnp.bincount(labels, length=capacity)
            y = likelihood(atoms[labels]).sample(keys[1])
            start = bnp.mixture.State(labels, atoms, counts, labels.max() + 1, jnp.int32(0))

            def step(state, key):
                state, info = gibbs.step(key, state, prior, y)
                return state, info.splits_and_merges

            end, accepted = jax.lax.scan(step, start, jax.random.split(keys[2], 6))
            gains = [likelihood(s.atoms[s.labels]).log_prob(y).sum() for s in (start, end)]
            return jnp.append(summary(end) - summary(start), gains[1] - gains[0]), accepted.sum()

        with exact.with_fault(fault, sweeps=0, splits=1, atoms=0):
            return jax.lax.map(one, (labels, jax.random.split(key, chains)))

    rng, labels = np.random.default_rng(0), np.zeros((chains, n), np.int32)
    for i in range(1, n):  # The Chinese restaurant.
        copied = labels[np.arange(chains), rng.integers(i, size=chains)]
        labels[:, i] = np.where(rng.random(chains) < 0.7 / (0.7 + i), labels.max(1) + 1, copied)
    found, accepted = changes(RIGHT, labels)
    assert accepted.mean() > 0.3
    assert_mean(found, 0)
    with pytest.raises(AssertionError):
        assert_mean(changes(WRONG_RATIO, labels)[0], 0)
