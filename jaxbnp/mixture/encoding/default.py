"""The model of columns for which the user has named no family."""

from collections.abc import Hashable

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding import kinds
from jaxbnp.mixture.encoding.discrete import Categorical, MassPart
from jaxbnp.mixture.encoding.normal.family import Normal
from jaxbnp.mixture.encoding.part import Part
from jaxbnp.mixture.encoding.transforms import are_tied, best_transform
from jaxbnp.tables.table import Table, listed

_ALWAYS_FULL, _WIDEST_FULL, _WIDEST_SHARED = 16, 64, 512
_MOST_STATISTICS = 10**7


def _covariance(n: int, d: int) -> str:
    """The richest that can be learned in good time."""
    if d <= _ALWAYS_FULL or (d <= _WIDEST_FULL and n * d * d / 2 <= _MOST_STATISTICS):
        return "full"
    return "shared" if d <= _WIDEST_SHARED else "diagonal"


def _usable(table: Table, names: list[Hashable]) -> list[Hashable]:
    ids = [name for name in names if kinds.names_the_rows(table, name)]
    empty = [name for name in names if kinds.is_empty(table, name)]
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


def _warn_of_a_coarse_column(table: Table, name: Hashable) -> None:
    values = kinds.distinct(table, name)[0]
    if len(values) > 1 and not table.clock(name) and not np.any(values % 1):
        warn(
            f"the data hold only {len(values)} whole numbers, which are taken as rounded "
            "measurements, so answers will lie between them too; for counts pass "
            "family=mixture.Poisson(), and for codes or ratings mixture.Categorical()"
        )


def default_parts(table: Table, names: list[Hashable]) -> list[Part]:
    names = _usable(table, names)
    numeric = list(filter(table.is_numeric, names))
    # A column alone has no others whose groups it could spoil, and its own shape is the question.
    few = {name for name in numeric if kinds.has_few_values(table, name)}
    if len(names) == 1 and few:
        _warn_of_a_coarse_column(table, few.pop())
    joint: list[Hashable] = []
    apart: list[Hashable] = []
    transforms = {}
    many = [name for name in numeric if name not in few]
    can_be_tied = 1 < len(many) <= _WIDEST_SHARED
    ties = are_tied(table.numbers(many)) if can_be_tied else np.zeros(len(many), bool)
    for name, is_tied in zip(many, ties, strict=True):
        column, clock = table.columns[name], table.clock(name)
        masses = kinds.point_masses(table, name)
        transforms[name] = best_transform(
            column, masses, not clock or clock.kind == "durations", is_tied
        )
        # What is left of such a column is too little to show how it varies with the others.
        (apart if np.isin(column, masses).mean() > 0.5 else joint).append(name)
    parts: list[Part] = []
    for own, covariance in ((joint, _covariance(len(table), len(joint))), (apart, "diagonal")):
        if own:
            parts.append(
                Normal(covariance=covariance).transformed(table, own, [transforms[x] for x in own])
            )
    if with_masses := {
        name: list(transform.masses) for name, transform in transforms.items() if transform.masses
    }:
        parts.append(MassPart.of(with_masses))
    if levelled := [name for name in names if name not in transforms]:
        parts.append(Categorical().on_a_line(table, levelled, few))
    return parts
