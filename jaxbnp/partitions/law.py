"""The interface of a partition law."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.blocks import on_cpu
from jaxbnp.partitions import gibbs
from jaxbnp.special.log_gamma import log_rising
from jaxbnp.weights.noise import KeyNoise


class PartitionLaw(ABC):
    """A law of Gibbs type: k blocks among n items have chance V(n, k) ∏ (1 - α)…(nⱼ - 1 - α).

    The discount α is below 1, and is negative only if the atoms are finite in number.
    A subclass is a pytree that supplies V. Its parameters are scalars, or columns when it draws.
    """

    discount: Array

    @property
    @abstractmethod
    def shift(self) -> Array:
        """A number c ≥ -α for which (c + 1)…(c + n - 1) takes the factorial fall out of V."""

    @abstractmethod
    def log_scaled_v(self, n: Array, k: Array) -> Array:
        """log V(n, k) (c + 1)…(c + n - 1), for 1 ≤ k ≤ n."""

    @abstractmethod
    def log_odds(self, n: Array, k: Array) -> Array:
        """log V(n, k + 1) / V(n, k), for a vector of k ≥ 1."""

    @abstractmethod
    def tie_chance(self) -> Array:
        """The chance that two items share a block, which is E Σ wᵢ²."""

    @abstractmethod
    def expected_num_clusters(self, n: Array) -> Array:
        """E Kₙ for n ≥ 2, at a cost that does not grow with n."""

    @abstractmethod
    def typical_mass(self, n: Any, k: Any) -> Any:
        """Roughly the odds of a new block after k among n ≥ 0; in NumPy, unless it is traced."""

    @abstractmethod
    def draw_log_unseen(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        """Draw the log of the mass that no block holds, before each of `more` new blocks opens."""

    @abstractmethod
    def draw_log_mass(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        """Draw log ω given k blocks among n. Given ω, V(n, k) is proportional to its k-th power."""

    def draw_num_unseen(self, noise: KeyNoise, n: Array, k: Array) -> Array | None:
        """Draw a column of the number of atoms that hold no item, or None if it is infinite."""
        return None

    def opens_cluster(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        """Draw which of `more` items open a block, after k among n ≥ 0; a row for each path."""
        if not more:
            return jnp.zeros((noise.paths, 0), bool)
        return gibbs.openers(noise.stream, self.draw_log_unseen(noise, more, n, k))

    def draw_unseen_jumps(self, noise: KeyNoise, more: int, log_mass: Array) -> tuple[Array, Array]:
        """Given log ω, the logs of the jumps of `more` new blocks, and last of the rest's sum.

        A block of n items then has the jump Gamma(n - α). Log ω comes back, raised if need be.
        """
        log_mass = jnp.maximum(log_mass, gibbs.LEAST_LOG_MASS)
        logs, first = gibbs.unseen_jumps(noise, self.discount, log_mass, more)
        return log_mass, (logs - first)[0]

    def expected_new_clusters(self, n: Array, k: Array, more: Array) -> Array | None:
        """The mean number of blocks that `more` items open after k among n, if it has a formula."""
        return None

    def draw_labels(self, noise: KeyNoise, more: int, counts: Array) -> Array:
        """Draw the blocks of `more` items. Those of `counts` come first, then new ones in order."""
        seen = counts.sum(), (counts > 0).sum(dtype=counts.dtype)
        # A law's own way takes a step for each item, which would leave another device idle.
        is_new = (type(self) if on_cpu() else PartitionLaw).opens_cluster(self, noise, more, *seen)
        return gibbs.assign_labels(noise.stream, self.discount, is_new, counts)

    def log_v(self, n: Array, k: Array) -> Array:
        """log V(n, k), for 1 ≤ k ≤ n."""
        return self.log_scaled_v(n, k) - log_rising(self.shift + 1, n - 1)

    def log_eppf(self, counts: Array) -> Array:
        """The log chance of one partition with these block sizes. Zeros are padding."""
        n, k = counts.sum(), (counts > 0).sum().astype(counts.dtype)
        log_v = self.log_scaled_v(jnp.maximum(n, 1), jnp.maximum(k, 1))
        return jnp.where(n > 1, log_v + gibbs.log_block_terms(self.discount, self.shift, counts), 0)

    def predictive(self, counts: Array) -> Array:
        """The chance that the next item joins each block and, last, that it opens one."""
        n, k = counts.sum(), (counts > 0).sum().astype(counts.dtype)
        new = jnp.exp(self.log_odds(n + 1, jnp.maximum(k, 1)[None]))
        weights = jnp.concatenate([jnp.where(counts > 0, counts - self.discount, 0), new])
        return weights / weights.sum()

    def new_clusters_pmf(self, n: Array, k: Array, more: int) -> Array:
        """The chance that `more` items open 0 … more blocks, after k among n ≥ 0."""
        if more == 0:
            return jnp.ones_like(n)[None]
        # With no items yet, the first opens a block.
        is_first = n == 0
        n, k, items = jnp.maximum(n, 1), jnp.maximum(k, 1), more - is_first.astype(n.dtype)
        opened = jnp.minimum(jnp.arange(more, dtype=n.dtype), items)
        pmf = gibbs.new_cluster_pmf(
            self.discount, n, k, items, self.log_odds(n + items, k + opened)
        )
        return jnp.where(is_first, jnp.pad(pmf[:-1], (1, 0)), pmf)
