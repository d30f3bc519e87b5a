"""A process's partition law, checked and applied to a whole batch."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import (
    COUNT,
    ShapeLike,
    as_count,
    checked_float,
    common_shape,
    nan_unless,
)
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.partitions.counts import as_counts, counts_in
from jaxbnp.sampling import sequences
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.counting import new_clusters_pmf
from jaxbnp.sampling.prior import Prior
from jaxbnp.sampling.sampler import checked_call


class TieCalls(Prior):
    """The part of `Process` that deals in partitions."""

    def log_eppf(self, counts: Any) -> Array:
        """The log probability of one partition; differentiable in the parameters.

        Args:
            counts: Its block sizes, along the last axis. Zeros are padding.

        Returns:
            An array shaped like the leading axes of `counts`, broadcast with `batch_shape`.
        """
        counts = counts_in(self.dtype, as_counts(counts))
        common_shape(counts=counts.shape[:-1], batch_shape=self.batch_shape)
        return _log_eppf(self, counts)

    def num_clusters_pmf(self, n: int) -> Array:
        """The law of Kₙ, the number of clusters.

        With concrete parameters, time and memory are those of writing the result. Under `jit`
        or `grad` the time is quadratic in n.

        Args:
            n: The number of observations.

        Returns:
            P(Kₙ = k) for k = 0 … n, shaped `batch_shape + (n + 1,)`.
        """
        return new_clusters_pmf(self, 0.0, 0.0, as_count("n", n, minimum=0))

    def expected_num_clusters(self, n: int) -> Array:
        """The mean number of clusters, at a cost that does not grow with n.

        Args:
            n: The number of observations.

        Returns:
            E Kₙ, shaped `batch_shape`.
        """
        return _expected_num_clusters(
            self, checked_float(self.dtype, "n", as_count("n", n, 0), COUNT)
        )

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
        return sequences.partitions(self, *checked_call(self, key, shape, n, n), n)


@kernel()
def _log_eppf(prior: Prior, counts: Array) -> Array:
    def one(p: Prior, counts: Array) -> Array:
        return nan_unless(COUNT.contains(counts).all(), p.partition_law.log_eppf(counts))

    reason = "counts are whole numbers; differentiate in the parameters instead"
    return refuse_gradient(for_each(prior, one, counts), counts, reason)


@kernel()
def _expected_num_clusters(prior: Prior, n: Array) -> Array:
    def mean(p: Prior) -> Array:
        return jnp.where(n > 1, p.partition_law.expected_num_clusters(jnp.maximum(n, 2)), n)

    return for_each(prior, mean)
