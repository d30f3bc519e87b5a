"""Why values repeat: they were rounded, they are a point mass, or whole rows were copied.

Left unexplained, each repeated value would become a cluster of no width.
"""

from typing import Any

import numpy as np

MARGIN = 3.0
"""The nats that any departure from the plainest model of a column must gain."""
_DIGITS = 9
# A heap has this many rows or more. It is compared with so many values, and heaps, on either side.
_HEAP, _NEAR, _FURTHEST_HEAP = 6, 4, 100


def _gain(count: Any, expected: Any) -> Any:
    """In log likelihood, if a Poisson count above its mean gets a mean of its own."""
    ratio = np.maximum(count / expected, 1)
    return expected * (ratio * np.log(ratio) - ratio + 1)


def _steps(values: np.ndarray, counts: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """For each heap, the distance to the next with this share of its rows; and its own reach.

    Rounding draws a heap's rows from the rows around it, so it reaches no further than a few
    times as many of those do. A heap at an end may be a bound, and so shows no step to far ones.
    """
    least, steps = share * counts - np.sqrt(counts), np.full(len(values), np.inf)
    heaps, every = np.flatnonzero(counts >= _HEAP), np.arange(len(values))
    pairs = [(heaps[lag:], heaps[:-lag]) for lag in range(1, min(len(heaps), _FURTHEST_HEAP))]
    for own, other in (way for x in [(every[1:], every[:-1]), *pairs] for way in (x, x[::-1])):
        shows = (other % (len(values) - 1) > 0) | (abs(own - other) == 1)
        shows &= (counts[other] >= least[own]) & (counts[own] >= _HEAP)
        steps[own] = np.where(shows, abs(values[own] - values[other]), np.inf).clip(max=steps[own])
    rows, ends = values.repeat(counts), np.cumsum(counts)
    sides = (ends - counts - 1, -1), (ends, 1)
    spans = (rows.take([at, at + way * 3 * counts], mode="clip") for at, way in sides)
    return steps, 2 * np.min([np.ptp(own, axis=0) for own in spans], axis=0)


def cell_widths(values: np.ndarray) -> np.ndarray:
    """To what each of a standardized column's values seems rounded; 0 if none is repeated."""
    seen, widths = values == values, np.zeros(len(values))
    distinct, which, counts = np.unique(
        values[seen].round(_DIGITS), return_inverse=True, return_counts=True
    )
    if len(distinct) < 2 or counts.max() < 2:
        return widths
    gaps, (steps, reaches) = np.diff(distinct), _steps(distinct, counts, 0.6)
    usual = np.where(counts > 1, np.quantile(gaps, 0.5, method="lower"), gaps.min())
    adjacent = np.convolve(counts, [0.5, 0, 0.5])[1:-1].clip(1)
    # A coarser step shows in three heaps or more. Fewer may be chance.
    is_clear = _gain(counts, adjacent) > MARGIN + np.log(len(gaps)) / 2
    steps[(steps > 1.5 * usual) & ~(is_clear & (is_clear.sum() > 2))] = np.inf
    of_few = reaches.clip(gaps.min(), usual)  # A tight group's ties say nothing of wider gaps.
    found = np.where(steps < np.inf, reaches.clip(usual).clip(max=steps), of_few)
    # Two values show no grid, and must not be blurred into one.
    widths[seen] = found[which] / (2 if len(distinct) == 2 else 1)
    return widths


def point_masses(column: np.ndarray) -> list[float]:
    """The values that are far commoner than their neighbours, and than any rounding explains."""
    values, counts = np.unique(column[column == column], return_counts=True)
    if len(values) < 3:
        return []
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, _NEAR), 2 * _NEAR + 1)
    neighbours = np.delete(around, _NEAR, axis=1).max(axis=1)
    prices = MARGIN + np.where(np.isin(values, [0, *values[[0, -1]]]), 0, np.log(len(values)))
    # Counts may fall steeply from one value to the next, so a mass must top that.
    steps, reaches = _steps(values, counts, 0.3)
    is_mass = (_gain(counts, 3 * neighbours - 2) > prices) & (steps > reaches)
    if not is_mass.any():
        return []
    return sorted(
        [*values[is_mass].tolist(), *point_masses(column[~np.isin(column, values[is_mass])])]
    )


def originals(cells: np.ndarray, measurements: np.ndarray) -> np.ndarray:
    """For each row of some cells, the first that it is a copy of, if chance cannot explain copies.

    Rounding repeats a row at most about as often as its nearest other row, over their distance
    in cells. A row with no standardized measurement, which is NaN, is no copy.
    """
    from scipy.spatial import KDTree  # Deferred: SciPy is slow to import.

    own, rows = np.arange(len(cells)), np.flatnonzero(~np.isnan(measurements).all(axis=1))
    whole = np.ascontiguousarray(cells[rows] + 0.0).view(f"V{8 * cells.shape[1]}")[:, 0]
    _, first, which, counts = np.unique(whole, True, True, True)
    if not 2 < len(first) < len(rows):
        return own
    widths = np.sqrt([np.mean(cell_widths(x) ** 2) for x in measurements.T]).clip(0.1**_DIGITS)
    finest = np.argsort(widths + np.isnan(measurements).mean(axis=0))[:3]
    points = np.nan_to_num(measurements[rows[first]] / widths)[:, finest]
    distances, nearest = (x[:, 0] for x in KDTree(points).query(points, [2], p=np.inf))
    if not (is_apart := distances > 2.5).any():
        return own
    copies, by_chance = counts[is_apart] - 1, counts[nearest[is_apart]] / distances[is_apart]
    if _gain(copies.sum(), by_chance.sum()) > MARGIN and copies.mean() > np.mean(counts - 1) / 2:
        own[rows] = rows[first][which]
    return own
