"""What a numeric column says about itself: its origin, its scale and its rounding."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding.repeats import cell_widths
from jaxbnp.tables.table import Table

# Sums of squares keep six digits while no value is more scales than this from the origin.
_FURTHEST = 1e5


class Standardization(NamedTuple):
    origin: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Standardization":
        found = np.array([_origin_and_scale(column[column == column]) for column in values.T])
        return cls(*found.reshape(-1, 2).T)

    def of_column(self, place: int) -> "Standardization":
        return Standardization(self.origin[place], self.scale[place])

    def standardized(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) / self.scale

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self.origin + self.scale * values

    def warn_of_wild_values(self, table: Table, names: list[Hashable], values: np.ndarray) -> None:
        """Of one that is so far out that it has set the scale."""
        for row, place in np.argwhere(abs(self.standardized(values)) > 0.999 * _FURTHEST)[:1]:
            warn(
                f"{table.place(row, names[place])} holds {values[row, place]:.6g}, which is so far "
                "from the rest that their own shape is lost; mark it as missing, or take logs"
            )


def _origin_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and deviation, once wild values are pulled in."""
    if not values.size:
        return 0.0, 1.0
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], method="nearest")
    if not (furthest := abs(values - middle).max()):
        return middle, abs(middle) or 1.0
    reach = 5 * (high - low) or furthest
    tame = np.clip(values - middle, -reach, reach) / reach
    return middle + reach * tame.mean(), max(reach * tame.std(ddof=1), furthest / _FURTHEST)


def without_ties(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standardized columns, spread over their rounding."""
    return values + np.transpose([*map(cell_widths, values.T)]) * (rng.random(values.shape) - 0.5)


def without_missing_cells(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each takes another row's value, blurred by the share that is missing.

    Plain copies of a sparse column's few values would pass for very tight groups.
    """
    filled = values.copy()
    for column in filled.T:
        is_missing = np.isnan(column)
        seen, count = column[~is_missing] if not is_missing.all() else np.zeros(1), is_missing.sum()
        share, copies = count / len(column), rng.choice(seen - seen.mean(), count)
        blur = rng.normal(0, share * seen.std(), count)
        column[is_missing] = seen.mean() + np.sqrt(1 - share**2) * copies + blur
    return filled
