"""The normal family."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxbnp._support.checks import FINITE, NUMBER, POSITIVE, Domain, as_real, require
from jaxbnp._support.memory import device_memory, require_bytes
from jaxbnp.mixture.encoding.conjugate import ConjugateFamily
from jaxbnp.mixture.encoding.normal.interval_part import (
    IntervalPart,
    JointPart,
    censored_normal,
    is_exact,
    representatives,
    warn_of_open_ends,
)
from jaxbnp.mixture.encoding.normal.part import rounding_variances
from jaxbnp.mixture.encoding.normal.settings import (
    NormalSettings,
    least_variances,
    mean_spread,
    most_weight,
)
from jaxbnp.mixture.encoding.part import Part
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.encoding.transforms import Transform, transformed
from jaxbnp.tables.table import Table

# The defaults beside a given scale. The weight falls with a standardized scale below `_WIDE`.
_WEIGHT, _EXTRA_DOF, _WIDE = 0.05, 3.0, 0.2
_COVARIANCES = "full", "shared", "diagonal"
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


@dataclass(frozen=True, eq=False)
class Normal(ConjugateFamily):
    """Normal clusters, with Σ ~ InverseWishart(dof, scale) and μ | Σ ~ Normal(mean, Σ / weight).

    Settings are in the data's units. Unless `scale` is given, it is learned, and so are `dof` and
    `weight` if they are left out.

    Args:
        mean: A number, or one for each of the d columns. By default the columns' means, around
            which it is learned if `scale` is.
        weight: The rows' worth of evidence in `mean`. Beside a given `scale` it is by default 0.05,
            or less if that is small.
        dof: Above d - 1. Beside a given `scale` it is by default d + 3.
        scale: A matrix, its diagonal, or a multiple of the identity.
        covariance: "full"; "diagonal", for independent columns that each have the base of d = 1; or
            "shared", for one learned matrix times InverseWishart(dof, dof) in each cluster.
        bounds: `(low, high)`, outside which the density is 0. Each is None, a number, or one of
            those for each column.
        resolution: The step to which each column was rounded. By default it is found from the
            repeated values, unless `scale` is given. 0 takes the values as exact.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> percent = abs(rng.normal([0, 50] * 30, 5))
        >>> result = bnp.mixture.fit(key, percent, family=bnp.mixture.Normal(bounds=(0, 100)))
        >>> (result.density([-1.0, 1.0]).mean > 0).tolist()
        [False, True]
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
        require(
            self.covariance in _COVARIANCES,
            "covariance",
            repr(self.covariance),
            f"one of {_COVARIANCES}",
        )
        if self.covariance == "shared" and self.scale is not None:
            raise ValueError('scale must be left out when covariance="shared", which learns it')
        low, high = self._ends()
        require(
            bool(np.all(low < high)), "bounds", f"{self.bounds}", "(low, high) with low below high"
        )

    def _ends(self) -> list[np.ndarray]:
        given: Any = (None, None) if self.bounds is None else self.bounds
        if not hasattr(given, "__len__") or len(given) != 2:
            raise ValueError(f"bounds must be (low, high), got {given!r}")
        ends = []
        for end, unbounded in zip(given, (-np.inf, np.inf), strict=True):
            cells = np.array(end, object)
            filled = np.where(cells == None, unbounded, cells).tolist()  # noqa: E711
            checked_setting("bounds", filled, NUMBER, 1)
            ends.append(np.array(filled, float))
        if len({end.size for end in ends} - {1}) > 1:
            raise ValueError(f"bounds must be (low, high) of one length, got {given!r}")
        return ends

    def _given_scales(self, scaling: Standardization, blocks: int) -> np.ndarray:
        """For standardized columns, shaped (blocks, size, size)."""
        d = len(scaling.scale)
        if np.ndim(self.scale) < 2:
            diagonal = for_each_column("scale", self.scale, d) / scaling.scale / scaling.scale
            return diagonal.reshape(blocks, -1, 1) * np.eye(d // blocks)
        if np.shape(self.scale) != (d, d):
            raise ValueError(f"scale must be {d} by {d}, got shape {np.shape(self.scale)}")
        matrix = np.asarray(self.scale, float) / scaling.scale / scaling.scale[:, None]
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix).min() <= 0:
            raise ValueError("scale must be symmetric and positive definite")
        if blocks > 1 and np.any(matrix != np.diag(np.diag(matrix))):
            raise ValueError('scale must be diagonal when covariance="diagonal"')
        return matrix[None] if blocks == 1 else np.diag(matrix)[:, None, None]

    def _checked_dof(self, size: int) -> float | None:
        if self.dof is not None:
            require(float(self.dof) > size - 1, "dof", float(self.dof), f"above {size - 1}")
        return None if self.dof is None else float(self.dof)

    def _fixed(self, scaling: Standardization, mean: np.ndarray) -> NormalSettings:
        scales = self._given_scales(scaling, len(mean))
        dof = self._checked_dof(scales.shape[1]) or scales.shape[1] + _EXTRA_DOF
        # A narrow cluster's mean must still be free to lie anywhere among the data.
        narrowest = np.diagonal(scales, axis1=1, axis2=2).min(axis=1)
        weight = _WEIGHT * np.minimum(narrowest / _WIDE, 1) if self.weight is None else self.weight
        weights = np.full(len(mean), weight, float)
        return NormalSettings(self.covariance, 0 * scales, mean, weights, dof, scales)

    def _learned(self, floor: np.ndarray, mean: np.ndarray) -> NormalSettings:
        covariance, size = self.covariance if mean.size > 1 else "full", mean.shape[1]
        is_shared = covariance == "shared"
        return NormalSettings(
            covariance,
            floor,
            mean,
            None if self.weight is None else float(self.weight),
            self._checked_dof(1 if is_shared else size),
            None,
            most_weight(mean.size),
            # Held at the columns' means, it would reward many clusters that average out to it.
            learns_mean=self.mean is None,
            mean_spread=0.0 if is_shared else mean_spread(size),
        )

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        if self.bounds is None or len(names) == 1:
            return [self.transformed(table, names, [])]
        values, transforms = representatives(table, names), []
        lows, highs = (for_each_column("bounds", end, len(names)) for end in self._ends())
        for x, low, high, reach in zip(
            values.T, lows, highs, Standardization.of(values).scale, strict=True
        ):
            name = "within bounds" if np.isfinite([low, high]).any() else ""
            transforms.append(
                replace(Transform.between(x, low, high, reach), is_strict=True, name=name)
            )
        return [self.transformed(table, names, transforms)]

    def transformed(self, table: Table, names: list[Hashable], transforms: list[Transform]) -> Part:
        """Model some columns on other scales.

        Args:
            table: The data.
            names: The columns to model.
            transforms: One for each, or none at all.

        Returns:
            Their part of the model.
        """
        d, blocks = len(names), len(names) if self.covariance == "diagonal" else 1
        if blocks == 1:
            remedy = 'use Normal(covariance="diagonal"), or fewer columns'
            what = f"the draws of a {self.covariance} covariance in {d:,} dimensions"
            require_bytes(8e3 * d * d, device_memory(), what, remedy)
        ends: Any = (-np.inf, np.inf)
        if d == 1:
            ends = tuple(float(for_each_column("bounds", end, 1)[0]) for end in self._ends())
        raw = representatives(table, names, ends)
        values, slopes = transformed(raw, transforms)
        scaling = Standardization.of(values)
        scaling.warn_of_wild_values(table, names, values)
        for place in np.flatnonzero(list(map(table.is_censored, names))):
            warn_of_open_ends(table, ends)
            own = censored_normal(table, transforms[place] if transforms else Transform())[0]
            scaling.origin[place], scaling.scale[place] = own.of_column(0)
        mean = scaling.origin
        if self.mean is not None:
            mean = transformed(for_each_column("mean", self.mean, d)[None], transforms)[0][0]
        mean = scaling.standardized(mean).reshape(blocks, -1)
        resolution = None
        if self.resolution is not None:
            resolution = for_each_column("resolution", self.resolution, d)
        if self.scale is not None:
            given = self._fixed(scaling, mean), resolution
        else:
            exact = np.where(is_exact(table, names), raw, np.nan)
            blur = rounding_variances(scaling.standardized(exact), scaling, resolution) * slopes**2
            floor = least_variances(scaling.standardized(values), blur, blocks)
            given = self._learned(floor, mean), None
        if d == 1:
            return IntervalPart(names, scaling, *given, transforms, ends)
        return JointPart(names, scaling, *given, transforms)
