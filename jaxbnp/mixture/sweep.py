"""A Gibbs sweep over the items, which does them all at once between births and deaths.

Each cluster gets a jump J ~ Gamma(size - α). An item then joins a cluster with weight
J f(y | atom), or one of a few spare draws of the base with weight f(y | spare) times the odds of a
new cluster over their number. A lone item first gives its atom up to the spares, and a spare that
is taken is replaced: Favaro and Teh's variant of Neal's Algorithm 8.

Those weights change only at an *event*: the visit of a lone item, or a birth. So every item
chooses ahead of its turn, and the choices are good up to the first event. After a birth each later
item switches to the new cluster with the right chance. After a death, one that had chosen the dead
cluster chooses again at its turn, which is rejection sampling.
"""

import math
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp._xla.logs import log
from jaxbnp.mixture.state import State, packed, take
from jaxbnp.mixture.target import Target
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

_SPARES = 4
_SLOTS_AT_ONCE = 8
# The random numbers of this many events are drawn together.
_EVENTS = 24
_AGAIN = -1
# The kinds of event. Where an item has several, the first counts.
_ALONE, _OPENS, _CHOOSES_AGAIN, _KINDS = range(4)


class Report(NamedTuple):
    events: Array
    full: Array
    faulty: Array


class _Clusters(NamedTuple):
    """In `atoms`, the spares follow the slots."""

    atoms: Any
    log_jumps: Array
    """-inf in an empty slot."""
    position: Array
    """The first item that has not been visited."""
    report: Report


class _Block(NamedTuple):
    """Atoms change places by their numbers alone, since XLA would copy the table to move a row."""

    table: Array
    """Log likelihoods, with a column for each item of the block. Its rows are for the atoms that
    the block began with, and then for a fresh draw at each event."""
    rows: Array
    """Of each slot's atom, and then each spare's."""
    log_jumps: Array
    choices: Array
    log_totals: Array
    """Of the weights among which each item chose."""
    last_member: Array
    """Of each cluster whose members all wait in this block, else -1."""
    full: Array
    used: Array
    visited: Array
    event: Array


def _draw_row(log_weights: Array, uniform: Array) -> tuple[Array, Array]:
    """One of a few rows for each column, by these weights, and the log of their total."""
    top = log_weights.max(axis=0)
    running = list(accumulate(jnp.exp(log_weights - jnp.where(top > -jnp.inf, top, 0)[None])))
    row = reduce(jnp.add, ((sums < uniform * running[-1]).astype(jnp.int32) for sums in running))
    return row, top + log(running[-1])


def _is_faulty(log_likelihoods: Array) -> Array:
    return ~jnp.all(log_likelihoods < jnp.inf)


def _offer(
    choices: Array, log_totals: Array, new: Array, log_weights: Array, uniform: Array
) -> Any:
    """Each item's choice and total, once it has one more option."""
    log_totals = jnp.logaddexp(log_totals, log_weights)
    return jnp.where(uniform < jnp.exp(log_weights - log_totals), new, choices), log_totals


def _choose_ahead(
    stream: Stream, target: Target, clusters: _Clusters, start: Array, old: Array
) -> Any:
    """The table, and each item's choice among the clusters. It visits only the slots in use."""
    slots, size = len(clusters.log_jumps), len(old)
    rows = jax.vmap(lambda atom: target.likelihood.of_block(atom, start).astype(stream.dtype))
    spares = rows(jax.tree.map(lambda leaf: leaf[slots:], clusters.atoms))
    end = jnp.max(jnp.where(clusters.log_jumps > -jnp.inf, jnp.arange(1, slots + 1), 0))

    def more_slots(loop: Any) -> Any:
        first, table, choices, log_totals, faulty = loop
        index = first + jnp.arange(_SLOTS_AT_ONCE, dtype=jnp.int32)
        log_jumps = clusters.log_jumps[index][:, None]
        own = jnp.where(log_jumps > -jnp.inf, rows(take(clusters.atoms, index)), -jnp.inf)
        within, between = stream.in_round(first + 1).uniform((2, size))
        row, log_weights = _draw_row(log_jumps + own, within)
        chosen = _offer(choices, log_totals, first + row, log_weights, between)
        table = lax.dynamic_update_slice_in_dim(table, own, first, 0)
        return first + _SLOTS_AT_ONCE, table, *chosen, faulty | _is_faulty(own)

    nothing = jnp.full(size, -jnp.inf, stream.dtype)
    table = jnp.pad(spares, ((slots, _EVENTS), (0, 0)), constant_values=-jnp.inf)
    loop = jnp.int32(0), table, old, nothing, _is_faulty(spares)
    return loops.while_loop(lambda loop: loop[0] < end, more_slots, loop)[1:]


def _sweep_block(
    stream: Stream,
    target: Target,
    log_odds: Array,
    discount: Array,
    labels: Array,
    clusters: _Clusters,
) -> tuple[Array, _Clusters]:
    """Visit the next block of items, or as many of them as `_EVENTS` events allow."""
    n, size = target.likelihood.n, target.likelihood.block
    slots, capacity = len(clusters.log_jumps), len(log_odds) - 1
    start = jnp.minimum(clusters.position, n - size)
    item, old = jnp.arange(size, dtype=jnp.int32), lax.dynamic_slice_in_dim(labels, start, size)
    place, first = jnp.arange(slots + _SPARES, dtype=jnp.int32), clusters.position - start
    table, choices, log_totals, faulty = _choose_ahead(stream, target, clusters, start, old)
    everyone = jnp.arange(n, dtype=jnp.int32) - start
    elsewhere = (everyone < first) | (everyone >= size)
    last_member = jax.ops.segment_max(jnp.where(elsewhere, size, everyone), labels, slots)
    last_member = jnp.where(last_member < size, jnp.maximum(last_member, -1), -1)

    opening, fresh_atoms = stream.uniform((size,)), target.space.draw(stream, _EVENTS)
    log_opening = log(opening / (1 - opening))
    fresh_jumps = draw_log_gamma(stream, 1 - discount, (_EVENTS,), small=True)

    def log_spare_weight(log_jumps: Array) -> Array:
        return log_odds[jnp.sum(log_jumps > -jnp.inf)] - math.log(_SPARES)

    def next_event(block: _Block) -> Array:
        """Its item's number times `_KINDS`, plus its kind."""
        log_new = log_spare_weight(block.log_jumps) - block.log_totals - log_opening
        opens = jnp.exp(block.table[block.rows[slots:]] + log_new[None]).sum(axis=0) > 1
        unsettled = (opens | (block.choices == _AGAIN)) & (item >= block.visited)
        first_chooser = jax.ops.segment_min(
            jnp.where(item >= first, item, size), block.choices, slots
        )
        alone = (block.last_member >= 0) & (first_chooser >= block.last_member)
        kinds = jnp.where(opens, _OPENS, _CHOOSES_AGAIN)
        codes = (
            jnp.where(unsettled, _KINDS * item + kinds, _KINDS * size),
            jnp.where(alone, _KINDS * block.last_member + _ALONE, _KINDS * size),
        )
        return jnp.concatenate(codes).min().astype(jnp.int32)

    def apply_event(block: _Block) -> _Block:
        (i, kind), fresh = jnp.divmod(block.event, _KINDS), slots + _SPARES + block.used
        fresh_row = target.likelihood.of_block(take(fresh_atoms, block.used), start)
        table = lax.dynamic_update_index_in_dim(
            block.table, fresh_row.astype(stream.dtype), fresh, 0
        )
        uniforms = stream.in_round(block.used + 1).uniform((size + len(place) + 1,))
        own, later, spare = old[i], item > i, slots + (uniforms[-1] * _SPARES).astype(jnp.int32)

        dies = (kind == _ALONE) & (place[:slots] == own)
        rows = jnp.where((kind == _ALONE) & (place == spare), block.rows[own], block.rows)
        log_jumps = jnp.where(dies, -jnp.inf, block.log_jumps)
        choices = jnp.where(
            (kind == _ALONE) & later & (block.choices == own), _AGAIN, block.choices
        )

        priors = (
            jnp.where(kind == _OPENS, -jnp.inf, log_jumps),
            jnp.full(_SPARES, log_spare_weight(log_jumps)),
        )
        race = jnp.concatenate(priors) + table[rows, i] - jnp.log(-jnp.log(uniforms[size:-1]))
        # An item that is impossible everywhere stays as it is.
        winner = jnp.argmax(
            jnp.append(jnp.where(race == race, race, -jnp.inf), jnp.finfo(race.dtype).min)
        )
        winner = jnp.where(winner < len(place), winner, jnp.where(kind == _ALONE, spare, own))
        born = winner >= slots
        slot = jnp.where(born, jnp.argmin(log_jumps > -jnp.inf), winner).astype(jnp.int32)

        log_jump = jnp.where(born, fresh_jumps[block.used], -jnp.inf)
        offered = jnp.where(later, log_jump + table[rows[winner]], -jnp.inf)
        choices = jnp.where(item == i, slot, choices)
        log_jumps = jnp.where(born & (place[:slots] == slot), log_jump, log_jumps)
        choices, log_totals = _offer(choices, block.log_totals, slot, offered, uniforms[:size])
        block = _Block(
            table,
            jnp.where(
                place == slot, rows[winner], jnp.where(born & (place == winner), fresh, rows)
            ),
            log_jumps,
            choices,
            log_totals,
            jnp.where(dies, -1, block.last_member),
            block.full | (jnp.sum(log_jumps > -jnp.inf) == capacity),
            block.used + 1,
            i + 1,
            block.event,
        )
        return block._replace(event=next_event(block))

    report, zero = clusters.report, jnp.int32(0)
    block = _Block(
        table,
        place,
        clusters.log_jumps,
        choices,
        log_totals,
        last_member,
        report.full,
        zero,
        first,
        zero,
    )
    block = block._replace(event=next_event(block))
    block = loops.while_loop(
        lambda b: (b.event < _KINDS * size) & (b.used < _EVENTS), apply_event, block
    )
    # Where the numbers ran out, what later items chose must not decide whether it is kept.
    visited = jnp.where(block.used < _EVENTS, size, block.visited)
    new = jnp.where((item >= first) & (item < visited), block.choices, old)
    atoms = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), clusters.atoms, fresh_atoms)
    faulty |= report.faulty | _is_faulty(block.table[len(place) :])
    report = Report(report.events + block.used, block.full, faulty)
    clusters = _Clusters(take(atoms, block.rows), block.log_jumps, start + visited, report)
    return lax.dynamic_update_slice_in_dim(labels, new, start, 0), clusters


def sweep(
    stream: Stream, target: Target, log_odds: Array, discount: Array, state: State
) -> tuple[State, Report]:
    """`log_odds[k]` is for opening a cluster beside k others, and is -inf at the capacity."""
    capacity = len(state.counts)
    padding = -capacity % _SLOTS_AT_ONCE
    used = state.counts > 0
    shapes = jnp.where(used, state.counts.astype(stream.dtype) - discount, 1)
    log_jumps = jnp.where(used, draw_log_gamma(stream, shapes, (capacity,)), -jnp.inf)
    log_jumps = jnp.pad(log_jumps, (0, padding), constant_values=-jnp.inf)
    extra = target.space.draw(stream, padding + _SPARES)
    atoms = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), state.atoms, extra)
    report = Report(jnp.int32(0), state.num_clusters == capacity, jnp.bool_(False))

    def next_block(loop: tuple[Array, _Clusters]) -> tuple[Array, _Clusters]:
        return _sweep_block(stream.child(loop[1].position), target, log_odds, discount, *loop)

    loop = state.labels, _Clusters(atoms, log_jumps, jnp.int32(0), report)
    labels, clusters = loops.while_loop(
        lambda loop: loop[1].position < len(loop[0]), next_block, loop
    )
    atoms = jax.tree.map(lambda leaf: leaf[:capacity], clusters.atoms)
    return packed(labels, atoms, state.steps), clusters.report
