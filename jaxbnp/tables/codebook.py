"""A column's cells as floats, and the way back to cells of its own type."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from jaxbnp.tables import series as columns
from jaxbnp.tables.labels import EXACT_IN_A_FLOAT, cast, is_number, places_among, sort_of
from jaxbnp.tables.series import Series, in_numpy, labels_of, library_of, taken
from jaxbnp.tables.times import Clock, as_days, as_number, kind_of_time
from jaxbnp.tables.types import exactly_like, from_numbers, inferred, like

MOST_LEVELS = 12
"""A column of no more values than this may be categories, whatever its type."""


def places_of(numbers: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each one's place among the keys, or -1."""
    keys = np.append(keys, np.nan)
    order = np.argsort(keys)
    near = order[np.searchsorted(keys, numbers, sorter=order)]
    return np.where(keys[near] == numbers, near, -1)


@dataclass(frozen=True, eq=False)
class Codebook:
    """Each of some cells, with the float that stands for it: its *key*.

    A number is its own key, and a time's is in days. A label's is its place among the others,
    unless they are all numbers.
    """

    keys: np.ndarray
    source: Series | Callable[[], Series]
    """The cells. Those from a file are made on demand, since that needs their library."""
    labels: list[Any] | None = None
    """The cells again, if they are categories."""
    is_declared: bool = False
    """Whether they came as a categorical."""
    clock: Clock | None = None

    @cached_property
    def cells(self) -> Series:
        return self.source() if callable(self.source) else self.source

    @cached_property
    def has_numbers(self) -> bool:
        """Whether the keys can be added and ordered."""
        return self.labels is None or _are_their_own_keys(self.labels)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether they also came as numbers or times."""
        is_plain = not self.is_declared and "booleans" not in map(sort_of, self.labels or ())
        return self.has_numbers and is_plain

    def places(self, numbers: np.ndarray) -> np.ndarray:
        return places_of(numbers, self.keys)

    def rounded(self, numbers: np.ndarray) -> np.ndarray:
        if self.clock:
            return self.clock.rounded(numbers, self.keys)
        return numbers.round() + 0 if len(self.keys) and not np.any(self.keys % 1) else numbers

    def converted(self, template: Series, numbers: np.ndarray) -> Series:
        """Into the type of any column of this kind."""
        if not self.clock:
            return from_numbers(template, numbers)
        if in_numpy(template) is not None:
            return like(template, self.clock.in_numpy(numbers, self.clock.ticks(self.keys)))
        distinct, which = np.unique(numbers, return_inverse=True)
        return like(template, list(map(self.clock.cell, distinct.tolist())))[which]

    def decoded(self, numbers: np.ndarray) -> Series:
        """The very cells, if all the numbers are keys. Others are rounded as the cells were."""
        is_seen, places = numbers == numbers, self.places(numbers)
        if np.all(places[is_seen] >= 0):
            return taken(self.cells, places)
        template = self.cells if self.is_numeric else inferred(library_of(self.cells), [0.5])
        cells = self.converted(template, self.rounded(numbers[is_seen]))
        return taken(cells, np.where(is_seen, np.cumsum(is_seen) - 1, -1))

    def shown(self, keys: Any) -> list[Any]:
        """As Python's values."""
        if self.labels is None:
            return labels_of(self.decoded(np.asarray(keys, float)))
        return [self.labels[place] for place in self.places(np.asarray(keys, float))]

    def keys_of(self, labels: list[Any]) -> np.ndarray:
        """A label that it lacks has its own value, if the keys are numbers, or else infinity."""
        places = places_among(self.labels or [], labels)
        keys = np.append(self.keys, np.inf)[places]
        for row in np.flatnonzero(places < 0) if self.has_numbers else ():
            keys[row] = labels[row] if _are_their_own_keys([labels[row]]) else np.inf
        return keys


def _are_their_own_keys(labels: list[Any]) -> bool:
    are_exact = all(is_number(x) and abs(x) <= EXACT_IN_A_FLOAT for x in labels)
    return are_exact and len(set(map(float, labels))) == len(labels)


def of_labels(labels: list[Any], source: Any, is_declared: bool = False) -> Codebook:
    keys = np.array(labels if _are_their_own_keys(labels) else range(len(labels)), float)
    return Codebook(keys, source, labels, is_declared)


def in_the_first_type(library: str | None, templates: list[Series], labels: list[Any]) -> Series:
    """Of those that hold these labels exactly; or else in the one that the library chooses."""
    found = (exactly_like(own, labels) for own in templates if own is not None)
    own = next((own for own in found if own is not None), None)
    return inferred(library, labels) if own is None else own


def distinct_labels(name: Hashable, series: Series) -> tuple[np.ndarray, Series, list[Any]]:
    """Each cell's place, or -1; the distinct cells; and the same as Python's values."""
    try:
        codes, distinct = columns.factorized(series)
    except TypeError:
        odd = next(x for x in labels_of(series) if not isinstance(x, Hashable))
        if np.ndim(odd):
            raise ValueError("data must have the same number of cells in every row") from None
        raise TypeError(f"column {name!r} holds {odd!r}; convert it to numbers or text") from None
    labels = labels_of(distinct)
    for x in {type(x): x for x in labels}.values():
        if isinstance(x, complex | np.complexfloating):
            raise TypeError(f"column {name!r} holds {x!r}; convert it to real numbers or text")
    return codes, distinct, labels


def spread(keys: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.append(keys, np.nan)[codes]


def _measured(cells: Series, labels: list[Any] | None = None) -> Codebook | None:
    """Of cells that are not missing, if they are all numbers or all times of one kind."""
    if (array := in_numpy(cells)) is not None:
        if array.dtype.kind not in "mM":
            return Codebook(array.astype(float), cells)
        (example,) = labels_of(like(cells, np.zeros(1, f"{array.dtype.kind}8[us]")))
        return Codebook(as_days(array), cells, clock=Clock(example))
    if labels is None:
        return None
    if all(map(is_number, labels)):
        return Codebook(np.array(labels, float), cells)
    if kind_of_time(labels[0]) and len(set(map(kind_of_time, labels))) == 1:
        return Codebook(np.array([*map(as_number, labels)], float), cells, clock=Clock(labels[0]))
    return None


def _merges_levels(found: Codebook) -> bool:
    """Whether cells that mostly repeat differ only in digits that a float lacks."""
    array = in_numpy(found.cells)
    if array is not None and not (
        array.dtype.kind in "mM"
        or (array.dtype.kind in "iu" and abs(found.keys).max(initial=0) >= EXACT_IN_A_FLOAT)
    ):
        return False
    if (kept := len(np.unique(found.keys))) > max(len(found.keys) / 2, MOST_LEVELS):
        return False
    return kept < len(found.keys if array is None else np.unique(array))


def encoded(
    name: Hashable, series: Series, reading: Literal["numbers", "labels", "as is", "any"] = "any"
) -> tuple[np.ndarray, Codebook]:
    """A column's keys, with NaN for a missing cell. Only numbers and times are read as numbers."""
    insists, declared = reading == "numbers", columns.declared_levels(series)
    may_measure = insists or (reading != "labels" and declared is None)
    is_seen = ~columns.missing(series)
    seen = series if is_seen.all() else series[np.flatnonzero(is_seen)]
    found = _measured(seen) if may_measure and is_seen.any() else None
    if found and (insists or not _merges_levels(found)):
        return spread(found.keys, np.where(is_seen, np.cumsum(is_seen) - 1, -1)), found
    codes, distinct, labels = distinct_labels(name, series)
    if may_measure and (insists or "booleans" not in map(sort_of, labels[:MOST_LEVELS])):
        found = _measured(distinct, labels)
        if found and (insists or not _merges_levels(found)):
            return spread(found.keys, codes), found
        may_cast = insists or (reading == "any" and len(labels) > MOST_LEVELS)
        if may_cast and (values := cast(labels)) is not None:
            return encoded(name, taken(inferred(library_of(series), values), codes), reading)
    if declared:
        codes = np.append(places_among(declared, labels), -1)[codes]
        distinct = partial(in_the_first_type, library_of(series), [distinct], declared)
        labels = declared
    found = of_labels(labels, distinct, declared is not None)
    return spread(found.keys, codes), found
