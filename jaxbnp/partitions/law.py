"""The interface of a partition law."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp.partitions import gibbs
from jaxbnp.weights.noise import KeyNoise


class PartitionLaw(ABC):
    """A law of Gibbs type: k blocks among n items have chance V(n, k) ∏ (1 - α)…(nⱼ - 1 - α).

    A subclass is a pytree that supplies V. Its parameters are scalars, or columns when it draws.
    """

    discount: Array

    @abstractmethod
    def log_v(self, n: Array, k: Array, capacity: int) -> Array:
        """log V(n, k), for 1 ≤ k ≤ capacity."""

    @abstractmethod
    def log_odds(self, n: Array, k: Array) -> Array:
        """log V(n, k + 1) / V(n, k), for a vector of k ≥ 1."""

    @abstractmethod
    def tie_chance(self) -> Array:
        """The chance that two items share a block, which is E Σ wᵢ²."""

    @abstractmethod
    def opens_cluster(self, noise: KeyNoise, n: int) -> Array:
        """Draw which of n items open a block, a row for each path."""

    def draw_labels(self, noise: KeyNoise, n: int) -> Array:
        """Draw the block of each of n items, numbered in order of appearance."""
        return gibbs.assign_labels(noise.stream, self.discount, self.opens_cluster(noise, n))

    def log_eppf(self, counts: Array) -> Array:
        """The log chance of one partition with these block sizes. Zeros are padding."""
        n, k = counts.sum(), (counts > 0).sum().astype(counts.dtype)
        log_v = self.log_v(jnp.maximum(n, 1), jnp.maximum(k, 1), counts.size)
        return jnp.where(n > 1, log_v + gibbs.log_block_terms(self.discount, counts), 0)

    def predictive(self, counts: Array) -> Array:
        """The chance that the next item joins each block and, last, that it opens one."""
        n, k = counts.sum(), (counts > 0).sum().astype(counts.dtype)
        new = jnp.exp(self.log_odds(n + 1, jnp.maximum(k, 1)[None]))
        weights = jnp.concatenate([jnp.where(counts > 0, counts - self.discount, 0), new])
        return weights / weights.sum()

    def num_clusters_pmf(self, n: int, most: int) -> Array:
        """P(Kₙ = k) for k = 0 … most, given that Kₙ ≤ most."""
        one = jnp.ones_like(self.discount)
        return jnp.pad(self._pmf_after(one, one, n - 1, most - 1), (1, 0)) if n else one[None]

    def new_clusters_pmf(self, n: Array, k: Array, more: int, most: int) -> Array:
        """The same for the blocks that `more` items open, after k among n."""
        return lax.cond(
            n > 0,
            lambda: self._pmf_after(jnp.maximum(n, 1), jnp.maximum(k, 1), more, most),
            lambda: self.num_clusters_pmf(more, most),
        )

    def _pmf_after(self, n: Array, k: Array, more: int, most: int) -> Array:
        log_odds = self.log_odds(n + more, k + jnp.arange(most, dtype=n.dtype))
        return gibbs.new_cluster_pmf(self.discount, n, k, more, log_odds)

    def expected_num_clusters(self, n: int) -> Array:
        """E Kₙ, for n ≥ 1."""
        return jnp.sum(self.num_clusters_pmf(n, n) * jnp.arange(n + 1, dtype=self.discount.dtype))
