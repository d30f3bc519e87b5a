"""Views of the rows in few dimensions, in one of which any groups should show.

In all the columns at once, noise swamps the distances between rows. So there are three sets of
axes: the columns, the principal components, and the invariant coordinates (Tyler, Critchley,
Dümbgen and Oja 2009), which no rotation of the table changes. A view takes the most promising few.
"""

from collections.abc import Iterator

import numpy as np

_SIZES, _SINGLE_AXES = (1, 2, 3, 5, 9), 3
_BINS, _PURSUIT_STEPS = 6, 30
# Whitening needs this many rows for each dimension, or it makes every split look good.
_ROWS_FOR_A_DIMENSION = 5


def standardized(rows: np.ndarray) -> np.ndarray:
    shifted = rows - rows[0]  # A constant's mean is rounded, and would leave a remainder.
    return (shifted - shifted.mean(axis=0)) / np.maximum(shifted.std(axis=0), 1e-300)


def principal_axes(centred: np.ndarray) -> np.ndarray:
    """The matrix that whitens the rows, with the direction of most variance first."""
    _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
    varies = spreads > 1e-7 * spreads.max(initial=0)
    return axes[varies].T * (len(centred) ** 0.5 / spreads[varies])


def gaps(axes: np.ndarray) -> np.ndarray:
    """For each column, its entropy on a coarse scale less that on a fine one (Vasicek 1976)."""
    ordered = np.sort(axes, axis=0)

    def entropy(lag: int) -> np.ndarray:
        spacings = np.maximum(ordered[lag:] - ordered[:-lag], 1e-12)
        return np.log(spacings / lag).mean(axis=0)

    return entropy(max(len(axes) // 3, 1)) - entropy(max(min(len(axes) // 40, 6), 1))


def _dependence(axes: np.ndarray) -> np.ndarray:
    """For each column, its most mutual information with another, beyond that of a correlation."""
    n, size = axes.shape
    bins = np.argsort(np.argsort(axes, axis=0), axis=0) * _BINS // n
    dummies = np.float32(bins[..., None] == np.arange(_BINS)).reshape(n, -1)
    shares = (dummies.T @ dummies / n).reshape(size, _BINS, size, _BINS)
    information = np.sum(shares * np.log(np.maximum(shares * _BINS**2, 1e-9)), axis=(1, 3))
    scores = standardized(bins)
    of_normal = -np.log(np.maximum(1 - (scores.T @ scores / n) ** 2, 1e-9)) / 2
    return (information - of_normal).max(axis=0, where=~np.eye(size, dtype=bool), initial=0)


def _promise(axes: np.ndarray) -> np.ndarray:
    return np.argsort(-gaps(axes) - _dependence(axes))


def whitening(columns: np.ndarray) -> np.ndarray:
    """Of standardized columns. If they are many, it keeps the gappiest and the main components."""
    axes, most = principal_axes(columns), max(len(columns) // _ROWS_FOR_A_DIMENSION, 2)
    if axes.shape[1] <= most:
        return axes
    gappiest = np.eye(len(axes))[:, np.argsort(-gaps(columns))[: most // 2]]
    kept = np.hstack([gappiest, axes[:, : most - most // 2]])
    return kept @ principal_axes(columns @ kept)


def _pursued(white: np.ndarray, axes: np.ndarray, moment: int) -> np.ndarray:
    """Each axis, turned to a nearby extreme of a cumulant by FastICA's steps (Hyvärinen 1999).

    An invariant coordinate is a few degrees off in a small table, and that blurs its gaps. It
    misses a group of a fifth of the rows, which has no kurtosis, but is skewed.
    """
    for _ in range(_PURSUIT_STEPS):
        powers = (along := white @ axes) * along
        if moment == 3:
            axes = white.T @ powers / len(white)
        else:
            axes = white.T @ (powers * along) / len(white) - 3 * axes
        axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
    return white @ axes


def views(rows: np.ndarray) -> Iterator[np.ndarray]:
    columns = standardized(rows)
    components, white = columns @ principal_axes(columns), columns @ whitening(columns)
    weighted = white * np.linalg.norm(white, axis=1, keepdims=True)
    invariant = white @ (directions := np.linalg.eigh(weighted.T @ weighted)[1])
    yield columns
    size = white.shape[1]
    for count in (count for count in _SIZES if count < size):
        yield components[:, :count]
    for axes in (columns, invariant) if size > 1 else ():
        ordered = axes[:, _promise(axes)]
        yield from ordered.T[1:_SINGLE_AXES, :, None]
        yield from (ordered[:, :count] for count in _SIZES if count < size)
    for moment in (3, 4) if size > 1 else ():
        pursued = _pursued(white, np.c_[directions, np.eye(size)], moment)
        yield pursued[:, [gaps(pursued).argmax()]]
