"""Groups of items, each with a Dirichlet process of concentration θ around one shared measure.

Given the shared weights β, a group's items are a Pólya urn that starts with θβₖ on cluster k. Those
that drew from that start, and not from an earlier item, count as the cluster's *tables*. The shared
measure has seen the tables alone. So a move draws β given the tables, moves the items given β, and
then draws the tables anew.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, logsumexp

from jaxbnp._xla.blocks import fill_blocks, on_cpu
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.slots import put, take, with_slots
from jaxbnp.mixture.walk import LONGEST_STEP, walk
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.log_gamma import log_rising
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

MEDIAN_CONCENTRATION = 5.0
"""Of a learned θ, for which θ / (θ + 5) is uniform. Its long tail lets the groups be all alike."""
_SLOTS_AT_ONCE, _WALKS = 8, 3


class Seating(NamedTuple):
    """What a chain holds for its groups."""

    tables: Array
    """For each slot."""
    concentration: Array

    def widened(self, capacity: int) -> "Seating":
        return self._replace(tables=with_slots(self.tables, capacity))


class _Urns(NamedTuple):
    """The items, urn after urn. Past them, `is_item` is False."""

    member: Array
    """One of the same urn."""
    rank: Array
    is_item: Array

    @classmethod
    def of(cls, urns: Array, count: int) -> "_Urns":
        """An item whose urn is `count` is left out. No sort is needed, as they are exchangeable."""
        item = lax.iota(jnp.int32, len(urns))
        first = jax.ops.segment_min(item, urns, count)
        sizes = jax.ops.segment_sum(jnp.ones_like(item), urns, count)
        own = jnp.where(take(first, urns) == item, take(sizes, urns), 0)
        ends = materialize(jnp.cumsum(own, dtype=jnp.int32))
        starts = materialize(jnp.where(own > 0, ends - own, len(item)))
        member = materialize(lax.cummax(put(jnp.zeros_like(item), starts, item)))
        return cls(member, materialize(item - take(starts, member)), item < ends[-1])


@pytree
@dataclass(frozen=True)
class Grouping:
    of_item: Array
    """From 0, and with any value for padding."""
    concentration: Array
    """Where a chain starts."""
    count: int = field(metadata={"static": True})
    """At least the number of groups."""
    ranks: Array | None = None
    """If θ is learned: for each item, in any order, how many precede it in its group."""

    def cells(self, kinds: Array, count: int) -> Array:
        """A number for each kind and group. Items of kind `count` or more get the one past all."""
        return jnp.where(kinds < count, kinds * self.count + self.of_item, count * self.count)

    def urns(self, kinds: Array, count: int) -> _Urns:
        return _Urns.of(self.cells(kinds, count), count * self.count)

    def counts(self, kinds: Array, count: int) -> Array:
        """Shaped (count, groups)."""
        ones, cells = jnp.ones_like(kinds), self.cells(kinds, count)
        return jax.ops.segment_sum(ones, cells, count * self.count).reshape(count, self.count)

    def seated(self, stream: Stream, labels: Array, log_weights: Array, theta: Array) -> Seating:
        """Given the shared weights: any step of θ with tables summed out, and then the tables."""
        capacity = len(log_weights)
        urns = self.urns(labels, capacity)
        slots, ranks = materialize(take(labels, urns.member)), urns.rank.astype(stream.dtype)
        weights = materialize(take(materialize(_positive(log_weights)), slots))

        def chances(start: Array, ranks: Array) -> Array:
            return jnp.where(urns.is_item, start / (start + ranks), 0)

        if self.ranks is not None:
            in_groups = self.ranks.astype(stream.dtype)
            own, whole = chances(theta * weights, ranks), chances(theta, in_groups)

            def log_target(change: Array) -> Array:
                rise, u = jnp.expm1(change[0]), change[0] + jnp.log(theta / MEDIAN_CONCENTRATION)
                of_prior = log_sigmoid(u) + log_sigmoid(-u)
                return of_prior + materialize(log((1 + rise * own) / (1 + rise * whole))).sum()

            lengths = LONGEST_STEP * jnp.exp(-5 * stream.uniform((_WALKS, 1)) ** 2)
            steps = lengths * stream.normal((_WALKS, 1))
            theta *= jnp.exp(walk(stream, log_target, jnp.zeros(1, stream.dtype), steps)[0])
        is_first = urns.is_item & (urns.rank == 0)
        opens = is_first | (stream.uniform(ranks.shape) < chances(theta * weights, ranks))
        return Seating(jax.ops.segment_sum(opens.astype(jnp.int32), slots, capacity), theta)

    def log_chance_of(self, tables: Array) -> Array:
        """The terms in θ of the chance of the groups' tables."""
        theta, sizes = self.concentration, jnp.bincount(self.of_item, length=self.count)
        return (
            tables.sum().astype(theta.dtype) * jnp.log(theta)
            - log_rising(theta, sizes.astype(theta.dtype)).sum()
        )

    def first_seating(self, stream: Stream, labels: Array, counts: Array) -> Seating:
        shares = counts.astype(stream.dtype) / counts.sum().astype(stream.dtype)
        return self.seated(stream, labels, jnp.log(shares), self.concentration.astype(stream.dtype))


def _positive(logs: Array) -> Array:
    return jnp.exp(jnp.maximum(logs, math.log(np.finfo(logs.dtype).tiny) * 0.8))


class SharedMeasure(NamedTuple):
    """A draw given the tables, as jumps whose sum is e to the `log_total`."""

    grouping: Grouping
    concentration: Array
    discount: Array
    log_odds: Array
    log_jumps: Array
    """For each slot."""
    log_unseen: Array
    """The jumps that new clusters would take, in order, and last the sum of the rest."""
    log_total: Array

    @classmethod
    def draw(
        cls, stream: Stream, law: PartitionLaw, grouping: Grouping, seating: Seating
    ) -> "SharedMeasure":
        tables, theta = seating.tables.astype(stream.dtype), seating.concentration
        is_used, noise = tables > 0, KeyNoise(stream, 1)
        log_odds = law.draw_log_mass(noise, tables.sum(), is_used.sum(dtype=stream.dtype))
        log_odds, unseen = law.draw_unseen_jumps(noise, len(tables), log_odds)
        jumps = draw_log_gamma(stream, jnp.where(is_used, tables - law.discount, 1), tables.shape)
        jumps = jnp.where(is_used, jumps, -jnp.inf)
        total = logsumexp(jnp.append(jumps, unseen))
        return cls(grouping, theta, law.discount, log_odds, jumps, unseen, total)

    def starts(self, log_jumps: Array) -> Array:
        """θβ."""
        return _positive(log_jumps - self.log_total + jnp.log(self.concentration))

    def reseated(self, stream: Stream, labels: Array, log_jumps: Array) -> Seating:
        return self.grouping.seated(stream, labels, log_jumps - self.log_total, self.concentration)

    def with_group_jumps(self, stream: Stream, labels: Array, block: int, table: Any) -> Any:
        """`table` as `choose_clusters` takes it, with each item's own group's jumps added."""
        capacity, of_item = len(self.log_jumps), self.grouping.of_item
        counts, starts = self.grouping.counts(labels, capacity), self.starts(self.log_jumps)
        size = min(_SLOTS_AT_ONCE, capacity) if on_cpu() else capacity

        def of_slots(number: Array, start: Array) -> Array:
            own, prior = (lax.dynamic_slice_in_dim(x, start, size) for x in (counts, starts))
            shapes = own.astype(stream.dtype) + prior[:, None]
            return draw_log_gamma(stream.child(number), shapes, shapes.shape)

        used = jnp.sum(self.log_jumps > -jnp.inf, dtype=jnp.int32)
        log_jumps = fill_blocks(of_slots, capacity, size, used)

        def with_jumps(start: Array, slots: Array) -> Array:
            groups = lax.dynamic_slice_in_dim(of_item, start, block)
            return table(start, slots) + take(log_jumps, slots).at[:, groups].get(mode="clip")

        return with_jumps

    def for_singletons(self, survives: Array) -> tuple[Array, Array]:
        """The log odds of a new singleton, and the correction that `settle` needs.

        The first of several singletons takes its weight from all the mass that survivors leave, the
        second from what the first leaves, and so on. The odds treat every one as the first.
        """
        left = jnp.append(jnp.where(survives, -jnp.inf, self.log_jumps), self.log_unseen)
        is_taken = jnp.append(
            left[: len(survives)] > -jnp.inf, jnp.ones(len(self.log_unseen), bool)
        )
        rests = lax.cumlogsumexp(left, reverse=True)
        rests = rests[jnp.nonzero(is_taken, size=len(survives))[0]]
        log_odds = rests[0] - self.log_total + jnp.log(self.concentration)
        first = jnp.where(rests[0] > -jnp.inf, rests[0], 0)  # A finite measure may leave none.
        return log_odds, jnp.cumulative_sum(rests - first, include_initial=True)


def labels_in_groups(
    stream: Stream, shared: Array, groups: Array, theta: Array, known: Array, known_groups: Array
) -> tuple[Array, Array]:
    """New items' labels after some known ones, from as many draws of the shared measure.

    Each takes the next of those draws, or else copies an earlier item of its group. The number
    of draws that were taken comes second.
    """
    every, count = jnp.concatenate([known_groups.astype(groups.dtype), groups]), len(known)
    order = jnp.argsort(every, stable=True).astype(jnp.int32)
    item = lax.iota(jnp.int32, len(every))
    first = jnp.searchsorted(every[order], groups).astype(jnp.int32)
    earlier, theta = put(item, order, item)[count:] - first, theta.astype(stream.dtype)
    opens = stream.uniform(groups.shape) * (theta + earlier.astype(stream.dtype)) <= theta
    copied = order[first + stream.below(jnp.maximum(earlier, 1))]
    source = item.at[count:].set(jnp.where(opens, item[count:], copied))
    source = lax.fori_loop(0, len(groups).bit_length(), lambda _, own: own[own], source)
    drawn = shared[jnp.cumsum(opens, dtype=jnp.int32) - 1]
    return jnp.concatenate([known.astype(drawn.dtype), drawn])[source[count:]], opens.sum()
