"""Splitting and merging several clusters at once: what both kernels share.

A pair of anchor items names a cluster to split, or two to merge. Give two clusters of N items a
share w ~ Beta(n₁ - α, n₂ - α). Their other labels then sum out, and with atoms a and b they weigh

    odds · Γ(N - 2α) / (Γ(1 - α) Γ(N - α)) · (w (1 - w))^(-α) · H(a) H(b) f(y₁ | a) f(y₂ | b)
         · ∏ (w f(y | a) + (1 - w) f(y | b)),

against H(c) ∏ f(y | c) for one cluster with atom c. So a move proposes only (w, a, b) or c, and
never has to guess the labels, which for large clusters it could not.
"""

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid

from jaxbnp.mixture.reassign import NOWHERE
from jaxbnp.special.log_gamma import log_gamma_1m, log_gamma_ratio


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
        -log_gamma_ratio(discount, sizes - 2 * discount)
        - log_gamma_1m(discount)
        - discount * shares
    )
