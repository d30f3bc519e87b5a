import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from enumeration import only
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd
from jaxbnp.mixture.moves.atoms import ATOMS
from jaxbnp.mixture.targets.space import Space

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("older_emitters")]


def within_reach(atom, y, reach):
    """Uniform noise: -inf in places, and flat elsewhere. A NaN datum gives NaN."""
    return jnp.where(jnp.abs(y - atom) >= reach, -jnp.inf, 0 * y - jnp.log(2 * reach))


GIBBS = bnp.mixture.Gibbs(within_reach, capacity=4)
Y = np.array([-2.0, -1.9, -1.8, 1.0, 1.1, 1.2, 1.3])


def prior_with(concentration=1.0):
    return bnp.DirichletProcess(concentration, dist.Normal(0.0, 2.0))


def run(key, prior, y, reach, steps):
    state, found = GIBBS.init(key, prior, y, reach), []
    for own in jax.random.split(key, steps):
        state, info = GIBBS.step(own, state, prior, y, reach)
        found.append((state, info))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


@given(st.integers(0, 2**31 - 1), st.floats(1e-3, 1e3), st.floats(0.3, 5))
def test_a_state_stays_whole_and_possible_at_any_capacity(seed, concentration, reach):
    states, info = run(jax.random.key(seed), prior_with(concentration), Y, reach, 60)
    counts = [np.bincount(labels, minlength=4) for labels in states.labels]
    np.testing.assert_array_equal(states.counts, counts)
    np.testing.assert_array_equal(states.counts > 0, np.arange(4) < states.num_clusters[:, None])
    assert info.capacity_reached[states.num_clusters == 4].all()
    possible = np.isfinite(info.log_likelihood)
    assert np.all(possible[1:] >= possible[:-1])
    distances = np.abs(np.take_along_axis(states.atoms, states.labels, 1) - Y)
    assert np.all(distances[possible] < reach)


def test_an_impossible_start_is_left_and_the_capacity_is_reported(key):
    _, info = run(key, prior_with(100.0), Y, 0.5, 100)
    assert info.log_likelihood[-1] == 0
    assert info.capacity_reached[-1]
    assert not run(key, prior_with(1e-4), Y, 0.5, 300)[1].capacity_reached[-1]


def test_new_values_compile_nothing(key, compilations):
    run(key, prior_with(), Y, 0.5, 2)
    compilations.clear()
    run(key, bnp.DirichletProcess(3.0, dist.Normal(1.0, 1.0)), Y + 1, 0.7, 2)
    assert not compilations


@pytest.mark.usefixtures("library_broadcasting")
def test_a_step_sees_what_its_likelihood_reads_now(key):
    read = {"offset": 0.0}
    gibbs = bnp.mixture.Gibbs(lambda atom, y: read["offset"] - (y - atom) ** 2, capacity=2)
    prior, y = bnp.DirichletProcess(1.0, dist.Categorical(np.ones(2) / 2)), np.array([0.0, 1.0])
    start = gibbs.init(key, prior, y)
    for read["offset"] in (0.0, 10.0):
        state, info = gibbs.step(key, start, prior, y)
        expected = np.sum(read["offset"] - (y - state.atoms[state.labels]) ** 2)
        np.testing.assert_allclose(info.log_likelihood, expected)


def test_a_nan_likelihood_raises(key):
    state = GIBBS.init(key, prior_with(), Y, 0.5)
    with pytest.raises(FloatingPointError, match="NaN"):
        GIBBS.step(key, state, prior_with(), np.append(Y[:-1], np.nan), 0.5)


def test_under_vmap_a_nan_stops_its_own_chain_alone(key):
    state, data = GIBBS.init(key, prior_with(), Y, 0.5), np.stack([Y, np.append(Y[:-1], np.nan)])
    states, info = jax.vmap(lambda y: GIBBS.step(key, state, prior_with(), y, 0.5))(data)
    np.testing.assert_array_equal(info.nan_likelihood, [False, True])
    np.testing.assert_array_equal(states.atoms[1], state.atoms)
    alone, _ = GIBBS.step(key, state, prior_with(), Y, 0.5)
    np.testing.assert_array_equal(states.labels[0], alone.labels)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: bnp.mixture.Gibbs(within_reach, 0), "capacity"),
        (lambda key: bnp.mixture.Gibbs(None), "must be a function"),
        (lambda key: GIBBS.init(key, dist.Normal(), Y, 1.0), "must be a process"),
        (lambda key: GIBBS.init(key, prior_with(np.ones(2)), Y, 1.0), "one process"),
        (lambda key: GIBBS.init(key, prior_with(), (Y, Y[1:]), 1.0), "same items"),
        (lambda key: GIBBS.init(key, prior_with(), Y[:0], 1.0), "at least 1"),
        (lambda key: GIBBS.init(key, prior_with(), np.ones((7, 2)), 1.0), "scalar"),
        (lambda key: GIBBS.init(key, prior_with(), Y, 1.0, labels=np.arange(7)), "from 0 to 3"),
        (lambda key: GIBBS.step(key, None, prior_with(), Y, 1.0), "from `init`"),
    ],
)
def test_bad_input_is_named(key, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)


@jax.enable_x64(False)
@pytest.mark.parametrize("n", [100, pytest.param(5000, marks=pytest.mark.slow)])
def test_scalar_atoms_start_with_every_group_even_under_a_vague_base(key, n):
    """A draw of this base would hardly ever land near a missed group."""
    groups = np.repeat(np.arange(16), [n - 45, *[3] * 15])
    y = jnp.asarray(10 * groups + np.random.default_rng(0).normal(size=n) / 2)
    gibbs = bnp.mixture.Gibbs(lambda mean, y: -2 * (y - mean) ** 2)
    state = gibbs.init(key, bnp.DirichletProcess(1.0, dist.Normal(0.0, 1e6)), y)
    assert np.abs(state.atoms[state.labels] - 10 * groups).max() < 3


@jax.enable_x64(False)
@pytest.mark.usefixtures("library_broadcasting")
def test_a_first_state_parts_close_pairs_of_vectors_unless_single_items_overfit(key):
    prior = bnp.DirichletProcess(1.0, dist.Normal(jnp.zeros(2), 3.0).to_event(1))
    gibbs = bnp.mixture.Gibbs(lambda atom, y: -jnp.sum((y - atom) ** 2) / 2)
    rng, truth = np.random.default_rng(0), np.arange(120) % 12
    centres = 3 * rng.normal(size=(6, 2))
    y = rng.normal(np.r_[centres, centres + 0.3][truth], 0.03)
    assert len(set(zip(gibbs.init(key, prior, y).labels.tolist(), truth, strict=True))) == 12
    for rows, clusters in (20, 20), (120, 12):
        far_apart = 10.0 * np.transpose(np.divmod(np.arange(120) % rows, 11))
        assert gibbs.init(key, prior, far_apart).num_clusters == clusters


@jax.enable_x64(False)
def test_five_large_groups_are_found_from_one_cluster_and_from_forty(key):
    def atom():
        numpyro.sample("mean", dist.Normal(jnp.zeros(2), 10.0).to_event(1))
        numpyro.sample("scale", dist.LogNormal())

    rng, prior = np.random.default_rng(0), bnp.DirichletProcess(1.0, bnp.numpyro.joint(atom))
    groups = rng.integers(5, size=4000)
    centres = np.array([[0, 0], [12, 0], [0, 12], [-12, 0], [0, -12]])
    y = jnp.asarray(centres[groups] + rng.normal(size=(4000, 2)))
    gibbs = bnp.mixture.Gibbs(lambda a, y: dist.Normal(a["mean"], a["scale"]).log_prob(y).sum())
    for clusters in (1, 40):
        state = gibbs.init(key, prior, y, labels=rng.integers(clusters, size=4000))
        for own in jax.random.split(key, 300):
            state, _ = gibbs.step(own, state, prior, y)
        table = np.array([np.bincount(state.labels[groups == g], minlength=64) for g in range(5)])
        assert len(set(table.argmax(axis=1))) == 5
        assert table.max(axis=1).sum() > 3800


@jax.enable_x64(False)
@pytest.mark.usefixtures("library_broadcasting")
def test_atoms_of_twenty_coordinates_mix_in_tiny_and_huge_clusters(key):

    sizes, rng = np.array([100_000, 1]), np.random.default_rng(0)
    labels, y = np.repeat([0, 1], sizes), rng.normal(0.5, 1, (sizes.sum(), 20)).astype(np.float32)
    prior = bnp.DirichletProcess(1.0, dist.Normal(jnp.zeros(20)).to_event(1))
    gibbs = bnp.mixture.Gibbs(lambda atom, y: -jnp.sum((y - atom) ** 2) / 2, capacity=2)

    @jax.jit
    def chain(state, y):
        def step(state, key):
            with only({ATOMS: 1}):
                return gibbs.step(key, state, prior, y)[0], state.atoms

        return jax.lax.scan(step, state, jax.random.split(key, 30))[1]

    atoms = np.asarray(chain(gibbs.init(key, prior, y, labels=labels), y))[5:]
    means = np.array([y[labels == c].sum(axis=0, dtype=float) / (1 + sizes[c]) for c in (0, 1)])
    scores = (atoms - means) * np.sqrt(1 + sizes)[:, None]
    # A stuck chain has no spread over time, and a wrong one is off centre.
    np.testing.assert_allclose(scores.var(axis=0, ddof=1).mean(axis=1), 1, atol=0.4)
    np.testing.assert_allclose((scores**2).mean(axis=(0, 2)), 1, atol=0.4)


def test_an_inverse_gaussian_base_has_free_coordinates(dtype):
    base = tfd.Sample(tfd.InverseGaussian(dtype(1), dtype(2)), 2)
    space, atom = Space.of(bnp.DirichletProcess(1.0, base)), jnp.array([0.5, 3.0], dtype)
    back, log_density = space.to_atom(space.to_point(atom))
    np.testing.assert_allclose(back, atom, rtol=1e-5)
    expected = stats.invgauss.logpdf(atom, 0.5, scale=2) + np.log(atom)
    np.testing.assert_allclose(log_density, expected.sum(), rtol=1e-5)


@pytest.mark.usefixtures("library_broadcasting")
@pytest.mark.parametrize("size", [1, 2])
def test_no_move_tries_an_atom_far_out_in_the_base(key, size):
    """A solver could take hours there. This likelihood would keep any atom that got so far."""

    def log_likelihood(atom, y):
        return jnp.where(abs(atom).max() > 16, 1e4, 0) - jnp.sum((y - atom) ** 2) / 50

    gibbs, y = bnp.mixture.Gibbs(log_likelihood, capacity=16), np.zeros((129, size))
    prior = bnp.DirichletProcess(2.0, dist.Normal(jnp.zeros(size)).to_event(1))

    def step(state, key):
        return gibbs.step(key, state, prior, y)[0], abs(state.atoms[state.labels]).max()

    assert jax.lax.scan(step, gibbs.init(key, prior, y), jax.random.split(key, 400))[1].max() < 16
