"""Splitting and merging several clusters at once: what both kinds of target share.

A pair of anchor items names a cluster to split, or two to merge, as in Jain and Neal (2004). Give
two clusters of N items a share w ~ Beta(n₁ - α, n₂ - α). Their other labels then sum out, and with
atoms a and b they weigh

    odds · Γ(N - 2α) / (Γ(1 - α) Γ(N - α)) · (w (1 - w))^(-α) · H(a) H(b) f(y₁ | a) f(y₂ | b)
         · ∏ (w f(y | a) + (1 - w) f(y | b)),

against H(c) ∏ f(y | c) for one cluster with atom c. So a move proposes only (w, a, b) or c, and
never has to guess the labels, which for large clusters it could not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp.mixture.groups import SharedMeasure
from jaxbnp.mixture.slots import NOWHERE, take
from jaxbnp.special.log_gamma import log_gamma_ratio
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

_FURTHEST_LOGIT = 1e6


def claim_clusters(slots: Array, usable: Array, capacity: int, rounds: int) -> tuple[Array, Array]:
    """The active pair that holds each slot, or `NOWHERE`; and which pairs are active.

    In each round a pair claims its clusters unless an earlier one that is still waiting has an
    anchor in them. No move of an active pair changes that.
    """
    pair = jnp.arange(len(usable), dtype=jnp.int32)
    holds = (slots[..., None] == jnp.arange(capacity, dtype=slots.dtype)[None, None]).any(axis=0)
    meets, active = (holds[:, None] & holds[None]).any(axis=2), jnp.zeros_like(usable)
    for _ in range(rounds):
        waiting = usable & ~(meets & active[None]).any(axis=1)
        active |= waiting & ~(meets & waiting[None] & (pair[None] < pair[:, None])).any(axis=1)
    return jnp.where(holds & active[:, None], pair[:, None], NOWHERE).min(axis=0), active


def log_partition_ratio(discount: Array, sizes: Array, logit: Array) -> Array:
    """Of two clusters to one, but for the odds. The anchors' shares are the logit's Jacobian."""
    shares = log_sigmoid(logit) + log_sigmoid(-logit)
    return (
        -log_gamma_ratio(discount, sizes - 2 * discount) - gammaln(1 - discount) - discount * shares
    )


class Parting(NamedTuple):
    """How each group shares the items of a pair of clusters, in a split or a merge.

    The pair's shared jump is parted by a logit. Half of the moves give each
    group a share of its own, from its exact law, which lets clusters that are alike merge. The rest
    lend every group the one share, which lets a real split succeed, and then correct for that.
    """

    shared: SharedMeasure
    of_item: Array
    """Each item's pair, or the number of pairs or more for none."""
    logit: Array
    log_whole: Array
    is_lent: Array

    @classmethod
    def draw(
        cls, stream: Stream, shared: SharedMeasure, slots: Array, of_item: Array, logit: Array
    ) -> "Parting":
        first, second = shared.log_jumps[slots]
        whole = jnp.where(slots[0] == slots[1], first, jnp.logaddexp(first, second))
        return cls(shared, of_item, logit, whole, stream.uniform(()) < 0.5)

    @property
    def log_jumps(self) -> Array:
        """Of the two sides."""
        return self.log_whole[None] + log_sigmoid(jnp.stack([self.logit, -self.logit]))

    def _kinds(self, is_second: Array, takes_part: Array) -> Array:
        count = len(self.logit)
        takes_part = take(takes_part, self.of_item) & (self.of_item < count)
        return jnp.where(takes_part, is_second * count + self.of_item, 2 * count).astype(jnp.int32)

    def logits_of_items(self, stream: Stream, is_second: Array, merges: Array) -> Array:
        """Only a merge has sides yet, to which its groups' shares must answer."""
        grouping, count = self.shared.grouping, len(self.logit)

        def their_own() -> Array:
            counts = grouping.counts(self._kinds(is_second, merges), 2 * count)
            shapes = counts.astype(stream.dtype) + self.shared.starts(self.log_jumps).reshape(-1, 1)
            logs = draw_log_gamma(stream, shapes, shapes.shape)
            own = (logs[:count] - logs[count:]).clip(-_FURTHEST_LOGIT, _FURTHEST_LOGIT)
            return take(own.ravel(), grouping.cells(self.of_item, count))

        return lax.cond(self.is_lent, lambda: take(self.logit, self.of_item), their_own)

    def log_correction(self, is_second: Array) -> Array:
        """The chance of these sides under the groups' urns, over that under the lent share."""
        grouping, count = self.shared.grouping, len(self.logit)
        kinds = self._kinds(is_second, jnp.ones(count, bool))

        def of_urns(kinds: Array, starts: Array) -> Array:
            """An urn's rising factorial, over the power of its start."""
            urns = grouping.urns(kinds, len(starts))
            own = materialize(jnp.where(urns.is_item, take(kinds, urns.member), len(starts)))
            ratios = materialize(1 + urns.rank.astype(starts.dtype) / take(starts, own))
            logs = materialize(log(ratios))
            return jax.ops.segment_sum(logs, own, len(starts))

        sides = of_urns(kinds, self.shared.starts(self.log_jumps).ravel())
        whole = of_urns(self.of_item, self.shared.starts(self.log_whole))
        return sides[:count] + sides[count:] - whole

    def log_partition_ratio(self, is_second: Array) -> Array:
        """As the function of that name."""
        discount, shares = self.shared.discount, log_sigmoid(self.logit) + log_sigmoid(-self.logit)
        of_jumps = -discount * (self.log_whole + shares) - gammaln(1 - discount)
        return of_jumps + lax.cond(
            self.is_lent, lambda: self.log_correction(is_second), lambda: jnp.zeros_like(shares)
        )
