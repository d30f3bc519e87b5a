"""Moving every item at once, under any likelihood.

An item's likelihood alone is that under a spare atom of its own: a fresh draw of the base, or the
atom that it has if it is dust already. That is the device of Neal's Algorithm 8.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp.mixture.general.target import Target
from jaxbnp.mixture.reassign import NOWHERE, Anchors, choose_clusters, settle
from jaxbnp.mixture.state import State, choose, put, take
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


def sweep(
    stream: Stream, target: Target, log_odds: Array, discount: Array, state: State
) -> tuple[State, Array, Array]:
    """The new state, whether the capacity was reached, and whether a likelihood was NaN or +inf."""
    likelihood, capacity = target.likelihood, len(state.counts)
    shapes = jnp.where(state.counts > 0, state.counts.astype(stream.dtype) - discount, 1)
    log_jumps = draw_log_gamma(stream, shapes, (capacity,))
    anchors = Anchors.draw(stream, state.labels, state.counts)

    def table(start: Array, slots: Array) -> Array:
        rows = jax.vmap(lambda atom: likelihood.of_block(atom, start).astype(stream.dtype))
        return rows(take(state.atoms, slots))

    choices = choose_clusters(stream, anchors, log_jumps, likelihood.block, table)
    fresh = target.space.draw(stream, likelihood.n)
    spares = choose(anchors.is_dust, take(state.atoms, state.labels), fresh)
    log_alone = likelihood.of_own(spares).astype(stream.dtype)
    labels, is_dust, is_crowded = settle(stream, anchors, choices, log_odds, log_alone)

    places = jnp.where(anchors.survives, jnp.cumsum(anchors.survives, dtype=jnp.int32) - 1, NOWHERE)
    atoms = put(put(state.atoms, places, state.atoms), jnp.where(is_dust, labels, NOWHERE), spares)
    counts = jax.ops.segment_sum(jnp.ones_like(labels), labels, capacity)
    faulty = ~jnp.all((log_alone < jnp.inf) & (choices.total < jnp.inf))
    moved = State(labels, atoms, counts, jnp.sum(counts > 0, dtype=jnp.int32), state.steps)
    return moved, is_crowded, faulty
