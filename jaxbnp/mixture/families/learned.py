"""The prior on a normal base whose scale was left out, for standardized columns."""

from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate.learner import NormalBase
from jaxbnp.mixture.conjugate.wishart import Shrunk
from jaxbnp.mixture.families.units import flat_directions

# Where a chain starts.
_WEIGHT, _VARIANCE = 0.05, 0.2
_OF_FLAT_DIRECTIONS = 0.1
_MANY_COLUMNS = 7


def most_weight(columns: int) -> float:
    """A weight κ charges each cluster d/2 log(1 + 1/κ) nats for its first row.

    Left free, it rises until clusters are cheap, and any lump or skew in a group gets its own. The
    bound eases with d, so that the charge stays under 40 nats and does not hide real groups.
    """
    return 0.02 + (columns / 100) ** 2


def first_base(
    shape: tuple[int, int],
    least_dof: float,
    dof: Any,
    weight: Any,
    most: float = np.inf,
    mean: Any = None,
    power: int = 1,
) -> tuple[NormalBase, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a `NormalLearner`, for groups of columns. A setting that is given stays."""
    groups, size = shape
    spare = least_dof if dof is None else 1.0
    base = NormalBase(
        np.full(groups, np.log(spare)),
        np.full(groups, float(weight or min(_WEIGHT, most / 2))),
        np.tile(np.eye(size) * _VARIANCE ** (power / 2), (groups, 1, 1)),
        Shrunk.near(np.full(shape, _VARIANCE), power),
        np.zeros(1) if power > 0 and size >= _MANY_COLUMNS else None,
        # Held at the columns' means, the centre would reward many clusters that average out to it.
        np.zeros(size) if mean is None and size >= _MANY_COLUMNS else None,
    )
    return (
        base,
        np.array(least_dof if dof is None else dof - spare, float),
        np.array([dof is None, weight is None], float),
        np.array(most),
    )


def least_variances(z: np.ndarray, blur: np.ndarray, groups: int) -> np.ndarray:
    """A floor for each group of columns, without which repeated values would shrink the base to 0.

    It is the rounding, and the least that sums of squares resolve. A constant or copied column
    would also reward every merger of clusters, so its direction gets a fixed variance.
    """
    seen = np.maximum(np.sum(z == z, axis=0), 1)
    variances = np.nansum(blur, axis=0) / seen + 1e-12 * np.nan_to_num(z * z).max(axis=0)
    flat = np.stack(list(map(flat_directions, np.split(z, groups, axis=1))))
    return _OF_FLAT_DIRECTIONS * flat + variances.reshape(groups, -1, 1) * np.eye(flat.shape[1])
