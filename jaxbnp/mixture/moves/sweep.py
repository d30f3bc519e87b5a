"""A Gibbs step for all the labels at once, births and deaths included.

Given a latent variable, a partition weighs ω for each cluster, times (1 - α)…(size - 1 - α), which
is the mean of a jump J ~ Gamma(1 - α) to the power size - 1. Put the items in a random order, and
toss a coin for each cluster: its *anchors* are its first member, or on heads its first two. A lone
item with heads is a free *singleton*, which has no anchor and no jump.

Now hold the anchors, atoms and jumps. Every other item is independent of the rest. It joins a
cluster whose anchors precede it with weight J f(y | atom). Or it is a free singleton, with weight ω
times the chance of heads, times its prior predictive density. So clusters are born and die.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp._xla.blocks import fill_blocks
from jaxbnp._xla.exps import exp
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.slots import NOWHERE, put, take
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream

_HEADS = 0.5
_SLOTS_AT_ONCE = 8


class Anchors(NamedTuple):
    labels: Array
    n: Array
    position: Array
    """Of each item in the order."""
    last: Array
    """The position of each slot's last anchor, which is past the end if it has none."""

    @classmethod
    def draw(cls, stream: Stream, labels: Array, counts: Array, heads: float = _HEADS) -> "Anchors":
        """The order is a random rotation."""
        capacity, n = len(counts), counts.sum(dtype=jnp.int32)
        coins = stream.uniform((capacity + 1,))
        position = lax.iota(jnp.int32, len(labels)) + (coins[0] * n.astype(coins.dtype)).astype(
            jnp.int32
        )
        position = jnp.where(position < n, position, position - n)
        first = jax.ops.segment_min(position, labels, capacity)
        later = jnp.where(position > take(first, labels), position, NOWHERE)
        second = jax.ops.segment_min(later, labels, capacity)
        return cls(labels, n, position, jnp.where(coins[1:] < heads, second, first))

    @property
    def survives(self) -> Array:
        return self.last < self.n

    @property
    def places(self) -> Array:
        """Where `settle` puts each slot that survives."""
        return jnp.where(self.survives, jnp.cumsum(self.survives, dtype=jnp.int32) - 1, NOWHERE)

    @property
    def is_singleton(self) -> Array:
        return ~take(self.survives, self.labels) & (self.labels < NOWHERE)


class Choices(NamedTuple):
    slots: Array
    """Where each item goes unless it is a singleton."""
    top: Array
    total: Array
    """The sum of its clusters' weights, over exp(top)."""


def choose_clusters(
    stream: Stream,
    anchors: Anchors,
    log_jumps: Array,
    block: int,
    table: Callable[[Array, Array], Array],
) -> Choices:
    """`table(start, slots)` has those slots' log likelihoods of `block` items from there on."""
    size, slot = len(anchors.labels), lax.iota(jnp.int32, len(log_jumps))
    turns = jnp.max(jnp.where(anchors.survives, slot // _SLOTS_AT_ONCE + 1, 0))

    def one_block(_: Array, start: Array) -> Choices:
        position, labels = (
            lax.dynamic_slice_in_dim(x, start, block) for x in (anchors.position, anchors.labels)
        )
        lowest = jnp.full(block, jnp.finfo(stream.dtype).min, stream.dtype)
        own = stream.child(start)

        def more_slots(loop: tuple[Array, Choices]) -> tuple[Array, Choices]:
            turn, (chosen, old_top, total) = loop
            slots = turn * _SLOTS_AT_ONCE + lax.iota(jnp.int32, _SLOTS_AT_ONCE)
            last = jnp.where(slots < len(slot), take(anchors.last, slots), NOWHERE)
            logs = take(log_jumps, slots)[:, None] + table(start, slots)
            logs = jnp.where(position[None] > last[:, None], logs, -jnp.inf)
            top = reduce(jnp.maximum, logs, old_top)
            running = list(accumulate([total * exp(old_top - top), *exp(logs - top[None])]))
            point = own.in_round(turn + 1).uniform(top.shape) * running[-1]
            passed = sum((sums < point).astype(jnp.int32) for sums in running[:-1])
            chosen = jnp.where(passed > 0, slots[0] + passed - 1, chosen)
            return turn + 1, Choices(chosen, top, running[-1])

        first = jnp.int32(0), Choices(labels, lowest, jnp.zeros_like(lowest))
        return loops.while_loop(lambda loop: loop[0] < turns, more_slots, first)[1]

    return fill_blocks(one_block, size, block, anchors.n)


def choose_in_groups(
    stream: Stream, anchors: Anchors, state: ChainState, block: int, table: Callable[..., Array]
) -> Choices:
    """The same under a state's atoms, and each group's own jumps. It is `table(atoms, start)`."""
    log_jumps, shared = state.jumps.logs, state.jumps.shared

    def of_slots(start: Array, slots: Array) -> Array:
        return table(take(state.atoms, slots), start)

    if shared is None:
        return choose_clusters(stream, anchors, log_jumps, block, of_slots)
    in_groups = shared.with_group_jumps(stream, anchors.labels, block, of_slots)
    return choose_clusters(stream, anchors, jnp.zeros_like(log_jumps), block, in_groups)


def is_held(anchors: Anchors) -> Array:
    """Whether each item is an anchor, or padding."""
    last = take(jnp.where(anchors.survives, anchors.last, -1), anchors.labels)
    return (anchors.position <= last) | (anchors.labels == NOWHERE)


class Outcome(NamedTuple):
    labels: Array
    """The surviving clusters keep their order in the first slots, and the singletons follow."""
    is_singleton: Array
    is_crowded: Array


def settle(
    stream: Stream,
    anchors: Anchors,
    choices: Choices,
    log_odds: Array,
    log_prior_predictive: Array,
    reserved: Array | int = 0,
    log_corrections: Array | None = None,
) -> Outcome:
    """Draw which items are singletons. If they would outgrow the capacity, they stay as they are.

    A factor for each number of singletons makes the draw a Metropolis proposal.
    """
    held, was_singleton = is_held(anchors), anchors.is_singleton
    log_singleton = log_odds + math.log(_HEADS) + log_prior_predictive
    chances = 1 / (1 + choices.total * jnp.exp(choices.top - log_singleton))
    # An item that is impossible everywhere stays as it is.
    must_be_singleton = was_singleton | (log_singleton > -jnp.inf)
    chances = jnp.where(choices.total > 0, chances, must_be_singleton.astype(chances.dtype))
    chances = jnp.where(held, 0, chances)
    slots = jnp.cumsum(anchors.survives, dtype=jnp.int32)
    free, expected = len(slots) - reserved - slots[-1], chances.sum()
    # Where all would seldom fit, only a few items take part, so that singletons still move.
    is_tight = expected > free.astype(expected.dtype)
    share, uniform = jnp.where(is_tight, 0.5 / expected, 1), stream.uniform(chances.shape)
    is_singleton = jnp.where(uniform < share, uniform < share * chances, was_singleton)
    overflows = is_singleton.sum(dtype=jnp.int32) > free
    stays = overflows
    if log_corrections is not None:
        new, old = (
            take(log_corrections, x.sum(dtype=jnp.int32)) for x in (is_singleton, was_singleton)
        )
        stays |= ~(jnp.log(stream.uniform(())) < new - old)
    is_singleton = jnp.where(stays, was_singleton, is_singleton)
    of_singletons = slots[-1] + jnp.cumsum(is_singleton, dtype=jnp.int32)
    labels = jnp.where(
        is_singleton, of_singletons, take(slots, jnp.where(held, anchors.labels, choices.slots))
    )
    labels = jnp.where(anchors.labels == NOWHERE, NOWHERE, labels - 1)
    return Outcome(
        labels, is_singleton, is_tight | overflows | (of_singletons[-1] + reserved == len(slots))
    )


def sweep(stream: Stream, state: ChainState, target: Target) -> tuple[ChainState, MoveInfo]:
    anchors, jumps = Anchors.draw(stream, state.labels, state.counts), state.jumps
    table = partial(target.log_likelihoods, state)
    choices = choose_in_groups(stream, anchors, state, target.block, table)
    log_odds, corrections = jumps.log_odds, None
    if jumps.shared:
        log_odds, corrections = jumps.shared.for_singletons(anchors.survives)
    logs, new_atoms = target.singletons(state, anchors.is_singleton)
    labels, is_singleton, is_crowded = settle(
        stream, anchors, choices, log_odds, logs, 0, corrections
    )
    state = state._replace(labels=labels).with_jumps(put(jumps.logs, anchors.places, jumps.logs))
    if new_atoms is not None:
        atoms: Any = put(state.atoms, anchors.places, state.atoms)
        state = state._replace(
            atoms=put(atoms, jnp.where(is_singleton, labels, NOWHERE), new_atoms)
        )
    return state, MoveInfo(is_crowded, ~jnp.all((logs < jnp.inf) & (choices.total < jnp.inf)))


SWEEP = Move(sweep, lambda target: target.pass_cost, lambda items, _: items)
