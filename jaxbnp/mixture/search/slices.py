"""Joining clusters that are slices of one group.

From such slices a chain would learn a narrow base, under which no two of them fit better as one.
"""

from typing import NamedTuple

import numpy as np

from jaxbnp.mixture.search.partition import PRIOR_ROWS, Partition, cluster_means, packed


class _Clusters(NamedTuple):
    """In coordinates whose common covariance is the identity. One that is gone has no rows."""

    sizes: np.ndarray
    means: np.ndarray
    scatters: np.ndarray

    def losses_beside(self, i: int) -> np.ndarray:
        """What one normal law loses to two, on the line from this cluster to each other."""
        sizes, gaps = np.maximum(self.sizes, 1), self.means - self.means[i]
        squares, both = np.sum(gaps**2, axis=1), sizes + sizes[i]
        lines = gaps / np.sqrt(np.maximum(squares, 1e-300))[:, None]
        own = np.sum(lines @ self.scatters[i] * lines, axis=1)
        other = np.sum((lines[:, None] @ self.scatters)[:, 0] * lines, axis=1)

        def fit(scatter: np.ndarray, size: np.ndarray) -> np.ndarray:
            return size * (np.log(size) - np.log((scatter + PRIOR_ROWS) / (size + PRIOR_ROWS)) / 2)

        whole = own + other + squares * sizes * sizes[i] / both
        losses = fit(own, sizes[i]) + fit(other, sizes) - fit(whole, both) - np.log(both)
        return np.where((self.sizes > 0) & (np.arange(len(sizes)) != i), losses, np.inf)

    def log_evidence(self, i: int, spread: np.ndarray) -> float:
        """Roughly, with a covariance of its own, and a mean from a normal law of that spread."""
        size, prior = self.sizes[i], PRIOR_ROWS * np.eye(len(spread))
        covariance = (self.scatters[i] + prior) / (size + PRIOR_ROWS)
        own, of_mean = np.linalg.slogdet([covariance, covariance + size * np.diag(spread)])[1]
        return (size - 1) * np.log(size) - ((size + PRIOR_ROWS - 1) * own + of_mean) / 2

    def join(self, kept: int, gone: int) -> None:
        sizes, means, scatters = self
        gap, share = means[gone] - means[kept], sizes[gone] / (sizes[kept] + sizes[gone])
        scatters[kept] += scatters[gone] + sizes[kept] * share * np.outer(gap, gap)
        means[kept] += share * gap
        sizes[kept], sizes[gone] = sizes[kept] + sizes[gone], 0


def without_slices(partition: Partition) -> Partition:
    """Neighbours are joined while that loses nothing along their line.

    A wide group's slices may gain only when all are joined. So the joins go on, and the stage with
    the most evidence is kept.
    """
    rows, labels, k = partition.coordinates, partition.labels.copy(), len(partition.sizes)
    means, spread = cluster_means(rows, labels), rows.var(axis=0)
    residuals = rows - means[labels]
    scatters = np.stack([residuals[labels == i].T @ residuals[labels == i] for i in range(k)])
    clusters = _Clusters(partition.sizes.astype(float), means, scatters)
    losses = np.stack([clusters.losses_beside(i) for i in range(k)])
    best, is_free, gain = partition.labels, True, 0.0
    for _ in range(k - 1):
        kept, gone = divmod(int(losses.argmin()), k)
        is_free &= losses[kept, gone] < 0
        gain -= clusters.log_evidence(kept, spread) + clusters.log_evidence(gone, spread)
        clusters.join(kept, gone)
        gain += clusters.log_evidence(kept, spread)
        labels[labels == gone] = kept
        if is_free or gain > 0:
            best, gain = packed(labels), 0.0
        losses[gone] = losses[:, gone] = np.inf
        losses[kept] = losses[:, kept] = clusters.losses_beside(kept)
    return Partition(partition.white, best)
