"""The rules by which a column's values tell its kind."""

from collections.abc import Hashable

import numpy as np

from jaxbnp.tables.codebook import MOST_LEVELS
from jaxbnp.tables.misreading import are_mostly_distinct
from jaxbnp.tables.table import Table

_ROWS_PER_LEVEL = 4
# With fewer rows or values than this, chance could explain what the rules look for.
_MANY = 20
_EXPECTED_REPEATS = 10
_MASS_SHARE, _MASS_ROWS, _MASS_OVER_NEIGHBOURS = 0.05, 5, 5


def distinct(table: Table, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
    column = table.columns[name]
    return np.unique(column[column == column], return_counts=True)


def is_empty(table: Table, name: Hashable) -> bool:
    return table.is_numeric(name) and bool(np.isnan(table.columns[name]).all())


def names_the_rows(table: Table, name: Hashable) -> bool:
    """Whole numbers that never repeat where chance would repeat many, or text that seldom does."""
    if table.codebooks[name].is_declared or table.clock(name):
        return False
    if not table.is_numeric(name):
        return are_mostly_distinct(len(table.levels(name)), np.sum(~table.is_missing(name)))
    values, counts = distinct(table, name)
    if len(values) <= _MANY or counts.max() > 1 or np.any(values % 1):
        return False
    return len(values) * (len(values) - 1) / 2 >= _EXPECTED_REPEATS * np.ptp(values)


def has_few_values(table: Table, name: Hashable) -> bool:
    """Flags, codes and small counts, but not a few measurements beside a heap of zeros."""
    values, counts = distinct(table, name)
    if not 0 < len(values) <= min(MOST_LEVELS, counts.sum() / _ROWS_PER_LEVEL):
        return False
    return bool(np.median(counts) > 1 or (not np.any(values % 1) and np.ptp(values) <= _MANY))


def point_masses(table: Table, name: Hashable) -> list[float]:
    """Heaps at 0, at either end, or of a third of the rows, in a column that is not just coarse."""
    values, counts = distinct(table, name)
    if len(values) < 3 or (len(values) <= _MANY and np.median(counts) > 1):
        return []
    neighbours = np.maximum(np.append(counts[1:], 0), np.insert(counts[:-1], 0, 0))
    is_heap = counts >= np.maximum(_MASS_OVER_NEIGHBOURS * neighbours, _MASS_ROWS)
    is_special = np.isin(values, [0, values[0], values[-1]])
    return values[
        is_heap & (counts >= np.where(is_special, _MASS_SHARE, 1 / 3) * counts.sum())
    ].tolist()
