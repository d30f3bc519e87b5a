"""The model of columns for which the user has named no family."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding.candidates import Candidates
from jaxbnp.mixture.encoding.criterion import follow_a_curve, ties
from jaxbnp.mixture.encoding.discrete import Categorical, MassPart
from jaxbnp.mixture.encoding.normal.family import Normal
from jaxbnp.mixture.encoding.normal.interval_part import censored_normal, representatives
from jaxbnp.mixture.encoding.part import Part
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.tables.codebook import MOST_LEVELS
from jaxbnp.tables.misreading import are_mostly_distinct
from jaxbnp.tables.table import Table, listed

_ALWAYS_FULL, _WIDEST_FULL, _WIDEST_SHARED = 16, 64, 512
_MOST_STATISTICS, _MOST_PREDICTORS = 10**7, 24
_FEWEST_IDS, _EXPECTED_REPEATS = 21, 10


def _covariance(n: int, d: int) -> str:
    """The richest that can be learned in good time."""
    if d <= _ALWAYS_FULL or (d <= _WIDEST_FULL and n * d * d / 2 <= _MOST_STATISTICS):
        return "full"
    return "shared" if d <= _WIDEST_SHARED else "diagonal"


def _values(table: Table, name: Hashable) -> np.ndarray:
    """With a number for each censored cell."""
    return representatives(table, [name])[:, 0]


def _names_the_rows(table: Table, name: Hashable, numeric: list[Hashable]) -> bool:
    """Text that seldom repeats; or whole numbers that never do by chance, and predict nothing."""
    if table.codebooks[name].is_declared or table.clock(name) or table.is_censored(name):
        return False
    if name not in numeric:
        return are_mostly_distinct(len(table.levels(name)), np.sum(~table.is_missing(name)))
    order = np.argsort(table.columns[name])[: np.sum(~table.is_missing(name))]
    values, n = table.columns[name][order], len(order)
    if n < _FEWEST_IDS or not np.diff(values).all() or np.any(values % 1):
        return False
    if n * (n - 1) / 2 < _EXPECTED_REPEATS * np.ptp(values):
        return False
    others = [_values(table, own)[order] for own in numeric if own != name]
    # A count of the rows only repeats a column by which they were sorted, or another such count.
    is_a_count = values[0] in (0, 1) and values[-1] == values[0] + n - 1
    others = [y for y in others if not is_a_count or (any(np.diff(y) > 0) and any(np.diff(y) < 0))]
    return not follow_a_curve([y for y in others if np.sum(y == y) >= _FEWEST_IDS])


def _usable(table: Table, names: list[Hashable]) -> list[Hashable]:
    numeric = list(filter(table.is_numeric, table.measured))
    ids = [name for name in names if _names_the_rows(table, name, numeric)]
    empty = [name for name in names if name in numeric and np.isnan(table.columns[name]).all()]
    left_out = {*ids, *empty}
    if len(left_out) == len(table.measured):  # Nothing would be left.
        return names
    if ids:
        warn(
            f"left out {listed(ids)}, whose values look like the rows' numbers or names; to keep "
            "one, give it a family in a Product"
        )
    if empty:
        warn(f"left out {listed(empty)}, in which every cell is missing")
    return [name for name in names if name not in left_out]


def _warn_if_coarse(table: Table, name: Hashable) -> None:
    count = len(np.unique(values := table.columns[name][~table.is_missing(name)]))
    is_coarse = 1 < count <= min(MOST_LEVELS, len(values) / 4)
    if is_coarse and not table.clock(name) and not np.any(values % 1):
        warn(
            f"the data hold only {count} whole numbers, which are taken as rounded "
            "measurements, so answers will lie between them too; for counts pass "
            "family=mixture.Poisson(), and for codes or ratings mixture.Categorical()"
        )


def _scales(
    table: Table, names: list[Hashable], has_levels: bool
) -> tuple[dict[Hashable, Transform], list[Hashable]]:
    """Of the numeric columns that get no levels; and which of those are tied to another."""
    has_origin = {x: not (clock := table.clock(x)) or clock.kind == "durations" for x in names}
    columns = [
        Candidates(_values(table, x), has_origin[x], not table.is_censored(x)) for x in names
    ]
    gains = np.full((len(names), 0), -np.inf)
    if 1 < len(names) <= _WIDEST_SHARED:
        gains = ties(np.transpose([own.ordinary for own in columns]))

    def others(place: int, rows: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(-gains[place])[: min(_MOST_PREDICTORS, len(names) - 1)]
        return [columns[other].as_predictors(rows) for other in order]

    found, most = {}, gains.max(axis=1, initial=-np.inf)
    for place, (name, own) in enumerate(zip(names, columns, strict=True)):
        if table.is_censored(name):
            found[name] = own.best_by(lambda scale: censored_normal(table, scale)[1])
        elif best := own.best(partial(others, place), most[place], has_levels):
            found[name] = best
    return found, [name for name, gain in zip(names, most, strict=True) if gain > 0]


def default_parts(table: Table, names: list[Hashable]) -> list[Part]:
    names = _usable(table, names)
    numeric = list(filter(table.is_numeric, names))
    # A column alone has no others whose groups it could spoil, and its own shape is the question.
    if len(names) == len(numeric) == 1:
        _warn_if_coarse(table, names[0])
    scales, tied = _scales(table, numeric, len(names) > 1)
    # A point mass is a missing cell to the normal family, and those are dear in a joint covariance.
    is_sparse = {x: np.isin(table.columns[x], own.masses).mean() > 0.5 for x, own in scales.items()}
    apart = [name for name in scales if is_sparse[name] and name not in tied]
    joint = [name for name in scales if name not in apart]
    covariance = (
        "full" if any(map(table.is_censored, joint)) else _covariance(len(table), len(joint))
    )
    parts = [
        Normal(covariance=kind).transformed(table, own, [scales[name] for name in own])
        for own, kind in ((joint, covariance), (apart, "diagonal"))
        if own
    ]
    if masses := {name: list(own.masses) for name, own in scales.items() if own.masses}:
        parts.append(MassPart.of(masses))
    if levelled := [name for name in names if name not in scales]:
        parts.append(Categorical().on_a_line(table, levelled, set(numeric) - set(scales)))
    return parts
