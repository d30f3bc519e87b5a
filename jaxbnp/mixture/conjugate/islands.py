"""Finding many small groups that lie far apart, for the chains to start from.

A chain that starts with too few clusters learns a wide base, under which no one split gains.
All the chains would then agree on one broad cluster, however much likelier the groups are.
"""

import numpy as np

from jaxbnp.mixture.conjugate.start import nearest_centre

_MOST_ROWS, _MOST_AXES, _MOST_ISLANDS, _LEAST_SIZE = 2000, 6, 200, 3
# From a centre to the next, in deviations. Slices of one cloud are about 3.5 apart.
_LEAST_GAP = 6


def _log_evidence(rows: np.ndarray, labels: np.ndarray, variance: float) -> float:
    """Roughly, for round normal clusters of one width, against one cluster of this variance."""
    (n, size), counts = rows.shape, np.bincount(labels)
    narrowing = variance / _pooled(rows, labels)[1]
    of_labels = counts @ np.log(counts / n) + np.log(np.arange(1, len(counts) + 1)).sum()
    of_rows = (n - len(counts)) * np.log(narrowing) - np.log(counts).sum() + np.log(n)
    return size / 2 * of_rows + of_labels - len(counts)


def _pooled(rows: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float]:
    """The clusters' centres, and the variance about them."""
    centres = np.stack([np.bincount(labels, x) for x in rows.T], 1) / np.bincount(labels)[:, None]
    return centres, np.sum((rows - centres[labels]) ** 2) / (rows.size - centres.size)


def _centres(rows: np.ndarray) -> np.ndarray:
    """Of the best cut that taking the farthest row each time gives, if it has gaps."""
    # Ties are not groups.
    if 2 * len(np.unique(rows, axis=0)) <= len(rows):
        return rows[:1]
    labels, nearest = np.zeros(len(rows), int), np.sum((rows - rows[0]) ** 2, axis=1)
    most, best, whole = 0.0, labels, rows.var(axis=0).mean()
    for label in range(1, min(len(rows) // _LEAST_SIZE, _MOST_ISLANDS)):
        squares = np.sum((rows - rows[nearest.argmax()]) ** 2, axis=1)
        labels, nearest = np.where(squares < nearest, label, labels), np.minimum(squares, nearest)
        if (evidence := _log_evidence(rows, labels, whole)) > most:
            most, best = evidence, labels
    # A heavy tail is mostly single rows.
    if not best.any() or np.median(np.bincount(best)) < _LEAST_SIZE:
        return rows[:1]
    centres, variance = _pooled(rows, best)
    gaps = np.sort(np.sum((centres[:, None] - centres) ** 2, axis=2))[:, 1]
    return centres if np.median(gaps) > _LEAST_GAP**2 * variance else rows[:1]


def island_labels(coordinates: np.ndarray) -> np.ndarray:
    """By all the axes or by one, whichever has most islands. With none, every label is 0."""
    size = coordinates.shape[1]
    if not 0 < size <= _MOST_AXES:
        return np.zeros(len(coordinates), np.int32)
    views = [coordinates, *(coordinates.T[..., None] if size > 1 else ())]
    found = [(_centres(view[:_MOST_ROWS].astype(float)), view) for view in views]
    centres, view = max(found, key=lambda pair: len(pair[0]))
    return nearest_centre(view, centres)
