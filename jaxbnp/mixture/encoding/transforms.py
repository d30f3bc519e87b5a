"""A smooth change of a column's scale, after which normal clusters suit it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

# A value is wild past this many widths of the middle four fifths of the distinct values.
_WILD = 1000


@dataclass(frozen=True)
class Transform:
    """It is a logarithm within about `reach` of `low` or `high`, and a straight line elsewhere."""

    low: float = -np.inf
    high: float = np.inf
    reach: float = 1.0
    ends: tuple[float, float] = (-np.inf, np.inf)
    """Past these it goes straight on, so that every number has a density."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    """Which no new value passes."""
    masses: tuple[float, ...] = ()
    """Values that another part explains."""
    is_strict: bool = False
    """Whether the density is 0 past `low` and `high`."""
    name: str = ""
    fences: tuple[float, float] = (-np.inf, np.inf)
    """Before all else, a distance past these gives way to its logarithm."""

    @classmethod
    def between(cls, values: np.ndarray, low: float, high: float, reach: float) -> "Transform":
        """Its ends lie halfway from the bounds to the nearest values within them."""
        inner = values[(values > low) & (values < high)]
        middle = np.clip(0, low + min(reach, (high - low) / 2), high - min(reach, (high - low) / 2))
        first, last = (inner.min(), inner.max()) if inner.size else (middle, middle)
        return cls(low, high, reach, ((low + first) / 2, (high + last) / 2), (low, high))

    @property
    def is_straight(self) -> bool:
        return bool(np.isinf([self.low, self.high, *self.fences]).all())

    def mirrored(self) -> "Transform":
        pairs = {x: tuple(-y for y in getattr(self, x)[::-1]) for x in ("ends", "limits", "fences")}
        return replace(self, low=-self.high, high=-self.low, **pairs)  # type: ignore[arg-type]

    def _past_the_fences(self, function: Callable[..., np.ndarray], x: np.ndarray) -> np.ndarray:
        if np.isinf(self.fences).all():
            return x
        inner, unit = x.clip(*self.fences), np.ptp(self.fences) / _WILD
        return inner + unit * np.sign(x - inner) * function(abs(x - inner) / unit)

    def _curve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, above = (-np.expm1(gap / self.reach) for gap in (self.low - x, x - self.high))
        return x + self.reach * np.log(below / above), 1 / below + 1 / above - 1

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new values, and the slopes. A slope is 0 where a value is impossible."""
        x = np.where(np.isin(x, self.masses), np.nan, x)
        z, slopes = self._bent(tame := self._past_the_fences(np.log1p, x))
        if np.isinf(self.fences).all():
            return z, slopes
        return z, slopes * np.exp(-abs(tame - x.clip(*self.fences)) * _WILD / np.ptp(self.fences))

    def _bent(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if np.isinf([self.low, self.high]).all():
            return x, np.ones_like(x)
        inner = x.clip(*self.ends)
        if self.is_strict:
            z, slopes = self._curve(np.where((x > self.low) & (x < self.high), x, inner))
            return z, np.where((x < self.low) | (x > self.high), 0, slopes)
        is_finite = np.isfinite(inner)
        z, slopes = self._curve(np.where(is_finite, inner, np.nan))
        return np.where(is_finite, z + (x - np.nan_to_num(inner)) * slopes, x), slopes

    def inverse(self, z: np.ndarray) -> np.ndarray:
        def ramp(t: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):  # A missing value stays so.
                return self.reach * np.logaddexp(0, t / self.reach)

        x = (self.low + ramp(z - self.low) if self.low > -np.inf else z) - ramp(z - self.high)
        for end, side in zip(self.ends, (-1, 1), strict=True):
            if np.isfinite(end) and not self.is_strict:
                at_end, slope = self._curve(np.array(end))
                x = np.where(side * (z - at_end) > 0, end + (z - at_end) / slope, x)
        with np.errstate(over="ignore"):
            return self._past_the_fences(np.expm1, x).clip(*self.limits)


def transformed(values: np.ndarray, transforms: list[Transform]) -> tuple[np.ndarray, np.ndarray]:
    """Columns under their transforms, if there are any; and the slopes."""
    if not transforms:
        return values, np.ones_like(values)
    z, slopes = zip(
        *(transform(x) for transform, x in zip(transforms, values.T, strict=True)), strict=True
    )
    return np.stack(z, axis=1), np.stack(slopes, axis=1)


def fences(distinct: np.ndarray) -> tuple[float, float]:
    """If any of some sorted values is so far out that the others would have no digits beside it."""
    low, high = np.quantile(distinct, [0.1, 0.9], method="nearest")
    low, high = low - _WILD * (high - low), high + _WILD * (high - low)
    return (low, high) if distinct[0] < low or distinct[-1] > high else (-np.inf, np.inf)


def logarithms(distinct: np.ndarray, low: float, high: float, deviation: float) -> list[Transform]:
    """From 0, or from just under some sorted values that reach it. The last is one throughout.

    Its far tail would give a new cluster absurd values, so those stop a few times further out.
    """
    positive = distinct[distinct > 0]
    shift = 0 if distinct[0] > 0 else positive[0] - distinct[0]
    found: list[Transform] = []
    for reach in deviation / 4, deviation, 3 * distinct[-1]:
        own = Transform.between(distinct, -shift, high, reach)
        limits = max(low, own.ends[0], min(distinct[0], 0)), min(high, 3 * distinct[-1])
        found.append(replace(own, limits=limits, name="on a log scale" + " near 0" * (not found)))
    return found


def has_gaps(distinct: np.ndarray) -> bool:
    """Whether sorted values have one long gap, or the many short ones of groups at even steps.

    Over their mean, the gaps of an even spread are exponential. The second test is Moran's (1951).
    """
    gaps = np.diff(distinct) / np.diff(distinct).mean()
    shortfall = -np.log(gaps).mean() - np.euler_gamma
    is_clumped = shortfall > 4 * np.sqrt((np.pi**2 / 6 - 1) / len(gaps))
    return is_clumped or gaps.max() > np.log(len(gaps)) + 6
