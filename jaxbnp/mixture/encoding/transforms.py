"""A smooth change of a column's scale, after which normal clusters suit it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxbnp.mixture.encoding.standardization import cell_widths

_POINTS, _MOST_COMPONENTS, _EM_STEPS = 400, 4, 40
_FEWEST_ROWS, _SKEWED = 20, 0.3
# A transform must gain this much log marginal likelihood over a straight line.
_MARGIN = 3.0
_TIED = 0.3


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

    @classmethod
    def between(cls, values: np.ndarray, low: float, high: float, reach: float) -> "Transform":
        """Its ends lie halfway from the bounds to the nearest values within them."""
        inner = values[(values > low) & (values < high)]
        middle = np.clip(0, low + min(reach, (high - low) / 2), high - min(reach, (high - low) / 2))
        first, last = (inner.min(), inner.max()) if inner.size else (middle, middle)
        return cls(low, high, reach, ((low + first) / 2, (high + last) / 2), (low, high))

    @property
    def is_straight(self) -> bool:
        return self.low == -np.inf and self.high == np.inf

    def _curve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, above = (-np.expm1(gap / self.reach) for gap in (self.low - x, x - self.high))
        return x + self.reach * np.log(below / above), 1 / below + 1 / above - 1

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new values, and the slopes. A slope is 0 where a value is impossible."""
        x = np.where(np.isin(x, self.masses), np.nan, x)
        if self.is_straight:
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
        return x.clip(*self.limits)


def transformed(values: np.ndarray, transforms: list[Transform]) -> tuple[np.ndarray, np.ndarray]:
    """Columns under their transforms, if there are any; and the slopes."""
    if not transforms:
        return values, np.ones_like(values)
    z, slopes = zip(
        *(transform(x) for transform, x in zip(transforms, values.T, strict=True)), strict=True
    )
    return np.stack(z, axis=1), np.stack(slopes, axis=1)


def _mixture_score(z: np.ndarray, blur: np.ndarray, n: int, most: int) -> float:
    """The best BIC of up to `most` normals, in nats. Sorted points stand for n rows."""
    scores, least = [], 1e-8 * z.var()
    for k in range(1, most + 1):
        by_rank, by_value = np.arange(len(z)) / len(z), (z - z[0]) / (1.001 * np.ptp(z))
        for start in (by_rank, by_value)[:k]:
            shares = np.eye(k)[:, (k * start).astype(int)] + 1e-9
            for _ in range(_EM_STEPS if k > 1 else 1):
                sizes = shares.sum(axis=1, keepdims=True)
                squares = (z - shares @ z[:, None] / sizes) ** 2 + blur
                # One row's worth of the neighbours' spread keeps a component off a lone point.
                spread = np.sum(shares * squares, axis=1, keepdims=True) + z.var() / len(z) + least
                logs = np.log(sizes / len(z)) - np.log(2 * np.pi * spread / sizes) / 2
                logs = logs - squares * sizes / spread / 2
                shares = np.exp(logs - (total := np.logaddexp.reduce(logs))) + 1e-12
            scores.append(n * total.mean() - (3 * k - 1) * np.log(n) / 2)
    return max(scores)


def are_tied(values: np.ndarray) -> np.ndarray:
    """For each column, whether slices of it explain much of another's ranks, or the other way."""
    values = values[:: -(-len(values) // _POINTS)]
    is_seen, count = values == values, int(np.clip(len(values) // 10, 2, 8))
    ends = (np.searchsorted(np.sort(x), [x, np.nextafter(x, np.inf)]).mean(0) for x in values.T)
    ranks = np.stack(list(ends), axis=1) / np.maximum(is_seen.sum(axis=0), 1)
    centred = np.where(is_seen, ranks - 0.5, 0)
    slices = (ranks[..., None] * count).astype(int) == np.arange(count)
    slices = np.float64(slices & is_seen[..., None]).T
    explained = np.sum((slices @ centred) ** 2 / np.maximum(slices @ is_seen, 1), axis=0)
    shares = explained / np.maximum(is_seen.T @ centred**2, 1e-9)
    by_chance = (count - 1) / np.maximum(np.float64(is_seen).T @ is_seen, 1)
    is_strong = (shares - by_chance > _TIED) & ~np.eye(len(shares), dtype=bool)
    return (is_strong | is_strong.T).any(axis=0)


def _is_clumped(distinct: np.ndarray) -> bool:
    """Many small groups at even steps have no one gap that stands out, but many short ones.

    Over their mean, the gaps of an even spread are exponential. This is Moran's (1951) test.
    """
    gaps = np.diff(distinct)
    shortfall = -np.log(gaps / gaps.mean()).mean() - np.euler_gamma
    return shortfall > 4 * np.sqrt((np.pi**2 / 6 - 1) / len(gaps))


def best_transform(
    column: np.ndarray, masses: list[float], has_origin: bool, is_tied: bool
) -> Transform:
    """Of the plain scale, logarithms from 0, and one for a flat column: by the BIC of each.

    The last would bend a column's ties to others near its ends, so a tied column does not get it.
    """
    values = np.sort(column[(column == column) & ~np.isin(column, masses)])
    if len(distinct := np.unique(values)) < 2:
        return Transform(masses=tuple(masses))
    n, span, gaps = len(values), np.ptp(values), np.diff(distinct)
    deviation = span * np.std(values / span)
    low = max((x for x in masses if x < values[0]), default=-np.inf)
    high = min((x for x in masses if x > values[-1]), default=np.inf)
    plain = Transform.between(values, low, high, deviation)
    if has_origin and 0 <= values[0] < deviation and not np.any(values % 1):  # Counts.
        plain = replace(plain, limits=(max(low, 0), high))
    chosen = ((np.arange(min(n, _POINTS)) + 0.5) * n / min(n, _POINTS)).astype(int)
    points, widths = values[chosen], cell_widths((values - values[0]) / deviation)[chosen]

    def score(transform: Transform, most: int) -> float:
        z, slopes = transform(points)
        z, blur = (z - z[0]) / deviation, (widths * slopes) ** 2 / 12
        return _mixture_score(z, blur, n, most) + n * np.log(slopes).mean()

    if n < _FEWEST_ROWS or not np.ptp(points):
        return replace(plain, masses=tuple(masses))
    margin = _MARGIN * np.isinf(low)
    found, to_beat = [], score(plain, 1) + margin
    if (
        has_origin
        and values[0] >= 0
        and np.mean(((values - values.mean()) / deviation) ** 3) > _SKEWED
    ):
        shift = 0 if values[0] > 0 else distinct[1]
        reaches = deviation / 4, values.mean(), 3 * values[-1]
        logs = (Transform.between(values, -shift, high, reach) for reach in reaches)
        if score(transform := max(logs, key=lambda transform: score(transform, 1)), 1) > to_beat:
            limits = max(low, transform.ends[0], 0), high
            name = "on a log scale" + " near 0" * int(transform.reach == reaches[0])
            transform = replace(transform, limits=limits, name=name)
            found.append((score(transform, _MOST_COMPONENTS), transform))
    padding = max(span / n, gaps.min() / 2)
    of_flat = -n * np.log((span + 2 * padding) / deviation) - 2 * np.log(n)
    has_no_gap = gaps.max() <= max(span * (np.log(n) + 6) / n, 2 * gaps.min())
    if of_flat > to_beat and has_no_gap and not is_tied and not _is_clumped(distinct):
        transform = Transform.between(values, values[0] - padding, values[-1] + padding, deviation)
        limits = max(low, 0 if values[0] >= 0 else -np.inf), high
        found.append((of_flat, replace(transform, limits=limits, name="spread evenly")))
    if found:
        found.append((score(plain, _MOST_COMPONENTS) + margin, plain))
    best = max(found, key=lambda pair: pair[0])[1] if found else plain
    return replace(best, masses=tuple(masses))
