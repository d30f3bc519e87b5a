"""Splits and merges, as `pairs` sets out, with normal proposals for the atoms."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import logistic, norm

from jaxbnp._support.checks import nan_unless
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import on_cpu
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.split_merge.pairs import Parting, claim_clusters, log_partition_ratio
from jaxbnp.mixture.slots import NOWHERE, choose, put, take
from jaxbnp.mixture.state import ChainState, packed
from jaxbnp.mixture.targets import laplace
from jaxbnp.mixture.targets.general import GeneralTarget, Members, difference, sums
from jaxbnp.mixture.targets.laplace import Approximation, Scattered
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream

_PAIRS = 24
_LANDMARKS = 16
# Among so few items with scalar atoms, splits add no effective draws, and triple the compiling.
_FEW_ITEMS = 128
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


def _draw_anchors(stream: Stream, target: GeneralTarget, landmarks: Any) -> Array:
    """Most pairs like the same one of some draws of the base best, whatever the state is."""
    n = target.likelihood.n

    def nearer(best: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        fit = target.of_one(take(landmarks, number))
        return (jnp.fmax(best[0], fit), jnp.where(fit > best[0], number, best[1])), None

    start = jnp.full(n, -jnp.inf, stream.dtype), jnp.zeros(n, jnp.int32)
    numbers = jnp.arange(_LANDMARKS, dtype=jnp.int32)
    (_, cell), _ = lax.scan(nearer, start, numbers, unroll=not on_cpu())
    tried = stream.below(jnp.full((33, _PAIRS + 1), n, jnp.int32))
    alike = (cell[tried[1:]] == cell[tried[:1]]) | (stream.uniform((1, _PAIRS + 1)) < 0.2)
    partner = jnp.argmax(alike & (tried[1:] != tried[:1]), axis=0, keepdims=True)
    return jnp.concatenate([tried[:1], jnp.take_along_axis(tried[1:], partner, axis=0)])


def _pairs_of(anchors: Array, state: ChainState, dtype: Any) -> _Pairs:
    slots, usable = state.labels[anchors], (anchors[0] != anchors[1]).at[_PAIRS].set(False)
    owner, active = claim_clusters(slots, usable, len(state.counts), 3)
    owner = jnp.minimum(owner, _PAIRS)
    of_item = owner[state.labels]
    side = anchors[:, of_item] == jnp.arange(len(of_item), dtype=jnp.int32)[None]
    sizes = jax.ops.segment_sum(state.counts, owner, _PAIRS + 1)
    return _Pairs(anchors, slots, active, of_item, side, jnp.maximum(sizes, 2).astype(dtype))


def _log_parts(
    target: GeneralTarget, pairs: _Pairs, split: _Split, logits: Any = None
) -> tuple[Array, Array]:
    """The base's log density at both atoms, and each item's log weight on either side."""
    of_base, of_items = jax.vmap(target.terms, (0, None))(split.points, pairs.of_item)
    shares = log_sigmoid(jnp.stack([split.logit, -split.logit]))[:, pairs.of_item]
    if logits is not None:  # The items' own.
        shares = log_sigmoid(jnp.stack([logits, -logits]))
    return of_base.sum(axis=0), jnp.where(pairs.side[::-1], -jnp.inf, shares + of_items)


def _fit_one(target: GeneralTarget, pairs: _Pairs, split: _Split, spread: Array) -> Scattered:
    def step(_: Array, normal: Approximation) -> Approximation:
        return laplace.climb(target, normal.centre, Members(pairs.of_item), spread)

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

    def draw(self, stream: Stream, fresh: Array) -> _Split:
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
        is_fitted, is_fresh = uniforms[3] < _FITTED, uniforms[3] > 1 - _FRESH
        points = jnp.where(is_fresh[None, :, None], fresh, parted)
        points = jnp.where(is_fitted[None, :, None], fitted.points, points)
        return _Split(jnp.where(is_fitted, fitted.logit, logit), points)

    def log_densities(self, split: _Split) -> list[Array]:
        """Of a fitted split, of parted atoms, and of a logit that was not fitted."""
        fitted = norm.logpdf(split.logit, self.logit, self.logit_spread)
        fitted += self.fitted.log_density(split.points).sum(axis=0)
        vague = logistic.logpdf(split.logit, scale=1.5)
        parted = self.mean.log_density(_mean(split)) + self.gap.log_density(
            split.points[0] - split.points[1]
        )
        return [fitted, parted, vague]


def _log_mixture(*parts: tuple[float, Array]) -> Array:
    return jax.nn.logsumexp(jnp.stack([math.log(chance) + logs for chance, logs in parts]), axis=0)


def _fit_two(target: GeneralTarget, pairs: _Pairs, point: Array, spread: Array) -> _SplitProposal:
    """EM from the one atom, whose first step fits each side to its anchor alone."""
    index, count = pairs.of_item, len(point)

    def step(
        turn: Array, fit: tuple[Array, Approximation, Approximation]
    ) -> tuple[Array, Approximation, Approximation]:
        """Turn -1 only finds the shape of the whole."""
        centres = jnp.where(turn > 0, fit[1].centre, point[None])
        parts = _log_parts(target, pairs, _Split(fit[0], centres))[1]
        first = jnp.nan_to_num(sigmoid(parts[0] - parts[1]), nan=0.5)
        of_anchors = (pairs.side | (turn < 0)).astype(first.dtype)
        weights = jnp.where(turn < _ANCHOR_STEPS, of_anchors, jnp.stack([first, 1 - first]))
        sizes = jnp.maximum(jax.vmap(lambda w: sums(w, Members(index), count))(weights), 1)
        climb = jax.vmap(lambda x, w: laplace.climb(target, x, Members(index, w), spread))
        both = climb(centres, weights)
        return jnp.log(sizes[0] / sizes[1]), both, choose(turn < 0, take(both, 0), fit[2])

    start: Any = (
        jnp.zeros_like(pairs.sizes),
        *map(laplace.blank, (jnp.stack([point, point]), point)),
    )
    logit, both, whole = loops.scan(
        lambda fit, turn: (step(turn, fit), None), start, jnp.arange(-1, _SPLIT_STEPS)
    )[0]
    whole = whole._replace(centre=point)
    return _SplitProposal(
        logit,
        1.5 * lax.rsqrt(pairs.sizes * sigmoid(logit) * sigmoid(-logit)),
        Scattered.mostly(both, 0.8),
        Scattered.mostly(whole, 0.7, up_to=jnp.full_like(logit, 2)),
        Scattered.mostly(whole._replace(centre=0 * point), 0.7, up_to=4 * jnp.sqrt(pairs.sizes)),
    )


def _propose(
    stream: Stream, target: GeneralTarget, pairs: _Pairs, now: _Split, fresh: Array, spread: Array
) -> tuple[Array, _Split, list[Array]]:
    """The one atom and the two; the one's log density, and then the two's `log_densities`.

    A merge draws the one, and a split then the two. Each needs the other's density, so the one is
    fitted before and after, in a loop that compiles it once. Atoms out of reach get NaN densities.
    """
    splits = pairs.slots[0] == pairs.slots[1]

    def draw(one: Scattered) -> tuple[Array, _Split, list[Array]]:
        octave, kind = stream.uniform((2, len(splits)))
        fitted = one.draw(octave, stream.normal(fresh.shape[1:]))
        merged = choose(splits, now.points[0], choose(kind < _FRESH, fresh[0], fitted))
        is_near = laplace.is_within_reach(now.points, merged[None], spread).all(axis=0) | splits
        merged = choose(is_near, merged, now.points[0])
        proposal = _fit_two(target, pairs, merged, spread)
        drawn = proposal.draw(stream, fresh[1:])
        is_near &= laplace.is_within_reach(drawn.points, merged[None], spread).all(axis=0) | ~splits
        points = jnp.where((splits & is_near)[None, :, None], drawn.points, now.points)
        split = _Split(jnp.where(splits, drawn.logit, now.logit), points)
        return merged, split, [nan_unless(is_near, x) for x in proposal.log_densities(split)]

    def turn(found: Any, is_first: Array) -> tuple[Any, Array]:
        one = _fit_one(target, pairs, found[1], spread)
        found = loops.cond(is_first, lambda: draw(one), lambda: found)
        return found, one.log_density(found[0])

    blank = now.points[0], now, [now.logit] * 3
    (merged, split, to_two), to_one = loops.scan(turn, blank, jnp.array([True, False]))
    return merged, split, [to_one[1], *to_two]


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
    stream: Stream, state: ChainState, target: GeneralTarget
) -> tuple[ChainState, MoveInfo]:
    drawn, (all_jumps, log_odds, discount, shared) = state.spares, state.jumps
    space, count, capacity = target.space, _PAIRS + 1, len(state.counts)
    pairs = _pairs_of(_draw_anchors(stream, target, drawn), state, stream.dtype)
    every = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), state.atoms, drawn)
    points, landmarks, fresh = jnp.split(
        jax.vmap(space.to_point)(every), [capacity, capacity + _LANDMARKS]
    )
    index, splits, points = pairs.of_item, pairs.slots[0] == pairs.slots[1], points[pairs.slots]
    log_jumps = all_jumps[pairs.slots]
    now = _Split(log_jumps[0] - log_jumps[1], points)

    given = pairs, now, fresh.reshape(3, count, -1), space.spread(landmarks)
    merged, split, log_proposals = _propose(stream, target, *given)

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
    of_items = sums(difference(jnp.logaddexp(*parts), whole), Members(index), count)
    to_one, fitted, parted, vague = log_proposals
    to_two = _log_mixture(
        (_FITTED, fitted), (_PARTED, vague + parted), (_FRESH, vague + base_of_two)
    )
    log_ratios = (
        of_partition
        + of_items
        + (base_of_two - to_two)
        - (base_of_one - _log_mixture((1 - _FRESH, to_one), (_FRESH, base_of_one)))
    )
    resolved = jax.vmap(space.resolved)(jnp.stack([merged, *split.points])).all(axis=(0, 2))
    log_ratios = jnp.where(resolved, log_ratios, jnp.nan)  # Which refuses either move.
    accepted, slots, full = _decide(stream, pairs, log_ratios + log_odds, state.counts > 0)

    moved = jnp.where(second, slots[index], pairs.slots[0, index])
    written = jnp.stack([choose(splits, split.points[0], merged), split.points[1]])
    jumps = parting and jnp.where(splits[None], parting.log_jumps, parting.log_whole[None])
    places = jnp.where(
        jnp.stack([accepted, accepted & splits]), jnp.stack([pairs.slots[0], slots]), capacity
    )
    new = jax.vmap(jax.vmap(space.to_atom))(written)[0], jumps
    of_slots = put((state.atoms, shared and all_jumps), places, new)
    labels, (atoms, jumps), *_ = packed(jnp.where(accepted[index], moved, state.labels), of_slots)
    state = state._replace(labels=labels, atoms=atoms).with_jumps(jumps if shared else all_jumps)
    return state, MoveInfo(full, splits_and_merges=accepted.sum(dtype=jnp.int32))


def _cost(target: Target) -> float | None:
    if not isinstance(target, GeneralTarget) or not target.space.size or target.length < 2:
        return None
    if target.space.size == 1 and target.length <= _FEW_ITEMS and not target.grouping:
        return None
    return 1500 + 40 * target.pass_cost


SPLIT_MERGE = Move(
    split_and_merge, _cost, lambda *_: _LANDMARKS + 3 * (_PAIRS + 1), early_steps=400
)
