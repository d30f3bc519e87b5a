"""First labels for a chain. They have too many clusters, since merging is the easier move."""

import numpy as np

_MOST_AXES, _MOST_ROWS, _LLOYD_STEPS = 24, 5000, 10
_MOST_IN_A_REMNANT = 3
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
    if values.shape[1] <= _MOST_AXES // 4:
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


def first_labels(rng: np.random.Generator, coordinates: np.ndarray, count: int) -> np.ndarray:
    """By k-means on the first rows, from the seeds of k-means++."""
    some = coordinates[:_MOST_ROWS].astype(float)
    centres, nearest = some[rng.integers(len(some), size=1)], np.inf
    while len(centres) < count:
        nearest = np.minimum(nearest, np.sum((some - centres[-1]) ** 2, axis=1))
        if not nearest.any():
            break
        centres = np.vstack([centres, some[rng.choice(len(some), p=nearest / nearest.sum())]])

    def nearest_centre(rows: np.ndarray) -> np.ndarray:
        return np.unique(_nearest(rows, centres), return_inverse=True)[1].astype(np.int32)

    for _ in range(_LLOYD_STEPS):
        labels = nearest_centre(some)
        members = labels == np.arange(labels.max() + 1)[:, None]
        centres = members @ some / members.sum(axis=1, keepdims=True)
    return nearest_centre(coordinates)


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
