"""Splits and merges, as `mixture.pairs` sets out, with normal proposals for the atoms."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import logistic, norm

from jaxbnp._xla.blocks import on_cpu
from jaxbnp.mixture.general import laplace
from jaxbnp.mixture.general.laplace import Normal, Scattered
from jaxbnp.mixture.general.target import Groups, Target, difference, totals
from jaxbnp.mixture.groups import SharedMeasure
from jaxbnp.mixture.pairs import Parting, claim_clusters, log_partition_ratio
from jaxbnp.mixture.reassign import NOWHERE
from jaxbnp.mixture.state import State, choose, packed, put, take
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

_PAIRS = 24
_LANDMARKS = 16
_MERGE_STEPS, _ANCHOR_STEPS, _SPLIT_STEPS = 2, 1, 5
# How often a split comes from fitting two atoms, from parting the one, and from the base.
_FITTED, _PARTED, _FRESH = 0.4, 0.45, 0.15


class _Pairs(NamedTuple):
    """There is one more than `_PAIRS`, never active, for the items that take no part."""

    anchors: Array
    """Shaped (2, pairs), like `slots`."""
    slots: Array
    active: Array
    of_item: Array
    side: Array
    """Whether each item is the first or the second anchor of its pair, shaped (2, n)."""
    sizes: Array


class _Split(NamedTuple):
    logit: Array
    points: Array
    """Shaped (2, pairs, coordinates)."""


def _draw_anchors(stream: Stream, target: Target) -> Array:
    """Most pairs like the same one of some draws of the base best. The state has no say."""
    n = target.likelihood.n
    landmarks = target.space.draw(stream, _LANDMARKS)

    def nearer(best: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        fit = target.of_one(take(landmarks, number))
        return (jnp.fmax(best[0], fit), jnp.where(fit > best[0], number, best[1])), None

    start = jnp.full(n, -jnp.inf, stream.dtype), jnp.zeros(n, jnp.int32)
    numbers = jnp.arange(_LANDMARKS, dtype=jnp.int32)
    (_, cell), _ = lax.scan(nearer, start, numbers, unroll=not on_cpu())
    tried = jax.random.randint(stream.key(), (33, _PAIRS + 1), 0, n, jnp.int32)
    alike = (cell[tried[1:]] == cell[tried[:1]]) | (stream.uniform((1, _PAIRS + 1)) < 0.2)
    partner = jnp.argmax(alike & (tried[1:] != tried[:1]), axis=0, keepdims=True)
    return jnp.concatenate([tried[:1], jnp.take_along_axis(tried[1:], partner, axis=0)])


def _draw_pairs(stream: Stream, target: Target, state: State) -> _Pairs:
    anchors = _draw_anchors(stream, target)
    slots, usable = state.labels[anchors], (anchors[0] != anchors[1]).at[_PAIRS].set(False)
    owner, active = claim_clusters(slots, usable, len(state.counts), 3)
    owner = jnp.minimum(owner, _PAIRS)
    of_item = owner[state.labels]
    side = anchors[:, of_item] == jnp.arange(len(of_item), dtype=jnp.int32)[None]
    sizes = jax.ops.segment_sum(state.counts, owner, _PAIRS + 1)
    return _Pairs(anchors, slots, active, of_item, side, jnp.maximum(sizes, 2).astype(stream.dtype))


def _log_parts(
    target: Target, pairs: _Pairs, split: _Split, logits: Any = None
) -> tuple[Array, Array]:
    """The base's log density at both atoms, and each item's log weight on either side."""
    of_base, of_items = jax.vmap(target.terms, (0, None))(split.points, pairs.of_item)
    shares = log_sigmoid(jnp.stack([split.logit, -split.logit]))[:, pairs.of_item]
    if logits is not None:  # The items' own.
        shares = log_sigmoid(jnp.stack([logits, -logits]))
    return of_base.sum(axis=0), jnp.where(pairs.side[::-1], -jnp.inf, shares + of_items)


def _fit_one(target: Target, pairs: _Pairs, split: _Split, spread: Array) -> Scattered:
    def step(_: Array, normal: Normal) -> Normal:
        return laplace.climb(target, normal.centre, Groups(pairs.of_item), spread)

    return Scattered.mostly(lax.fori_loop(0, _MERGE_STEPS, step, laplace.blank(_mean(split))), 0.7)


def _mean(split: _Split) -> Array:
    share = sigmoid(split.logit)[:, None]
    return share * split.points[0] + (1 - share) * split.points[1]


class _SplitProposal(NamedTuple):
    logit: Array
    logit_spread: Array
    fitted: Scattered
    mean: Scattered
    gap: Scattered

    def draw(self, stream: Stream, target: Target) -> _Split:
        count, size = self.mean.normal.centre.shape
        uniforms, z = stream.uniform((4, count)), stream.normal((2, count, size + 1))
        fitted = _Split(
            self.logit + self.logit_spread * z[0, :, 0], self.fitted.draw(uniforms[:2], z[..., 1:])
        )
        logit = 1.5 * (jnp.log(uniforms[2]) - jnp.log1p(-uniforms[2]))
        mean, gap = (
            self.mean.draw(uniforms[0], z[0, :, 1:]),
            self.gap.draw(uniforms[1], z[1, :, 1:]),
        )
        parted = mean[None] + jnp.stack([sigmoid(-logit), -sigmoid(logit)])[..., None] * gap[None]
        fresh = target.draw_points(stream, 2 * count).reshape(2, count, size)
        is_fitted, is_fresh = uniforms[3] < _FITTED, uniforms[3] > 1 - _FRESH
        points = jnp.where(is_fresh[None, :, None], fresh, parted)
        points = jnp.where(is_fitted[None, :, None], fitted.points, points)
        return _Split(jnp.where(is_fitted, fitted.logit, logit), points)

    def log_density(self, split: _Split, of_base: Array) -> Array:
        fitted = norm.logpdf(split.logit, self.logit, self.logit_spread)
        fitted += self.fitted.log_density(split.points).sum(axis=0)
        vague = logistic.logpdf(split.logit, scale=1.5)
        parted = self.mean.log_density(_mean(split)) + self.gap.log_density(
            split.points[0] - split.points[1]
        )
        return _log_mixture((_FITTED, fitted), (_PARTED, vague + parted), (_FRESH, vague + of_base))


def _log_mixture(*parts: tuple[float, Array]) -> Array:
    return jax.nn.logsumexp(jnp.stack([math.log(chance) + logs for chance, logs in parts]), axis=0)


def _fit_two(target: Target, pairs: _Pairs, point: Array, spread: Array) -> _SplitProposal:
    """EM from the one atom, whose first step fits each side to its anchor alone."""
    index, count = pairs.of_item, len(point)

    def step(turn: Array, fit: tuple[Array, Normal]) -> tuple[Array, Normal]:
        parts = _log_parts(target, pairs, _Split(fit[0], fit[1].centre))[1]
        first = jnp.nan_to_num(sigmoid(parts[0] - parts[1]), nan=0.5)
        weights = jnp.where(
            turn < _ANCHOR_STEPS, pairs.side.astype(first.dtype), jnp.stack([first, 1 - first])
        )
        sizes = jnp.maximum(jax.vmap(lambda w: totals(w, Groups(index), count))(weights), 1)
        climb = jax.vmap(lambda x, w: laplace.climb(target, x, Groups(index, w), spread))
        return jnp.log(sizes[0] / sizes[1]), climb(fit[1].centre, weights)

    start = jnp.zeros_like(pairs.sizes), laplace.blank(jnp.stack([point, point]))
    logit, both = lax.fori_loop(0, _SPLIT_STEPS, step, start)
    whole = laplace.approximate(target, point, Groups(index), spread)._replace(centre=point)
    return _SplitProposal(
        logit,
        1.5 * lax.rsqrt(pairs.sizes * sigmoid(logit) * sigmoid(-logit)),
        Scattered.mostly(both, 0.8),
        Scattered.mostly(whole, 0.7, up_to=jnp.full_like(logit, 2)),
        Scattered.mostly(whole._replace(centre=0 * point), 0.7, up_to=4 * jnp.sqrt(pairs.sizes)),
    )


def _decide(stream: Stream, pairs: _Pairs, log_ratios: Array, used: Array) -> tuple[Array, ...]:
    """Which moves are made, each one's second slot, and whether the slots are all in use.

    If the splits would outgrow the capacity, no move is made.
    """
    own, other = pairs.slots
    splits, log_uniforms = own == other, jnp.log(stream.uniform(log_ratios.shape))
    passes = pairs.active & (log_uniforms < jnp.where(splits, log_ratios, -log_ratios))
    is_free = ~put(used, jnp.where(passes & ~splits, other, NOWHERE), False)
    free, needed = (jnp.cumsum(x, dtype=jnp.int32) for x in (is_free, passes & splits))
    new = jnp.sum(free[None] < needed[:, None], axis=1, dtype=jnp.int32)
    return passes & (needed[-1] <= free[-1]), jnp.where(splits, new, other), needed[-1] >= free[-1]


def split_and_merge(
    stream: Stream,
    target: Target,
    log_odds: Array,
    discount: Array,
    state: State,
    shared: SharedMeasure | None = None,
) -> tuple[State, Array, Array, Any]:
    """The new state; the number of moves accepted; whether the capacity was reached; and any shared
    measure's jumps, in their new slots."""
    space, pairs = target.space, _draw_pairs(stream, target, state)
    index, count, capacity = pairs.of_item, _PAIRS + 1, len(state.counts)
    splits, spread = pairs.slots[0] == pairs.slots[1], space.spread(target.draw_points(stream, 16))
    points = jax.vmap(space.to_point)(state.atoms)[pairs.slots]
    shapes = state.counts[pairs.slots].astype(stream.dtype) - discount
    log_jumps = (
        shared.log_jumps[pairs.slots] if shared else draw_log_gamma(stream, shapes, shapes.shape)
    )
    now = _Split(log_jumps[0] - log_jumps[1], points)

    # A merge draws the one atom, and a split then the two. Each needs the other's density.
    octave, kind = stream.uniform((2, count))
    merged = _fit_one(target, pairs, now, spread).draw(octave, stream.normal(points.shape[1:]))
    merged = choose(
        splits, points[0], choose(kind < _FRESH, target.draw_points(stream, count), merged)
    )
    proposal = _fit_two(target, pairs, merged, spread)
    drawn = proposal.draw(stream, target)
    split = _Split(
        jnp.where(splits, drawn.logit, now.logit),
        jnp.where(splits[None, :, None], drawn.points, points),
    )

    parting = shared and Parting.draw(stream, shared, pairs.slots, index, split.logit)
    was_second = state.labels == pairs.slots[1, index]
    logits = parting and parting.logits_of_items(stream, was_second, ~splits)
    base_of_two, parts = _log_parts(target, pairs, split, logits)
    base_of_one, whole = target.terms(merged, index)
    second = stream.uniform(index.shape) < sigmoid(parts[1] - parts[0])
    second = splits[index] & ~pairs.side[0] & (second | pairs.side[1])
    if parting:
        of_partition = parting.log_partition_ratio(jnp.where(splits[index], second, was_second))
    else:
        of_partition = log_partition_ratio(discount, pairs.sizes, split.logit)
    of_items = totals(difference(jnp.logaddexp(*parts), whole), Groups(index), count)
    to_one = _fit_one(target, pairs, split, spread).log_density(merged)
    log_ratios = (
        of_partition
        + of_items
        + (base_of_two - proposal.log_density(split, base_of_two))
        - (base_of_one - _log_mixture((1 - _FRESH, to_one), (_FRESH, base_of_one)))
    )
    resolved = jax.vmap(space.resolved)(jnp.stack([merged, *split.points])).all(axis=(0, 2))
    log_ratios = jnp.where(resolved, log_ratios, jnp.nan)  # Which refuses either move.
    accepted, slots, full = _decide(stream, pairs, log_ratios + log_odds, state.counts > 0)

    moved = jnp.where(second, slots[index], pairs.slots[0, index])
    of_slots, jumps = (state.atoms, shared and shared.log_jumps), [None, None]
    if parting:
        jumps = list(jnp.where(splits[None], parting.log_jumps, parting.log_whole[None]))
    for slot, point, jump, writes in (
        (pairs.slots[0], choose(splits, split.points[0], merged), jumps[0], accepted),
        (slots, split.points[1], jumps[1], accepted & splits),
    ):
        new = jax.vmap(space.to_atom)(point)[0], jump
        of_slots = put(of_slots, jnp.where(writes, slot, capacity), new)
    state = packed(jnp.where(accepted[index], moved, state.labels), of_slots, state.steps)
    return state._replace(atoms=state.atoms[0]), accepted.sum(dtype=jnp.int32), full, state.atoms[1]
