"""Sweeps of one item at a time, with the atoms integrated out (MacEachern 1994).

They suit a few items on a CPU. An item's weight for a cluster is a ratio of two marginal
likelihoods. One is kept for each slot. The other is that with the item added, or for its own slot
taken away, and is kept in turn if the item moves. If the base is a mixture, each cluster holds its
term, and each item is offered a new cluster of a fresh term, as in Neal's (2000) Algorithm 8.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.exps import inline_exp
from jaxbnp._xla.fusion import as_one_kernel
from jaxbnp._xla.loops import at, with_entry
from jaxbnp.mixture.families.factor import Factor
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.sweep import SWEEP
from jaxbnp.mixture.slots import NOWHERE, sizes_of, take
from jaxbnp.mixture.state import ChainState, Jumps
from jaxbnp.mixture.targets.conjugate import ConjugateTarget, Items
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream

_MOST_STATISTICS, _MOST_ITEMS, _SWEEPS = 28, 1024, 3
# Slots are weighed this many at a time, and every capacity is a multiple of it.
_LANES = 8


def suits(target: ConjugateTarget) -> bool:
    factor = target.factor
    is_quick = factor.has_quick_marginal and factor.size <= _MOST_STATISTICS
    return on_cpu() and is_quick and target.can_subtract and not target.grouping


class Background(NamedTuple):
    """Slot 0 stands for other clusters, and the last few slots cannot be used."""

    log_weights: Array
    reserved: Array


class _Slots(NamedTuple):
    labels: Array
    counts: Array
    sums: Array
    """With the slots along the last axis."""
    log_marginal: Array
    empty: Array
    """The first that is not in use."""
    last: Array
    """The furthest that `empty` has been. No later slot is weighed."""


def _lanes(x: Array, turn: Array) -> Array:
    return lax.dynamic_slice_in_dim(x, turn * _LANES, _LANES, -1, allow_negative_indices=False)


def _by_lanes(
    values: Callable[[Array], tuple[Array, Array]], into: Array, turns: Array, join: Any, blank: Any
) -> tuple[Array, Array]:
    """Write the first of each turn's `values` into an array, and join all of the second."""

    def one_turn(turn: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, joined = values(turn)
        return with_entry(so_far[0], turn * _LANES, kept), join(so_far[1], joined)

    into, joined = lax.fori_loop(jnp.int32(0), turns, one_turn, (into, jnp.full(_LANES, blank)))
    return into, reduce(join, joined)


def _pick(weights: Array, point: Array, last: Array) -> Array:
    return lax.while_loop(
        lambda loop: (loop[1] > 0) & (loop[0] < last),
        lambda loop: (loop[0] + 1, loop[1] - at(weights, loop[0] + 1)),
        (jnp.int32(0), point - weights[0]),
    )[0]


def _changed(old: _Slots, slot: Array, sign: int, statistics: Array, changed: Array) -> _Slots:
    """With an item added or taken away."""
    sums = lax.dynamic_slice_in_dim(old.sums, slot, 1, 1) + sign * statistics
    return old._replace(
        counts=with_entry(old.counts, slot, at(old.counts, slot) + sign),
        sums=lax.dynamic_update_slice_in_dim(old.sums, sums, slot, 1),
        log_marginal=with_entry(old.log_marginal, slot, at(changed, slot)),
    )


def _offered(slots: _Slots, usable: Any, offset: Array, log_marginal: Array) -> _Slots:
    """With this term of the base in the empty slot, if there is one."""
    slot, exists = slots.empty, slots.empty < usable
    offset = jnp.where(exists, offset[:, None], lax.dynamic_slice_in_dim(slots.sums, slot, 1, 1))
    log_marginal = jnp.where(exists, log_marginal, at(slots.log_marginal, slot))
    return slots._replace(
        sums=lax.dynamic_update_slice_in_dim(slots.sums, offset, slot, 1),
        log_marginal=with_entry(slots.log_marginal, slot, log_marginal),
    )


def sweeps(
    stream: Stream,
    factor: Factor,
    items: Items,
    labels: Array,
    atoms: Array,
    jumps: Jumps,
    count: int,
    background: Background | None = None,
) -> tuple[Array, Array]:
    """New labels, and whether the slots ran out."""
    capacity, marginal = len(atoms), factor.quick_marginal(len(labels))
    first_slot, reserved = (0, 0) if background is None else (1, background.reserved)
    odds, usable = jnp.exp(jumps.log_odds), capacity - reserved

    def with_empty(slots: _Slots, start: Array) -> _Slots:
        def is_taken(slot: Array) -> Array:
            return (slot < usable) & ((at(slots.counts, slot) > 0) | (slot < first_slot))

        empty = lax.while_loop(is_taken, lambda slot: slot + 1, start)
        return slots._replace(empty=empty, last=jnp.maximum(slots.last, empty))

    def move(discount: Array, noise: Any, i: Array, loop: tuple[_Slots, Array, Array]) -> Any:
        (old, changed, weights), statistics = loop, at(items.statistics.dense, i)[:, None]
        uniform, *offer = (at(x, i) for x in noise)
        old = _offered(old, usable, *offer) if offer else old
        own, last = at(old.labels, i), jnp.minimum(old.last, capacity - 1)
        turns = lax.div(last, np.int32(_LANES)) + 1
        new = jnp.where((at(old.counts, own) == 1) & (own >= first_slot), own, old.empty)

        def slots(turn: Array) -> Array:
            return turn * _LANES + lax.iota(jnp.int32, _LANES)

        def logs(turn: Array, changed: Array) -> Array:
            gain = changed - _lanes(old.log_marginal, turn)
            gain = jnp.where(slots(turn) == own, -gain, gain)
            if background is None:
                return gain
            return jnp.where(slots(turn) == 0, at(background.log_weights, i), gain)

        def evaluated(turn: Array) -> tuple[Array, Array]:
            sign = jnp.where(slots(turn) == own, -1.0, 1.0)
            found = marginal(_lanes(old.sums, turn) + sign[None] * statistics)
            return found, logs(turn, found)

        def weighed(turn: Array) -> tuple[Array, Array]:
            slot = slots(turn)
            others = _lanes(old.counts, turn) - (slot == own)
            of_new = jnp.where((slot == new) & (slot < usable), odds, 0)
            prior = jnp.where(others > 0, others - discount, of_new)
            prior = jnp.where(slot < first_slot, 1, prior)
            found = prior * inline_exp(logs(turn, _lanes(changed, turn)) - top)
            return found, found

        def moved(loop: tuple[Array, _Slots]) -> tuple[Array, _Slots]:
            slots = _changed(loop[1], own, -1, statistics, changed)
            slots = _changed(slots, chosen, 1, statistics, changed)
            slots = slots._replace(labels=with_entry(slots.labels, i, chosen))
            return jnp.bool_(False), with_empty(slots, jnp.minimum(new, slots.empty))

        changed, top = _by_lanes(evaluated, changed, turns, jnp.maximum, -jnp.inf)
        weights, total = _by_lanes(weighed, weights, turns, jnp.add, 0.0)
        chosen = _pick(weights, uniform * total, last)
        # A loop that runs at most once, since a conditional would copy its operands.
        return lax.while_loop(lambda x: x[0], moved, (chosen != own, old))[1], changed, weights

    def all_sweeps(discount: Array, noise: Any, first: _Slots) -> _Slots:
        def sweep(loop: Any, own: Any) -> tuple[Any, None]:
            return lax.fori_loop(jnp.int32(0), items.n, partial(move, discount, own), loop), None

        blank = with_empty(first, first.empty), first.log_marginal, first.counts
        return lax.scan(sweep, blank, noise)[0][0]

    sums, noise = items.statistics.sums(labels, capacity), [stream.uniform((count, len(labels)))]
    if (offsets := factor.drawn_offsets(stream, None, noise[0].size)) is not None:
        sums += factor.drawn_offsets(stream, atoms, capacity)
        noise += [offsets.reshape(count, -1, factor.size), marginal(offsets.T).reshape(count, -1)]
    counts, zero = sizes_of(labels, capacity).astype(stream.dtype), jnp.int32(0)
    first = _Slots(labels, counts, sums.T, marginal(sums.T), zero, zero)
    last = as_one_kernel(all_sweeps)(jumps.discount, noise, first)
    places = jnp.cumsum((last.counts > 0) | (np.arange(capacity) < first_slot), dtype=jnp.int32) - 1
    return jnp.where(labels < NOWHERE, take(places, last.labels), NOWHERE), last.last >= usable


def collapsed_sweep(
    stream: Stream, state: ChainState, target: ConjugateTarget
) -> tuple[ChainState, MoveInfo]:
    given = target.factor.at(state.base), target.items(state), state.labels, state.atoms
    labels, is_crowded = sweeps(stream, *given, state.jumps, _SWEEPS)
    return state._replace(labels=labels), MoveInfo(is_crowded)


def sweeps_cost(factor: Factor, items: int) -> float:
    return items * (0.06 + 0.015 * factor.size)


def _cost(target: Target) -> float | None:
    if not (isinstance(target, ConjugateTarget) and suits(target)) or target.length > _MOST_ITEMS:
        return None
    return target.pass_cost + sweeps_cost(target.factor, _SWEEPS * target.length)


COLLAPSED_SWEEP = Move(collapsed_sweep, _cost, is_in_every_step=True, most_turns=2, replaces=SWEEP)
