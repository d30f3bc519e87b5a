"""First labels for a chain. They err toward too many clusters, since merging is the easier move."""

import numpy as np

_FEW_AXES, _MOST_AXES, _MOST_ROWS, _LLOYD_STEPS = 6, 24, 5000, 10
_MOST_IN_A_REMNANT = 3
_MANY_ROWS, _LEAST_GAIN, _RIDGE = 2000, 0.05, 0.01
# The share of a normal law's variance that is left within its two halves.
_OF_NORMAL = 1 - 2 / np.pi


def _within_halves(columns: np.ndarray) -> np.ndarray:
    """The share of each column's variance that its best cut leaves."""
    n = len(columns)
    centred, below = np.sort(columns - columns.mean(axis=0), axis=0), np.arange(1, n)[:, None]
    between = np.cumsum(centred, axis=0)[:-1] ** 2 / (below * (n - below))
    # A cut near an end would find outliers, and not groups.
    inner = between[n // 20 : n - 1 - n // 20].max(axis=0, initial=0)
    return 1 - inner / np.maximum(centred.var(axis=0), 1e-12)


def stretched(values: np.ndarray) -> np.ndarray:
    """Standardizing shrinks the columns that hold groups, and among many that would hide them."""
    if values.shape[1] <= _FEW_AXES:
        return values
    return values * np.clip(_OF_NORMAL / _within_halves(values[:_MOST_ROWS]).clip(1e-3), 1, 4)


def main_axes(coordinates: np.ndarray) -> np.ndarray:
    """In many dimensions, noise swamps the distances between items."""
    if coordinates.shape[1] <= _MOST_AXES:
        return coordinates
    some = coordinates[:_MOST_ROWS] - coordinates[:_MOST_ROWS].mean(axis=0)
    return coordinates @ np.linalg.svd(some, full_matrices=False)[2][:_MOST_AXES].T


def _nearest(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.argmax(rows @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)


def nearest_centre(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """With no label left unused."""
    return np.unique(_nearest(rows, centres), return_inverse=True)[1].astype(np.int32)


def first_labels(rng: np.random.Generator, coordinates: np.ndarray, count: int) -> np.ndarray:
    """By k-means on the first rows, from the seeds of k-means++."""
    some = coordinates[:_MOST_ROWS].astype(float)
    centres, nearest = some[rng.integers(len(some), size=1)], np.inf
    while len(centres) < count:
        nearest = np.minimum(nearest, np.sum((some - centres[-1]) ** 2, axis=1))
        if not nearest.any():
            break
        centres = np.vstack([centres, some[rng.choice(len(some), p=nearest / nearest.sum())]])
    for _ in range(_LLOYD_STEPS):
        labels = nearest_centre(some, centres)
        members = labels == np.arange(labels.max() + 1)[:, None]
        centres = members @ some / members.sum(axis=1, keepdims=True)
    labels = nearest_centre(coordinates, centres)
    if len(labels) >= _MANY_ROWS:
        return _without_slices(labels, coordinates)
    is_one_cloud = (
        coordinates.shape[1] > _FEW_AXES and not _without_slices(labels, coordinates).any()
    )
    return np.zeros_like(labels) if is_one_cloud else labels


def _without_slices(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """With clusters joined that have no gap between them.

    k-means slices up a large group. The slices teach the base to be narrow, and no two of them
    fit better as one. Among many rows, or in one wide cloud, they would last thousands of steps.
    """
    members = (labels == np.arange(labels.max() + 1)[:, None])[:, :_MOST_ROWS]
    rows = np.pad(coordinates[:_MOST_ROWS].astype(float), ((0, 0), (1, 0)), constant_values=1)
    sums = np.stack([rows[own].T @ rows[own] for own in members])
    joined = np.arange(len(sums))
    while True:
        sizes = np.maximum(sums[:, 0, 0], 1)
        means = sums[:, 0, 1:] / sizes[:, None]
        spreads = sums[:, 1:, 1:] / sizes[:, None, None] - means[:, None] * means[..., None]
        # Along the line that best parts each pair: what two normal laws gain on one, for each row.
        gaps, shares = means[:, None] - means, sizes[:, None] / (sizes[:, None] + sizes)
        within = np.average(spreads, axis=0, weights=sizes)
        lines = gaps @ np.linalg.inv(within + _RIDGE * np.eye(len(within)))
        own = np.maximum(np.sum(lines @ spreads * lines, axis=2), 1e-12)
        between = np.sum(lines * gaps, axis=2) ** 2
        whole = shares * own + (shares * own).T + shares * shares.T * between
        half = shares * (np.log(whole / own) / 2 + np.log(shares))
        is_used = sums[:, 0, 0] > 0
        gains = np.where(np.triu(is_used & is_used[:, None], 1), half + half.T, np.inf)
        kept, gone = np.unravel_index(gains.argmin(), gains.shape)
        if gains[kept, gone] > _LEAST_GAIN:
            return np.unique(joined[labels], return_inverse=True)[1].astype(np.int32)
        sums[kept], sums[gone], joined[joined == gone] = sums[kept] + sums[gone], 0, kept


def without_remnants(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray | None:
    """With the rows of tiny clusters moved to the nearest others, or None if none need moving.

    In many dimensions a surplus cluster wears down to the two or three rows that are most alike.
    Its atom then fits them so well that they stay for thousands of steps. A real one forms again.
    """
    sizes = np.bincount(labels)
    kept, moves = np.flatnonzero(sizes > _MOST_IN_A_REMNANT), sizes[labels] <= _MOST_IN_A_REMNANT
    if coordinates.shape[1] < _MOST_AXES or not (kept.size and moves.any()):
        return None
    centres = np.stack([coordinates[labels == label].mean(axis=0) for label in kept])
    labels = np.searchsorted(kept, labels).astype(np.int32)
    labels[moves] = _nearest(coordinates[moves], centres)
    return labels
