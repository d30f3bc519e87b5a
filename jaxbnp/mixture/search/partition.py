"""A partition of whitened rows, scored and improved as normal clusters that differ only in size.

The clusters' means differ in a few discriminant directions, and each of those must pay for its
parameters. So columns of noise cost nothing, and lend nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LEAST_WITHIN = 1e-12
# In nats. Akaike's is 1, but the labels are fitted too.
_COST_OF_A_PARAMETER = 1.5
# A cluster's variance is shrunk toward the common one by this many rows' worth.
PRIOR_ROWS = 2
# In nats, a little over the best scores of simulated clouds.
_LUCK, _LUCK_OF_A_DIRECTION = 6, 1.2


def packed(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def cluster_means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    from scipy.sparse import csc_array  # Deferred: SciPy is slow to import.

    shares = 1 / np.bincount(labels)[labels]
    return csc_array((shares, labels, np.arange(len(labels) + 1))) @ rows


@dataclass(frozen=True)
class Partition:
    white: np.ndarray
    labels: np.ndarray
    """With none unused."""

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels)

    @cached_property
    def _discriminants(self) -> tuple[np.ndarray, np.ndarray]:
        """The directions, scaled to a deviation of 1 within clusters; and what each gains."""
        (n, size), k = self.white.shape, len(self.sizes)
        means = cluster_means(self.white, self.labels)
        between = (means - self.sizes @ means / n) * np.sqrt(self.sizes / n)[:, None]
        squares, axes = (x[..., ::-1][..., : k - 1] for x in np.linalg.eigh(between.T @ between))
        within = np.maximum(1 - squares, _LEAST_WITHIN)
        earlier = np.arange(1, len(within) + 1)
        costs = (size - earlier) * _COST_OF_A_PARAMETER + (k - earlier) * np.log1p(n / k) / 2
        gains = -(n - k + 1) / 2 * np.log(within * n / (n - k + 1)) - costs
        count = np.argmax(np.cumsum(gains)) + 1 if k > 1 else 0
        return (axes / np.sqrt(within))[:, :count], gains[:count]

    @property
    def axes(self) -> np.ndarray:
        return self._discriminants[0]

    @cached_property
    def coordinates(self) -> np.ndarray:
        return self.white @ self.axes

    @cached_property
    def _centres(self) -> np.ndarray:
        return cluster_means(self.coordinates, self.labels)

    def _squares_beside(self, white: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Of each row, in the directions that do not discriminate."""
        along = coordinates**2 @ (1 / np.sum(self.axes**2, axis=0))
        return np.maximum(np.einsum("ij,ij->i", white, white) - along, 0)

    @cached_property
    def _variances(self) -> np.ndarray:
        """Each cluster's, over the common one."""
        misses = self.coordinates - self._centres[self.labels]
        squares = np.sum(misses**2, axis=1) + self._squares_beside(self.white, self.coordinates)
        sums = np.bincount(self.labels, squares / max(squares.mean(), 1e-300))
        return (sums + PRIOR_ROWS) / (self.sizes + PRIOR_ROWS)

    @cached_property
    def score(self) -> float:
        """Roughly the log posterior, over that of one cluster."""
        from scipy.special import gammaln  # Deferred: SciPy is slow to import.

        (n, size), k = self.white.shape, len(self.sizes)
        theta = max(k / np.log1p(n / k), 1)
        of_labels = (
            gammaln(self.sizes).sum() + k * np.log(theta) + gammaln(theta) - gammaln(theta + n)
        )
        of_variances = -size * (self.sizes + PRIOR_ROWS) @ np.log(self._variances) / 2
        of_variances -= (k - 1) * np.log1p(n / k / PRIOR_ROWS) / 2
        return of_labels + np.log(n) + of_variances + self._discriminants[1].sum()

    @property
    def is_beyond_chance(self) -> bool:
        """The search tries so many directions that a small normal cloud can score above 0."""
        return self.score > _LUCK + _LUCK_OF_A_DIRECTION * self.white.shape[1]

    @property
    def overcharge(self) -> float:
        """About what the model's prior charges these means for directions in which they are alike.

        That prior spreads means evenly over all directions. So small groups that lie along a few of
        many directions have less posterior than one cloud, however wide the gaps between them are.
        """
        (n, size), k, used = self.white.shape, len(self.sizes), self.axes.shape[1]
        price = (1 + np.log1p(n / k * self._centres.var(axis=0).sum() / size)) / 2
        # Clusters of fewer rows than directions, such as outliers, fit in those wherever they lie.
        return max(np.sum(self.sizes > used) - 1 - used, 0) * (size - used) * price

    def labels_of(self, white: np.ndarray) -> np.ndarray:
        """The likeliest cluster of each of any rows."""
        own, centres = self.coordinates if white is self.white else white @ self.axes, self._centres
        squares = np.sum(own**2, axis=1) + self._squares_beside(white, own)
        terms = np.c_[own, squares, np.ones(len(own))]
        factors = np.c_[centres, np.full(len(centres), -0.5), -np.sum(centres**2, axis=1) / 2]
        factors /= self._variances[:, None]
        factors[:, -1] += np.log(self.sizes) - white.shape[1] * np.log(self._variances) / 2
        return np.argmax(terms @ factors.T, axis=1)

    def refined(self, steps: int) -> "Partition":
        """By classification EM (Celeux and Govaert 1992)."""
        own = self
        for _ in range(steps):
            labels = packed(own.labels_of(own.white))
            if np.array_equal(labels, own.labels):
                break
            own = Partition(own.white, labels)
        return own
