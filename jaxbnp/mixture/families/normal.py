"""The normal family."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxbnp._support.checks import FINITE, NUMBER, POSITIVE, Domain, as_real, require
from jaxbnp._support.memory import device_memory, require_bytes
from jaxbnp.mixture.conjugate.gaussian import Gaussian
from jaxbnp.mixture.families.conjugate import ConjugateFamily, Part
from jaxbnp.mixture.families.interval_part import IntervalPart, representatives, units_of_censored
from jaxbnp.mixture.families.normal_part import NormalPart, rounding_variances
from jaxbnp.mixture.families.tightness import within_clusters
from jaxbnp.mixture.families.units import Units, flat_directions
from jaxbnp.mixture.tables.table import Table

# The defaults, for standardized columns.
WEIGHT, EXTRA_DOF, SCALE = 0.05, 3.0, 0.2
# The default scale is at most this many times the variance within a typical cluster.
_SCALE_PER_VARIANCE = 4
_WIDTH = Domain("at least 0 and finite", lambda x: (x >= 0) & (x < np.inf))


def checked_setting(name: str, value: Any, domain: Domain, most_axes: int = 0) -> None:
    if value is not None:
        domain.check(name, np.asarray(as_real(name, value)))
        if np.ndim(value) > most_axes:
            kind = ("a number", "a number or a vector", "a number, a vector or a matrix")[most_axes]
            raise ValueError(f"{name} must be {kind}, got shape {np.shape(value)}")


def for_each_column(name: str, value: Any, size: int) -> np.ndarray:
    if np.shape(value) not in ((), (size,)):
        raise ValueError(f"{name} must have one entry or {size}, got shape {np.shape(value)}")
    return np.broadcast_to(np.asarray(value, float), size)


def _default_scales(z: np.ndarray, blur: np.ndarray, groups: int) -> np.ndarray:
    variances, correlations = within_clusters(z, blur, groups)
    # Sums of squares could not resolve a lower one.
    lowest, highest = 1e-10 * np.nan_to_num(z * z).max(axis=0), SCALE * min(z.shape[1] // groups, 5)
    roots = np.sqrt(np.clip(_SCALE_PER_VARIANCE * variances, lowest, highest)).reshape(groups, -1)
    return roots[:, :, None] * correlations * roots[:, None, :]


@dataclass(frozen=True, eq=False)
class Normal(ConjugateFamily):
    """Normal clusters, with Σ ~ InverseWishart(dof, scale) and μ | Σ ~ Normal(mean, Σ / weight).

    Settings are in the data's units, and whatever is left out is set from the data.

    Args:
        mean: A number, or one for each of the d columns. By default the columns' means.
        weight: The rows' worth of evidence in `mean`. By default 0.05, or less if `scale` is small.
        dof: Above d - 1. By default d + 3.
        scale: A matrix, its diagonal, or a multiple of the identity. By default it is 4 times the
            covariance within rough first clusters, but at most 0.2 min(d, 5) times each column's
            variance.
        covariance: "full", or "diagonal" for independent columns, each with the base of d = 1.
        bounds: For one column, `(low, high)`, outside which the density is 0. Either may be None.
        resolution: The step to which each column was rounded. By default it is found from the
            repeated values, unless `scale` is given. 0 takes the values as exact.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.mixture.Normal(bounds=(0, 100), resolution=1).covariance
        'full'
    """

    mean: Any = None
    weight: Any = None
    dof: Any = None
    scale: Any = None
    covariance: str = "full"
    _: KW_ONLY
    bounds: Any = None
    resolution: Any = None

    def __post_init__(self) -> None:
        checked_setting("mean", self.mean, FINITE, 1)
        checked_setting("weight", self.weight, POSITIVE)
        checked_setting("dof", self.dof, POSITIVE)
        checked_setting("scale", self.scale, FINITE if np.ndim(self.scale) == 2 else POSITIVE, 2)
        checked_setting("resolution", self.resolution, _WIDTH, 1)
        if self.covariance not in ("full", "diagonal"):
            raise ValueError(f'covariance must be "full" or "diagonal", got {self.covariance!r}')
        low, high = self._ends()
        require(low < high, "bounds", f"{self.bounds}", "(low, high) with low below high")

    def _ends(self) -> tuple[float, float]:
        given: Any = (None, None) if self.bounds is None else self.bounds
        if np.shape(given) != (2,):
            raise ValueError(f"bounds must be (low, high), got {given!r}")
        for end in given:
            checked_setting("bounds", end, NUMBER)
        return float(-np.inf if given[0] is None else given[0]), float(
            np.inf if given[1] is None else given[1]
        )

    def _given_scales(self, units: Units, groups: int) -> np.ndarray:
        """For standardized columns, shaped (groups, size, size)."""
        d = len(units.scale)
        if np.ndim(self.scale) < 2:
            diagonal = for_each_column("scale", self.scale, d) / units.scale / units.scale
            return diagonal.reshape(groups, -1, 1) * np.eye(d // groups)
        if np.shape(self.scale) != (d, d):
            raise ValueError(f"scale must be {d} by {d}, got shape {np.shape(self.scale)}")
        matrix = np.asarray(self.scale, float) / units.scale / units.scale[:, None]
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix).min() <= 0:
            raise ValueError("scale must be symmetric and positive definite")
        if groups > 1 and np.any(matrix != np.diag(np.diag(matrix))):
            raise ValueError('scale must be diagonal when covariance="diagonal"')
        return matrix[None] if groups == 1 else np.diag(matrix)[:, None, None]

    def _factor(self, z: np.ndarray, units: Units, scales: np.ndarray) -> Gaussian:
        (groups, size, _), d = scales.shape, z.shape[1]
        dof = size + EXTRA_DOF if self.dof is None else float(self.dof)
        require(dof > size - 1, "dof", dof, f"above {size - 1}")
        mean = units.origin if self.mean is None else for_each_column("mean", self.mean, d)
        centre = np.insert(units.standardized(mean).reshape(groups, size), 0, 1, axis=1)
        # A narrow cluster's mean must still be free to lie anywhere among the data.
        narrowest = np.diagonal(scales, axis1=1, axis2=2).min(axis=1)[:, None, None]
        weight = WEIGHT * np.minimum(narrowest / SCALE, 1) if self.weight is None else self.weight
        prior = np.asarray(weight, float) * centre[:, :, None] * centre[:, None, :]
        prior[:, 1:, 1:] += scales
        floor = np.zeros_like(prior)
        if self.scale is None:
            # A constant or copied column would otherwise reward every merger of clusters.
            flat = np.stack(list(map(flat_directions, np.split(z, groups, axis=1))))
            floor[:, 1:, 1:] = flat @ scales @ flat / (EXTRA_DOF - 1)
        return Gaussian(prior, np.float64(dof), floor, 1)

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        d, resolution = len(names), self.resolution
        if self.covariance == "full":
            remedy = 'use Normal(covariance="diagonal"), or fewer columns'
            what = f"the draws of a full covariance in {d:,} dimensions"
            require_bytes(8e3 * d * d, device_memory(), what, remedy)
        if self.bounds is not None and d > 1:
            raise ValueError("bounds are for one column; give each its own Normal in a Product")
        values = representatives(table, names, self._ends())
        units = Units.of(values)
        units.warn_of_wild_values(table, names, values)
        if table.upper is not None:
            units = units_of_censored(table, names, self._ends(), units)
        if resolution is not None or self.scale is not None:
            resolution = for_each_column("resolution", 0 if resolution is None else resolution, d)
        z, groups = units.standardized(values), 1 if self.covariance == "full" else d
        if self.scale is not None:
            scales = self._given_scales(units, groups)
        elif table.upper is not None:
            scales = np.full((1, 1, 1), SCALE)
        else:
            scales = _default_scales(z, rounding_variances(z, units, resolution), groups)
        given = names, units, self._factor(z, units, scales), resolution
        return [IntervalPart(*given, self._ends()) if d == 1 else NormalPart(*given)]
