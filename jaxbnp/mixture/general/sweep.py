"""Moving every item at once, under any likelihood.

An item's likelihood alone is that under a spare atom of its own: a fresh draw of the base, or the
atom that it has if it is dust already. That is the device of Neal's Algorithm 8.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp.mixture.general.target import Target
from jaxbnp.mixture.groups import SharedMeasure
from jaxbnp.mixture.reassign import NOWHERE, Anchors, choose_clusters, settle
from jaxbnp.mixture.state import State, choose, put, take
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


def sweep(
    stream: Stream,
    target: Target,
    log_odds: Array,
    discount: Array,
    state: State,
    fresh: Any,
    shared: SharedMeasure | None = None,
) -> tuple[State, Array, Array, Any]:
    """The new state; whether the capacity was reached; whether a likelihood was NaN or +inf; and
    any shared measure's jumps, in their new slots. `fresh` has a draw of the base for each item."""
    likelihood, capacity = target.likelihood, len(state.counts)
    anchors = Anchors.draw(stream, state.labels, state.counts)

    def table(start: Array, slots: Array) -> Array:
        rows = jax.vmap(lambda atom: likelihood.of_block(atom, start).astype(stream.dtype))
        return rows(take(state.atoms, slots))

    if shared:
        log_jumps, (log_odds, factors) = (
            jnp.zeros_like(shared.log_jumps),
            shared.for_dust(anchors.survives),
        )
        with_jumps = shared.with_group_jumps(stream, state.labels, likelihood.block, table)
    else:
        shapes = jnp.where(state.counts > 0, state.counts.astype(stream.dtype) - discount, 1)
        log_jumps, factors, with_jumps = draw_log_gamma(stream, shapes, (capacity,)), None, table
    choices = choose_clusters(stream, anchors, log_jumps, likelihood.block, with_jumps)
    spares = choose(anchors.is_dust, take(state.atoms, state.labels), fresh)
    log_alone = likelihood.of_own(spares).astype(stream.dtype)
    labels, is_dust, is_crowded = settle(stream, anchors, choices, log_odds, log_alone, 0, factors)

    places = anchors.places
    atoms = put(put(state.atoms, places, state.atoms), jnp.where(is_dust, labels, NOWHERE), spares)
    counts = jax.ops.segment_sum(jnp.ones_like(labels), labels, capacity)
    faulty = ~jnp.all((log_alone < jnp.inf) & (choices.total < jnp.inf))
    moved = State(labels, atoms, counts, jnp.sum(counts > 0, dtype=jnp.int32), state.steps)
    return moved, is_crowded, faulty, shared and put(shared.log_jumps, places, shared.log_jumps)
