"""Signs that a file was not read as its author meant, each with its remedy."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp.mixture.tables.kinds import MOST_LEVELS, distinct
from jaxbnp.mixture.tables.table import Table, listed

_MARKERS = {"", "?", "??", ".", "n/a", "na", "n.a.", "#n/a", "nan", "null"}
# These may be true levels of a text column, but not of a column of numbers.
_MARKERS_AMONG_NUMBERS = _MARKERS | {"-", "--", "none", "missing", "unknown"}
_NUMBER = re.compile(r"[-+−(]?[$€£]? ?[.,]?\d[\d.,'\s]*(e[-+]?\d+)? ?[%$€£)]?")
_DATE = re.compile(
    r"(\d{4}-\d\d(-\d\d)?|\d{4}/\d\d?/\d\d?|\d\d?([-/.]\d\d?[-/.]|[- ][a-z]{3,9}[- ])\d{2,4}"
    r"|[a-z]{3,9} \d\d?, \d{4}|\d\d?:\d\d(:\d\d)?)([ t].*)?"
)
_NINES = re.compile(r"-9+|99+")
_MOST = 0.8


def folded(level: Any) -> Any:
    if not isinstance(level, str):
        return level
    return " ".join(unicodedata.normalize("NFKC", level).split()).casefold()


def _has_a_row_for_names(table: Table) -> bool:
    """Each column of numbers is named by a number within its range, and not by its place."""
    numeric = [name for name in table.columns if table.is_numeric(name)]
    if not all(isinstance(x, str) and re.fullmatch(r"-?\d+(\.\d+)?", x) for x in numeric):
        return False
    gaps = [(table.columns[x] - float(str(x))) for x in numeric]
    is_within = [(gap <= 0).any() and (gap >= 0).any() for gap in gaps]
    return any("." in str(x) for x in numeric) and np.mean(is_within) > 0.5


def warn_of_a_misread_file(data: Any, table: Table) -> None:
    names = [name for name in table.columns if isinstance(name, str)]
    for mark, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
        if joined := [x for x in names if x.count(mark) > (len(table.columns) > 1)]:
            return warn(
                f"the column {joined[0]!r} looks like several, separated by {word}; read the file "
                f'with sep={mark!r}, and with decimal="," if it has decimal commas'
            )
    if _has_a_row_for_names(table):
        return warn("the columns' names look like a row of data; read the file with header=None")
    # Under a title with no commas, pandas takes all but the last column for an index.
    first = data.index[0] if hasattr(data, "iloc") and len(table.columns) == 1 else None
    is_indexed = isinstance(first, tuple) and not any(data.index.names)
    unnamed = sum(name.startswith("Unnamed: ") for name in names)
    if (is_indexed and all(isinstance(x, str) for x in first or ())) or (
        unnamed >= len(table.columns) / 2 and not any(map(table.is_numeric, table.columns))
    ):
        warn("the first row of the file looks like a title; read it with skiprows=1")


def _in_place_of_numbers(texts: list[str]) -> tuple[str, str] | None:
    """What the levels stand for, with the remedy; and an example."""
    markers = [x for x in texts if folded(x) in _MARKERS_AMONG_NUMBERS]
    rest = [x for x in texts if x not in markers]
    dates, numbers = ([x for x in rest if form.fullmatch(folded(x))] for form in (_DATE, _NUMBER))
    if len(dates) > _MOST * len(rest):
        return "dates or times as text; convert them with pandas.to_datetime", dates[0]
    others = sorted(set(rest) - set(numbers))
    if len(numbers) <= _MOST * len(rest) and not (len(numbers) > 1 and others == texts[:1]):
        return None
    if signed := [x for x in numbers if set(x) & set("$€£%")]:
        remedy = 'remove the signs with str.replace(r"[$€£%]", "", regex=True), and convert'
        return f"numbers as text; {remedy}", signed[0]
    if commas := [x for x in numbers if "," in x]:
        return 'numbers as text; read the file with decimal="," or thousands=","', commas[0]
    if markers:
        return f"numbers as text; read the file with na_values={markers}", markers[0]
    if others:
        remedy = 'skip any title row, or use pandas.to_numeric(column, errors="coerce")'
        return f"numbers as text, among other cells; {remedy}", others[0]
    if len(numbers) > MOST_LEVELS:
        remedy = "convert them with pandas.to_numeric, or astype('category')"
        return f"numbers as text; {remedy}", rest[0]
    return None


def _among_levels(texts: list[str]) -> tuple[str, str] | None:
    if markers := [x for x in texts if folded(x) in _MARKERS]:
        return f"a level that may mean missing; if so, read with na_values={markers}", markers[0]
    first = {folded(x): x for x in reversed(texts)}
    for variant in (x for x in texts if x != first[folded(x)]):
        remedy = "use str.strip().str.lower(), or astype('category') if they do differ"
        return f"levels that differ only in case or spaces; {remedy}", variant
    return None


def warn_of_misread_text(table: Table, names: list[Hashable]) -> list[Hashable]:
    """Gives the columns whose text stands for too many numbers or dates to serve as levels."""
    faults, unusable = defaultdict(list), []
    for name in (name for name in names if name not in table.categories):
        levels = table.levels(name)
        texts = [str(x) for x in levels] if any(isinstance(x, str) for x in levels) else []
        if (fault := _in_place_of_numbers(texts)) and len(levels) > MOST_LEVELS:
            unusable.append(name)
        if fault := fault or _among_levels(texts):
            faults[fault[0]].append((name, fault[1]))
    for message, cases in faults.items():
        warn(f"in {listed([name for name, _ in cases])}, {cases[0][1]!r} shows {message}")
    return unusable


def warn_of_codes_for_missing(table: Table, names: list[Hashable]) -> None:
    """Such as -999, if it is further from the other values than they are from each other."""
    for name in names:
        values, _ = distinct(table, name)
        for end, rest in ((values[:1], values[1:]), (values[-1:], values[:-1])):
            is_far = len(rest) > 1 and abs(rest - end).min() > np.ptp(rest)
            if is_far and _NINES.fullmatch(code := f"{end[0]:.15g}"):
                warn(f"in column {name!r}, {code} may mean missing; if so, replace it by NaN")
