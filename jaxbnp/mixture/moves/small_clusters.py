"""Many sweeps of the small clusters for the price of one of the large ones.

Mark every sixteenth item and hold it still. A cluster with a mark is *large*, and keeps its atom
and jump, so each free item has a fixed total weight B of joining one. Now gather the members of
the small clusters, and each other free item with a chance π that follows its odds of being a
singleton. Among those few the law is that of the whole, with one *background* cluster of weight πB.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.exps import exp
from jaxbnp._xla.logs import log
from jaxbnp.mixture.families.factor import Factor
from jaxbnp.mixture.moves import collapsed_sweep
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.sweep import Anchors, choose_clusters, choose_in_groups, settle
from jaxbnp.mixture.slots import NOWHERE, by_slots, put, sizes_of, take
from jaxbnp.mixture.state import ChainState, Jumps
from jaxbnp.mixture.targets.conjugate import ConjugateTarget, Items
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream

_MARK_EVERY = 16
# About this many are gathered from the large clusters, and nothing moves if all come to more.
_USUAL, _MOST = 96, 256
_SLOTS, _SWEEPS = 16, 8


def _sweeps(
    stream: Stream,
    factor: Factor,
    few: Items,
    labels: Array,
    log_prior_predictive: Array,
    jumps: Jumps,
    background: collapsed_sweep.Background,
) -> tuple[Array, Array]:
    """Slot 0 is the background, which has no anchor."""

    def sweep(turn: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        own, labels, counts = stream.child(turn), loop[0], sizes_of(loop[0], _SLOTS)
        used = 1 + jnp.sum(counts[1:] > 0, dtype=jnp.int32)
        shapes = jnp.where(counts > 0, counts - jumps.discount, 1)[:, None]
        atoms, log_jumps = by_slots(
            lambda block, number: factor.draw_with_gammas(own.child(number), *block),
            (few.statistics.sums(labels, _SLOTS), shapes),
            used,
            factor.cost,
        )
        anchors = Anchors.draw(own, labels, counts)
        anchors = anchors._replace(last=anchors.last.at[0].set(-1))

        def rows(_: Array, slots: Array) -> Array:
            logs = few.statistics.products(take(atoms, slots))
            return jnp.where(slots[:, None] == 0, background.log_weights[None], logs)

        choices = choose_clusters(own, anchors, log_jumps[:, 0].at[0].set(0), _MOST, rows)
        given = choices, jumps.log_odds, log_prior_predictive, background.reserved
        outcome = settle(own, anchors, *given)
        return outcome.labels, loop[1] | outcome.is_crowded

    turns = jnp.where(few.n > 0, _SWEEPS, 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), turns, sweep, (labels, jnp.bool_(False)))


def move_small_clusters(
    stream: Stream, state: ChainState, target: ConjugateTarget
) -> tuple[ChainState, MoveInfo]:
    factor, items, capacity = target.factor.at(state.base), target.items(state), len(state.counts)
    labels, item = state.labels, lax.iota(jnp.int32, len(state.labels))
    log_prior_predictive = state.cache.log_prior_predictive
    is_held = (item % _MARK_EVERY == (stream.uniform(()) * _MARK_EVERY).astype(jnp.int32)) | (
        item >= items.n
    )
    is_large = put(jnp.zeros(capacity, bool), jnp.where(is_held, labels, NOWHERE), True)
    anchors = Anchors(labels, items.n, item, jnp.where(is_large, -1, NOWHERE).astype(jnp.int32))
    table = partial(target.log_likelihoods, state)
    choices = choose_in_groups(stream, anchors, state, target.block, table)
    log_weight = choices.top + log(choices.total)
    log_background = jnp.minimum(log_weight, math.log(_USUAL) + log_prior_predictive)
    is_small = ~take(is_large, labels) & ~is_held
    is_chosen = stream.uniform(item.shape) < exp(log_background - log_weight)
    is_gathered = is_small | (is_chosen & ~is_held)

    # The large clusters go first. The small ones follow, and count from 1 among the gathered.
    large_slots, small_slots = (
        jnp.cumsum(x, dtype=jnp.int32) for x in (is_large, ~is_large & (state.counts > 0))
    )
    large, places = large_slots[-1], jnp.cumsum(is_gathered, dtype=jnp.int32)
    gathered = put(
        jnp.full(_MOST, NOWHERE, jnp.int32), jnp.where(is_gathered, places - 1, NOWHERE), item
    )
    inner = jnp.where(is_small, take(small_slots, labels), 0)
    start = jnp.where(gathered < NOWHERE, take(inner, gathered), NOWHERE)
    fits = (small_slots[-1] < _SLOTS) & (places[-1] <= _MOST)
    few = Items(jnp.where(fits, places[-1], 0), take(items.statistics, gathered))
    reserved = jnp.maximum(_SLOTS - 1 - (capacity - large), 0)
    background = collapsed_sweep.Background(take(log_background, gathered), reserved)
    if collapsed_sweep.suits(target):
        own_slots = jnp.where(~is_large & (state.counts > 0), small_slots, NOWHERE)
        atoms = put(jnp.zeros((_SLOTS, factor.size)), own_slots, state.atoms)
        given = start, atoms, state.jumps, _SWEEPS, background
        moved, is_crowded = collapsed_sweep.sweeps(stream, factor, few, *given)
    else:
        logs = take(log_prior_predictive, gathered)
        moved, is_crowded = _sweeps(stream, factor, few, start, logs, state.jumps, background)
    inner = put(inner, gathered, jnp.where(fits, moved, start))
    in_large = take(large_slots, jnp.where(is_held, labels, choices.slots))
    new = jnp.where(inner > 0, large + inner, in_large) - 1
    state = state._replace(labels=jnp.where(item < items.n, new, NOWHERE))
    return state, MoveInfo(is_crowded & (reserved > 0))


def _cost(target: Target) -> float | None:
    """Among fewer items, whole sweeps cost as little."""
    if not isinstance(target, ConjugateTarget) or target.grouping or target.length <= 4 * _MOST:
        return None
    if collapsed_sweep.suits(target):
        return target.pass_cost + collapsed_sweep.sweeps_cost(target.factor, _SWEEPS * _USUAL)
    return target.pass_cost + _SWEEPS * (25 + 0.4 * target.factor.row_size + 2 * target.factor.cost)


SMALL_CLUSTERS = Move(move_small_clusters, _cost)
