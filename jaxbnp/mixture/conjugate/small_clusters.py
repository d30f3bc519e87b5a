"""Many sweeps of the small clusters for the price of one of the large ones.

Mark every sixteenth item and hold it still. A cluster with a mark is *large*, and keeps its atom
and jump, so each free item has a fixed total weight B of joining one. Now gather the members of
the small clusters, and each other free item with a chance π that follows its odds of being dust.
Among those few the law is that of the whole, with one *background* cluster of weight πB.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.exps import exp
from jaxbnp._xla.logs import log
from jaxbnp.mixture.conjugate import collapsed
from jaxbnp.mixture.conjugate.factor import Factor
from jaxbnp.mixture.conjugate.items import Clusters, Drawn, Items
from jaxbnp.mixture.reassign import NOWHERE, Anchors, Choices, choose_clusters, settle
from jaxbnp.mixture.state import put, take
from jaxbnp.variates.stream import Stream

_MARK_EVERY = 16
# About this many are gathered from the large clusters, and nothing moves if all come to more.
_USUAL, _MOST = 96, 256
_SLOTS, _SWEEPS, _COLLAPSED_SWEEPS = 16, 16, 8


def _sweeps(
    stream: Stream,
    factor: Factor,
    few: Items,
    log_background: Array,
    labels: Array,
    drawn: Drawn,
    discount: Array,
    large: Array,
    is_collapsed: bool,
) -> tuple[Array, Array]:
    """Slot 0 is the background, which has no anchor and stands for `large` slots."""
    reserved = jnp.maximum(_SLOTS - 1 - (len(drawn.log_jumps) - large), 0)

    def sweep(turn: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        own, (labels, counts, totals) = stream.child(turn), few.clusters(loop[0], _SLOTS)
        atoms, log_jumps = factor.draw(own, totals, jnp.where(counts > 0, counts - discount, 1))
        anchors = Anchors.draw(own, labels, counts)
        anchors = anchors._replace(last=anchors.last.at[0].set(-1))

        def rows(_: Array, slots: Array) -> Array:
            logs = take(atoms, slots) @ few.statistics.T
            return jnp.where(slots[:, None] == 0, log_background[None], logs)

        choices = choose_clusters(own, anchors, log_jumps.at[0].set(0), _MOST, rows)
        outcome = settle(own, anchors, choices, drawn.log_odds, few.log_alone, reserved=reserved)
        return outcome.labels, loop[1] | (outcome.is_crowded & (reserved > 0))

    fits = jnp.all((labels < _SLOTS) | (labels == NOWHERE))
    fits &= few.n <= _MOST
    if is_collapsed:
        few = few._replace(n=jnp.where(fits, few.n, 0))
        given = (_COLLAPSED_SWEEPS, _SLOTS), drawn.log_odds, discount
        background = collapsed.Background(log_background, reserved)
        moved, was_full = collapsed.sweeps(stream, factor, few, labels, *given, background)
        return jnp.where(fits, moved, labels), was_full & (reserved > 0)
    turns = jnp.where(fits, _SWEEPS, 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), turns, sweep, (labels, jnp.bool_(False)))


def move_small_clusters(
    stream: Stream,
    factor: Factor,
    items: Items,
    clusters: Clusters,
    drawn: Drawn,
    discount: Array,
    choose: Callable[[Anchors], Choices],
    is_collapsed: bool,
) -> tuple[Array, Array]:
    """New labels, and whether they were short of room."""
    labels, item = clusters.labels, lax.iota(jnp.int32, len(clusters.labels))
    is_held = (item % _MARK_EVERY == (stream.uniform(()) * _MARK_EVERY).astype(jnp.int32)) | (
        item >= items.n
    )
    is_large = put(jnp.zeros(len(clusters.counts), bool), jnp.where(is_held, labels, NOWHERE), True)
    choices = choose(
        Anchors(labels, items.n, item, jnp.where(is_large, -1, NOWHERE).astype(jnp.int32))
    )
    log_weight = choices.top + log(choices.total)
    log_background = jnp.minimum(log_weight, math.log(_USUAL) + items.log_alone)
    is_small = ~take(is_large, labels) & ~is_held
    is_chosen = stream.uniform(item.shape) < exp(log_background - log_weight)
    is_gathered = is_small | (is_chosen & ~is_held)

    # The large clusters go first. The small ones follow, and count from 1 among the gathered.
    large_slots, small_slots = (
        jnp.cumsum(x, dtype=jnp.int32) for x in (is_large, ~is_large & (clusters.counts > 0))
    )
    large, places = large_slots[-1], jnp.cumsum(is_gathered, dtype=jnp.int32)
    gathered = put(
        jnp.full(_MOST, NOWHERE, jnp.int32), jnp.where(is_gathered, places - 1, NOWHERE), item
    )
    inner = jnp.where(is_small, take(small_slots, labels), 0)
    few = Items(places[-1], *take((items.statistics, items.log_alone), gathered))
    start = jnp.where(gathered < NOWHERE, take(inner, gathered), NOWHERE)
    moved, is_crowded = _sweeps(
        stream,
        factor,
        few,
        take(log_background, gathered),
        start,
        drawn,
        discount,
        large,
        is_collapsed,
    )
    inner = put(inner, gathered, moved)
    in_large = take(large_slots, jnp.where(is_held, labels, choices.slots))
    new = jnp.where(inner > 0, large + inner, in_large) - 1
    return jnp.where(item < items.n, new, NOWHERE), is_crowded
