"""The schedule of moves, and the choice among starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from enumeration import only
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbnp as bnp
from jaxbnp.mixture import schedule
from jaxbnp.mixture.chains.trials import Trial, best_starts
from jaxbnp.mixture.families.normal.wishart import Shrunk
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.split_merge.conjugate import SPLIT_MERGE
from jaxbnp.mixture.search import Proposal
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.general import Likelihood, TracedTarget
from jaxbnp.mixture.targets.of_model import target_of
from jaxbnp.mixture.targets.space import Space
from jaxbnp.tables.reading import read
from jaxbnp.variates.stream import Stream

pytestmark = pytest.mark.usefixtures("quick_compilation")


def counting(place, **fields):
    """A move that only counts its turns, in an atom."""

    def apply(stream, state, target):
        return state._replace(atoms=state.atoms.at[place].add(1)), MoveInfo()

    return Move(apply, None, **fields)


def test_each_move_gets_its_turns_across_the_end_of_a_cycle(key):
    prior = bnp.DirichletProcess(1.0)
    target = TracedTarget(Likelihood.of(jnp.subtract, jnp.zeros(2), ()), Space.of(prior))
    state = ChainState(jnp.int32([0, 0]), jnp.zeros(3), jnp.int32([2, 0, 0]), jnp.int32(0), prior)

    def step(state, _):
        state = schedule.step(Stream.from_key(key, target.dtype), state, target, 0)[0]
        return state, state.atoms

    moves = counting(0), counting(1, first_turns=20), counting(2, early_steps=100)
    with only(dict(zip(moves, [1, 2.6, 0.03], strict=True))):
        turns = np.asarray(jax.lax.scan(step, state, length=1500)[1])
    assert turns[:, 0].tolist() == list(range(1, 1501))
    assert turns[0, 1] == 20 + 3
    np.testing.assert_allclose(turns[-1, 1:], [20 + 2.6 * 1500, 0.12 * 100 + 0.03 * 1400], atol=2)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("shape", [(20, 1), (600, 40), (1024, 2), (1025, 2), (5000, 1)])
def test_every_table_splits_and_its_moves_share_the_time(shape):
    model = bnp.mixture.Normal().model(table := read(np.random.default_rng(0).normal(size=shape)))
    with model.precision():
        target = target_of(model, table, np.arange(shape[0]))[0]
    rates = schedule.rates(target, 10**6)
    assert SPLIT_MERGE in rates
    for move, rate in rates.items():
        assert rate == pytest.approx(min(1e6 / len(rates) / move.cost(target), move.most_turns))


@given(st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=6), st.floats(0, 1e3))
def test_the_best_start_comes_first_and_no_far_one_follows(scores, allowance):
    trials = [Trial(Proposal(i, allowance * (i == 0)), [x, x], i) for i, x in enumerate(scores)]
    totals = np.add(scores, allowance * (np.arange(len(scores)) == 0))
    starts = best_starts(trials)
    assert totals[starts[0]] == totals.max()
    assert sorted(set(starts)) == np.flatnonzero(totals >= totals.max() - 5).tolist()


@pytest.mark.usefixtures("library_broadcasting")
def test_the_occam_factor_integrates_a_matrix_out_where_its_posterior_is_wisharts():
    rng, size, count, draws = np.random.default_rng(0), 5, 40, 4000
    rows, diagonal = rng.normal(size=(count, size)), rng.uniform(0.5, 2, size)
    shrunk, scatter = Shrunk(np.zeros(draws), np.tile(diagonal, (draws, 1)), -1), rows.T @ rows
    g = size + 2
    matrices = stats.wishart(g + count, np.linalg.inv(scatter + np.diag(g / diagonal))).rvs(
        draws, rng
    )
    roots = np.linalg.cholesky(matrices[:, ::-1, ::-1])[:, ::-1, ::-1].mT
    fits = (count * np.linalg.slogdet(matrices)[1] - np.sum(matrices * scatter, axis=(1, 2))) / 2
    exact = shrunk.log_marginal(np.full(draws, count), scatter[None])[0]
    found = fits + shrunk.log_occam_factor(roots, np.full(draws, count))
    assert_mean(found, exact)
    with pytest.raises(AssertionError):
        assert_mean(fits + shrunk.log_occam_factor(roots, np.full(draws, 1.1 * count)), exact)
