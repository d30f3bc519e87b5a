"""A process's partition law, checked and applied to a whole batch."""

from functools import partial
from typing import Any

import jax
from jax import Array

from jaxbnp._support.checks import COUNT, Shape, ShapeLike, as_count, common_shape, nan_unless
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.partitions.counts import as_counts
from jaxbnp.processes.batching import for_each, over_paths
from jaxbnp.processes.prior import Prior
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise


class TieCalls(Prior):
    """The part of `Process` that deals in partitions."""

    def log_eppf(self, counts: Any) -> Array:
        """The log probability of one partition; differentiable in the parameters.

        Args:
            counts: Its block sizes, along the last axis. Zeros are padding.

        Returns:
            An array shaped like the leading axes of `counts`, broadcast with `batch_shape`.
        """
        counts = as_counts(counts).astype(self.dtype)
        common_shape(counts=counts.shape[:-1], batch_shape=self.batch_shape)
        return _log_eppf(self, counts)

    def num_clusters_pmf(self, n: int) -> Array:
        """The law of Kₙ, the number of clusters. Time is quadratic in n, and memory linear.

        Args:
            n: The number of observations.

        Returns:
            P(Kₙ = k) for k = 0 … n, shaped `batch_shape + (n + 1,)`.
        """
        return _num_clusters_pmf(self, as_count("n", n, minimum=0))

    def expected_num_clusters(self, n: int) -> Array:
        """The mean number of clusters.

        Args:
            n: The number of observations.

        Returns:
            E Kₙ, shaped `batch_shape`.
        """
        return _expected_num_clusters(self, as_count("n", n, minimum=0))

    def sample_partition(self, key: Array, n: int, shape: ShapeLike = ()) -> Array:
        """Draw the ties among observations, exactly.

        Args:
            key: A JAX random key.
            n: The number of observations.
            shape: How many partitions to draw from each member of the batch.

        Returns:
            Each one's cluster, numbered from 0 in order of appearance, shaped
            `shape + batch_shape + (n,)`. Invalid traced parameters give -1 throughout.
        """
        n = as_count("n", n)
        return _sample_partition(self, key, self._check_request(key, shape, n), n)


@jax.jit
def _log_eppf(prior: Prior, counts: Array) -> Array:
    def one(p: Prior, counts: Array) -> Array:
        return nan_unless(COUNT.contains(counts).all(), p.partition_law.log_eppf(counts))

    reason = "counts are whole numbers; differentiate in the parameters instead"
    return refuse_gradient(for_each(prior, one, counts), counts, reason)


@partial(jax.jit, static_argnums=1)
def _num_clusters_pmf(prior: Prior, n: int) -> Array:
    return for_each(prior, lambda p: p.partition_law.num_clusters_pmf(n, n))


@partial(jax.jit, static_argnums=1)
def _expected_num_clusters(prior: Prior, n: int) -> Array:
    return for_each(
        prior, lambda p: p.partition_law.expected_num_clusters(n) if n else 0 * p.discount
    )


@partial(jax.jit, static_argnums=(2, 3))
def _sample_partition(prior: Prior, key: Array, leading: Shape, n: int) -> Array:
    def draw(rows: Prior, noise: KeyNoise) -> Array:
        return rows.partition_law.draw_labels(noise, n)

    return over_paths(prior, draw, Stream.from_key(key, prior.dtype), leading, n)
