"""A Gibbs step for all the labels at once, births and deaths included.

Given a latent variable, a partition weighs ω for each cluster, times (1 - α)…(size - 1 - α), which
is the mean of a jump J ~ Gamma(1 - α) to the power size - 1. Put the items in a random order, and
toss a coin for each cluster: its *anchors* are its first member, or on heads its first two. A lone
item with heads is *dust*, which has no anchor and no jump.

Now hold the anchors, atoms and jumps. Every other item is independent of the rest. It joins a
cluster whose anchors precede it with weight J f(y | atom). Or it is dust, with weight ω times the
chance of heads, times its likelihood alone. Dust is how clusters are born and die.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp._xla.blocks import fill_blocks
from jaxbnp._xla.exps import exp
from jaxbnp.mixture.state import take
from jaxbnp.variates.stream import Stream

NOWHERE = 2**30
"""The label of padding, which may follow the last item."""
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
    def is_dust(self) -> Array:
        return ~take(self.survives, self.labels) & (self.labels < NOWHERE)


class Choices(NamedTuple):
    slots: Array
    """Where each item goes unless it is dust."""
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


def is_held(anchors: Anchors) -> Array:
    """Whether each item is an anchor, or padding."""
    last = take(jnp.where(anchors.survives, anchors.last, -1), anchors.labels)
    return (anchors.position <= last) | (anchors.labels == NOWHERE)


class Outcome(NamedTuple):
    labels: Array
    """The surviving clusters keep their order in the first slots, and the dust follows."""
    is_dust: Array
    is_crowded: Array


def settle(
    stream: Stream,
    anchors: Anchors,
    choices: Choices,
    log_odds: Array,
    log_alone: Array,
    reserved: Array | int = 0,
    log_corrections: Array | None = None,
) -> Outcome:
    """Draw which items are dust. If they would outgrow the capacity, the dust stays as it is.

    A factor for each number of items of dust makes the draw a Metropolis proposal.
    """
    held, was_dust = is_held(anchors), anchors.is_dust
    log_dust = log_odds + math.log(_HEADS) + log_alone
    chances = 1 / (1 + choices.total * jnp.exp(choices.top - log_dust))
    # An item that is impossible everywhere stays as it is.
    must_be_dust = was_dust | (log_dust > -jnp.inf)
    chances = jnp.where(choices.total > 0, chances, must_be_dust.astype(chances.dtype))
    chances = jnp.where(held, 0, chances)
    slots = jnp.cumsum(anchors.survives, dtype=jnp.int32)
    room, expected = len(slots) - reserved - slots[-1], chances.sum()
    # Where all would seldom fit, only a few items take part, so that the dust still moves.
    is_tight = expected > room.astype(expected.dtype)
    share, uniform = jnp.where(is_tight, 0.5 / expected, 1), stream.uniform(chances.shape)
    is_dust = jnp.where(uniform < share, uniform < share * chances, was_dust)
    overflows = is_dust.sum(dtype=jnp.int32) > room
    stays = overflows
    if log_corrections is not None:
        new, old = (take(log_corrections, x.sum(dtype=jnp.int32)) for x in (is_dust, was_dust))
        stays |= ~(jnp.log(stream.uniform(())) < new - old)
    is_dust = jnp.where(stays, was_dust, is_dust)
    of_dust = slots[-1] + jnp.cumsum(is_dust, dtype=jnp.int32)
    labels = jnp.where(
        is_dust, of_dust, take(slots, jnp.where(held, anchors.labels, choices.slots))
    )
    labels = jnp.where(anchors.labels == NOWHERE, NOWHERE, labels - 1)
    return Outcome(labels, is_dust, is_tight | overflows | (of_dust[-1] + reserved == len(slots)))
