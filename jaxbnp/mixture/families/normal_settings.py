"""A normal family's settings once they are settled, and the prior on those that were left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxbnp.mixture.conjugate.gaussian import Gaussian
from jaxbnp.mixture.conjugate.gaussian_base import GaussianLearner
from jaxbnp.mixture.conjugate.learner import NormalBase, NormalLearner
from jaxbnp.mixture.conjugate.shared import Shared, SharedLearner
from jaxbnp.mixture.conjugate.wishart import Shrunk
from jaxbnp.mixture.families.units import flat_directions

# Where a chain starts.
_WEIGHT, _VARIANCE = 0.05, 0.2
_OF_FLAT_DIRECTIONS = 0.1
MANY_COLUMNS = 7


@dataclass(frozen=True)
class NormalSettings:
    """For standardized columns, in groups that are independent. A setting of None is learned."""

    covariance: str
    floor: np.ndarray
    """The least covariance of a cluster, shaped (groups, size, size) like `scale`."""
    mean: Any
    """Shaped (groups, size). A regression has none, since its coefficients lie around 0."""
    weight: Any
    dof: float | None
    scale: np.ndarray | None
    most_weight: float = np.inf
    learns_mean: bool = False
    has_sizes: bool = False
    predictors: int = 0

    @property
    def _per_weight(self) -> np.ndarray:
        """What a unit of weight adds to the prior's matrix."""
        if self.mean is None:
            return np.diag([1.0] * (self.predictors + 1) + [0.0])[None]
        centre = np.insert(self.mean, 0, 1, axis=1)
        return centre[:, :, None] * centre[:, None, :]

    @cached_property
    def factor(self) -> Any:
        """If there is a learner, the factor's own base is never used."""
        (groups, size, _), first = self.floor.shape, self.predictors + 1
        margins = [(0, 0), (first, 0), (first, 0)]
        floor = np.pad(self.floor, margins)
        if self.covariance == "shared":
            return Shared(np.eye(size), 1.0, 1.0, floor[0], self.mean[0])
        if self.scale is None:
            return Gaussian(0 * floor + np.eye(first + size), np.ones(groups), floor, first)
        prior = np.reshape(self.weight, (-1, 1, 1)) * self._per_weight + np.pad(self.scale, margins)
        return Gaussian(prior, np.full(groups, self.dof), floor, first)

    @cached_property
    def learner(self) -> NormalLearner | None:
        if self.scale is not None:
            return None
        groups, size, _ = self.floor.shape
        power, least_dof = (-1, 3.0) if self.covariance == "shared" else (1, size + 2.0)
        spare = least_dof if self.dof is None else 1.0
        first = NormalBase(
            np.full(groups, np.log(spare)),
            np.full(groups, float(self.weight or min(_WEIGHT, self.most_weight / 2))),
            np.tile(np.eye(size) * _VARIANCE ** (power / 2), (groups, 1, 1)),
            Shrunk.near(np.full((groups, size), _VARIANCE), power),
            np.zeros(1) if self.has_sizes else None,
            np.zeros(size) if self.learns_mean else None,
        )
        fields = (
            first,
            np.array(least_dof if self.dof is None else self.dof - spare, float),
            np.array([self.dof is None, self.weight is None], float),
            np.array(self.most_weight),
        )
        return GaussianLearner(*fields, self._per_weight) if power > 0 else SharedLearner(*fields)


def most_weight(columns: int) -> float:
    """A weight κ charges each cluster d/2 log(1 + 1/κ) nats for its first row.

    Left free, it rises until clusters are cheap, and any lump or skew in a group gets its own. The
    bound eases with d, so that the charge stays under 40 nats and does not hide real groups.
    """
    return 0.02 + (columns / 100) ** 2


def least_variances(z: np.ndarray, blur: np.ndarray, groups: int) -> np.ndarray:
    """A floor for each group of columns, without which repeated values would shrink the base to 0.

    It is the rounding, and the least that sums of squares resolve. A constant or copied column
    would also reward every merger of clusters, so its direction gets a fixed variance.
    """
    seen = np.maximum(np.sum(z == z, axis=0), 1)
    variances = np.nansum(blur, axis=0) / seen + 1e-12 * np.nan_to_num(z * z).max(axis=0)
    flat = np.stack(list(map(flat_directions, np.split(z, groups, axis=1))))
    return _OF_FLAT_DIRECTIONS * flat + variances.reshape(groups, -1, 1) * np.eye(flat.shape[1])
