"""A normal family's settings once they are settled, and the prior on those that were left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxbnp.mixture.families.normal.full import Gaussian
from jaxbnp.mixture.families.normal.hyperprior import Hyperprior, NormalBase
from jaxbnp.mixture.families.normal.shared import Shared
from jaxbnp.mixture.families.normal.wishart import Shrunk

# Where a chain starts.
_WEIGHT, _VARIANCE = 0.05, 0.2


@dataclass(frozen=True)
class NormalSettings:
    """For standardized columns, in blocks that are independent. A setting of None is learned."""

    covariance: str
    floor: np.ndarray
    """The least covariance of a cluster, shaped (blocks, size, size) like `scale`."""
    mean: Any
    """Shaped (blocks, size). A regression has none, since its coefficients lie around 0."""
    weight: Any
    dof: float | None
    scale: np.ndarray | None
    most_weight: float = np.inf
    learns_mean: bool = False
    mean_spread: float = 0.0
    """Of the prior on the spread of the clusters' log sizes. With 0 they have none."""
    chance_of_any_spread: float = 1e-3
    """Rather than that prior's, so that one group can be far tighter than the others."""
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
        """If the base is learned, the one that it is built with is never used."""
        (blocks, size, _), first = self.floor.shape, self.predictors + 1
        margins = [(0, 0), (first, 0), (first, 0)]
        floor = np.pad(self.floor, margins)
        if self.covariance == "shared":
            return Shared(np.eye(size), 1.0, 1.0, floor[0], self.mean[0], self._hyperprior)
        if self.scale is None:
            unused = 0 * floor + np.eye(first + size), np.ones(blocks)
            return Gaussian(*unused, floor, first, self._hyperprior)
        prior = np.reshape(self.weight, (-1, 1, 1)) * self._per_weight + np.pad(self.scale, margins)
        return Gaussian(prior, np.full(blocks, self.dof), floor, first)

    @property
    def _hyperprior(self) -> Hyperprior:
        blocks, size, _ = self.floor.shape
        power, least_dof = (-1, 3.0) if self.covariance == "shared" else (1, size + 2.0)
        spare = least_dof if self.dof is None else 1.0
        first = NormalBase(
            np.full(blocks, np.log(spare)),
            np.full(blocks, float(self.weight or min(_WEIGHT, self.most_weight / 2))),
            np.tile(np.eye(size) * _VARIANCE ** (power / 2), (blocks, 1, 1)),
            Shrunk.near(np.full((blocks, size), _VARIANCE), power),
            np.log([self.mean_spread]) if self.mean_spread else None,
            np.zeros(blocks * size) if self.learns_mean else None,
        )
        return Hyperprior(
            first,
            np.array(least_dof if self.dof is None else self.dof - spare, float),
            np.array([self.dof is None, self.weight is None], float),
            np.array(self.most_weight),
            self._per_weight,
            np.array(self.mean_spread),
            np.array(self.chance_of_any_spread),
        )


def most_weight(columns: int) -> float:
    """A weight κ charges each cluster d/2 log(1 + 1/κ) nats for its first row.

    Left free, it rises until clusters are cheap, and any lump or skew in a group gets its own. The
    bound eases with d, so that the charge stays under 40 nats and does not hide real groups.
    """
    return 0.02 + (columns / 100) ** 3


def mean_spread(columns: int) -> float:
    """An inverse-Wishart law lets sizes differ freely in one column, and ever less in more."""
    return (columns - 1) ** 2 / ((columns - 1) ** 2 + 256)


def least_variances(z: np.ndarray, blur: np.ndarray, blocks: int) -> np.ndarray:
    """A floor for each block of columns, without which repeated values would shrink the base to 0.

    It is the rounding, and the least that sums of squares resolve. So a direction in which the rows
    do not vary, such as that of a total beside its parts, keeps that little variance.
    """
    seen = np.maximum(np.sum(z == z, axis=0), 1)
    variances = np.nansum(blur, axis=0) / seen + 1e-12 * np.nan_to_num(z * z).max(axis=0).clip(1)
    return variances.reshape(blocks, -1, 1) * np.eye(len(variances) // blocks)
