"""Splits and merges, as `pairs` sets out, with the one cluster's atom integrated out.

Each proposal for an atom is the posterior given some made-up statistics, so its density is a
formula. Most splits use a fraction of the whole cluster's statistics, and their reverse merges
clusters that overlap. In some turns, half use statistics fitted by EM, which finds real groups.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jax.scipy.special import gammaln

from jaxbnp._xla.fusion import materialize
from jaxbnp.mixture.families.factor import Clusters, Factor
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.split_merge.pairs import Parting, claim_clusters, log_partition_ratio
from jaxbnp.mixture.slots import NOWHERE, by_blocks, put, sliced, take
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.conjugate import ConjugateTarget, Items
from jaxbnp.mixture.targets.target import Target
from jaxbnp.special.elementary import softplus
from jaxbnp.variates.stream import Stream

_CANDIDATES = 32
_EM_STEPS, _EM_ITEMS, _TURNS_WITH_EM = 5, 4096, 0.35
# Of a cluster of N items, a side is given about N to each of these powers.
_POWERS = np.array([-9.0, 0.25, 0.5, 0.7, 0.85])


class _Pairs(NamedTuple):
    anchors: Array
    """Shaped (2, pairs), like `slots`."""
    slots: Array
    active: Array
    of_item: Array
    """`NOWHERE` for the items that take no part."""
    side: Array
    """-1 for a pair's first anchor, 1 for its second, and 0 for other items."""


def _number_of_pairs(target: ConjugateTarget) -> int:
    """Their atoms cost about as much as the pass over the rows."""
    return int(np.clip(target.pass_cost / (8 * target.factor.cost + 3), 4, 32))


def _draw_pairs(stream: Stream, clusters: Clusters, target: ConjugateTarget) -> _Pairs:
    """The second anchor is the nearest to the first of a few items, whatever the state is."""
    count, n, coordinates = _number_of_pairs(target), target.n, target.coordinates
    uniforms = stream.uniform((_CANDIDATES + 2, count))
    tried = (uniforms[1:] * n).astype(jnp.int32)
    distances = jnp.sum((coordinates[tried[1:]] - coordinates[tried[:1]]) ** 2, axis=-1)
    offered = jnp.arange(1, _CANDIDATES + 1)[:, None] <= _CANDIDATES ** uniforms[:1]
    nearest = jnp.where(offered & (tried[1:] != tried[:1]), distances, jnp.inf).argmin(axis=0)
    anchors = jnp.concatenate([tried[:1], jnp.take_along_axis(tried[1:], nearest[None], axis=0)])

    slots = clusters.labels[anchors]
    owner, active = claim_clusters(slots, anchors[0] != anchors[1], len(clusters.counts), 1)
    of_item = jnp.where(clusters.labels < NOWHERE, take(owner, clusters.labels), NOWHERE)
    places = jnp.where(active, anchors, NOWHERE)
    side = put(jnp.zeros_like(of_item), places, jnp.array([[-1], [1]], jnp.int32))
    return _Pairs(anchors, slots, active, of_item, side)


def _fit_two(
    stream: Stream, factor: Factor, items: Items, pairs: _Pairs, steps: Array
) -> tuple[Array, Array]:
    """Statistics and sizes for both sides, by EM from the anchors on a run of the items."""
    count, size = len(pairs.active), min(len(pairs.side), _EM_ITEMS)
    start = (stream.uniform(()) * jnp.maximum(items.n - size, 0)).astype(jnp.int32)
    others = jnp.where(pairs.side == 0, pairs.of_item, NOWHERE)
    statistics, of_item = sliced((items.statistics, others), start, size)
    counted, whole_anchors = statistics.with_count(), items.statistics.vectors(pairs.anchors)
    of_anchors = jnp.pad(whole_anchors, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    whole = counted.sums(of_item, count)

    def step(_: Array, sides: Array) -> Array:
        atoms, logit = (
            factor.typical_atoms(sides[..., :-1]),
            jnp.log(sides[0, :, -1] / sides[1, :, -1]),
        )
        odds = statistics.own_products(atoms[1] - atoms[0], of_item) - take(logit, of_item)
        second = counted.sums(of_item, count, sigmoid(odds))
        return of_anchors + jnp.stack([whole - second, second])

    sides = lax.fori_loop(0, steps, step, of_anchors)
    return sides[..., :-1], sides[..., -1]


def _log_beta_density(logit: Array, sizes: Array) -> Array:
    log_beta = gammaln(sizes).sum(axis=0) - gammaln(sizes.sum(axis=0))
    return (sizes[0] - 1) * log_sigmoid(logit) + (sizes[1] - 1) * log_sigmoid(-logit) - log_beta


def split_and_merge(
    stream: Stream, state: ChainState, target: ConjugateTarget
) -> tuple[ChainState, MoveInfo]:
    factor, items, jumps = target.factor.at(state.base), target.items(state), state.jumps
    clusters, capacity = target.clusters(state), len(state.counts)
    pairs = _draw_pairs(stream, clusters, target)
    splits, count = pairs.slots[0] == pairs.slots[1], len(pairs.active)
    whole = clusters.statistics[pairs.slots].sum(axis=0) / jnp.where(splits, 2, 1)[:, None]
    size = jnp.maximum(clusters.counts[pairs.slots].sum(axis=0) / jnp.where(splits, 2, 1), 2)

    has_em = stream.uniform(()) < _TURNS_WITH_EM
    fitted, fitted_sizes = _fit_two(stream, factor, items, pairs, has_em * _EM_STEPS)
    of_anchors = items.statistics.vectors(pairs.anchors)
    fractions = (size[None] ** (_POWERS[:, None] - 1) / 2)[:, None, :, None]
    vague = of_anchors[None] + fractions * (whole - of_anchors.sum(axis=0))[None, None]
    made_up = jnp.concatenate([fitted[None], vague])

    uniforms = stream.uniform((4, count))
    is_fitted = uniforms[2] < has_em / 2
    kinds = jnp.where(is_fitted, 0, 1 + (uniforms[:2] * len(_POWERS)).astype(jnp.int32))
    chosen = jnp.take_along_axis(made_up, kinds[None, ..., None], axis=0)[0]
    shapes = jnp.where(is_fitted, fitted_sizes, 1)[..., None]
    atoms, log_jumps = factor.draw_with_gammas(stream, chosen, shapes)
    atoms = jnp.where(splits[:, None], atoms, state.atoms[pairs.slots])
    log_jumps = jnp.where(splits, log_jumps[..., 0], jumps.logs[pairs.slots])
    logit = log_jumps[0] - log_jumps[1]

    marginals = factor.log_marginal(jnp.concatenate([made_up, jnp.stack([whole, whole])[None]]))
    over_base = jnp.sum(made_up * atoms[None], axis=-1) - marginals[:-1]
    of_fitted = over_base[0].sum(axis=0) + _log_beta_density(logit, fitted_sizes)
    of_vague = logsumexp(over_base[1:], axis=0, b=1 / len(_POWERS)).sum(axis=0)
    log_proposal = jnp.where(has_em, jnp.logaddexp(of_fitted, of_vague) - math.log(2), of_vague)

    def one_block(block: tuple[Any, ...], number: Array) -> tuple[Array, Array]:
        """Each item's log weight over that on the first side, and a draw of its side."""
        statistics, of_item, side, logits = block
        odds = statistics.own_products(atoms[1] - atoms[0], of_item) - logits
        second = stream.child(number).uniform(odds.shape) < sigmoid(odds)
        is_free = side == 0
        return jnp.where(is_free, softplus(odds), odds * (side > 0)), jnp.where(
            is_free, second, side > 0
        )

    logits, parting = take(logit, pairs.of_item), None
    if jumps.shared:
        parting = Parting.draw(stream, jumps.shared, pairs.slots, pairs.of_item, logit)
        was_second = clusters.labels == take(pairs.slots[1], pairs.of_item)
        logits = parting.logits_of_items(stream, was_second, ~splits)
    blocks = items.statistics, pairs.of_item, pairs.side, logits
    gains, second = by_blocks(one_block, blocks, items.n, factor.row_size)
    if parting:
        sides = jnp.where(take(splits, pairs.of_item), second, was_second)
        of_partition, gains = (
            parting.log_partition_ratio(sides),
            gains - softplus(materialize(-logits)),
        )
    else:
        of_partition = log_partition_ratio(jumps.discount, size, logit) + size * log_sigmoid(logit)
    of_items = jnp.sum(whole * atoms[0], axis=-1) + jax.ops.segment_sum(gains, pairs.of_item, count)
    # The proposal's density is that of the share, and the target's that of its logit.
    log_proposal += log_sigmoid(logit) + log_sigmoid(-logit)
    log_ratio = jumps.log_odds + of_partition + (of_items - marginals[-1, 0]) - log_proposal
    accepted = pairs.active & (jnp.log(uniforms[3]) < jnp.where(splits, log_ratio, -log_ratio))

    gone = jnp.where(accepted & ~splits, pairs.slots[1], NOWHERE)
    slots = jnp.cumsum(put(clusters.counts > 0, gone, False), dtype=jnp.int32) - 1
    new_slots = slots[-1] + jnp.cumsum(accepted & splits, dtype=jnp.int32)
    of_sides = slots[pairs.slots[0]], jnp.where(splits, new_slots, slots[pairs.slots[0]])
    moved = jnp.where(second, take(of_sides[1], pairs.of_item), take(of_sides[0], pairs.of_item))
    moves = take(accepted, pairs.of_item) & (pairs.of_item < NOWHERE)
    labels, is_full = (
        jnp.where(moves, moved, take(slots, clusters.labels)),
        new_slots[-1] >= capacity,
    )
    labels = jnp.where(is_full | (clusters.labels == NOWHERE), clusters.labels, labels)
    state = state._replace(labels=labels)
    if parting:
        is_kept = put(clusters.counts > 0, gone, False)
        logs = put(jumps.logs, jnp.where(is_kept, slots, NOWHERE), jumps.logs)
        places = jnp.where(accepted, jnp.stack(of_sides), NOWHERE)
        logs = put(logs, places, jnp.where(splits, parting.log_jumps, parting.log_whole))
        state = state.with_jumps(jnp.where(is_full, jumps.logs, logs))
    return state, MoveInfo(is_full, splits_and_merges=jnp.sum(accepted & ~is_full, dtype=jnp.int32))


def _cost(target: Target) -> float | None:
    if not isinstance(target, ConjugateTarget):
        return None
    factor, fitted = target.factor, _TURNS_WITH_EM * _EM_STEPS * min(target.length, _EM_ITEMS)
    of_atoms = _number_of_pairs(target) * (22 * factor.cost + 2)
    return target.pass_cost + fitted * (0.015 + 0.002 * factor.row_size) + of_atoms


SPLIT_MERGE = Move(split_and_merge, _cost, early_steps=100)
