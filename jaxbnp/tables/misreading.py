"""Signs that a file was not read as its author meant, each with its remedy."""

import re
from collections import Counter
from collections.abc import Hashable
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from jaxbnp.tables.codebook import MOST_LEVELS
from jaxbnp.tables.labels import folded
from jaxbnp.tables.table import Table, listed

Sign = tuple[Any, str]
"""A cell, and what it shows."""

_MARKERS = {"", "?", "??", ".", "n/a", "na", "n.a.", "#n/a", "nan", "null"}
# These may be true levels of a text column, but not of a column of numbers.
_MARKERS_AMONG_NUMBERS = _MARKERS | {"-", "--", "none", "missing", "unknown"}
_NUMBER = re.compile(r"[-+−(<>]?[$€£]? ?[-−]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)? ?[-%$€£)]?")
_DATE = re.compile(
    r"(\d{4}-\d\d(-\d\d)?|\d{4}/\d\d?/\d\d?|\d\d?([-/.]\d\d?[-/.]|[- ][a-z]{3,9}[- ])\d{2,4}"
    r"|[a-z]{3,9} \d\d?, \d{4}|\d\d?:\d\d(:\d\d)?)([ t].*)?"
)
_WITH_A_UNIT = re.compile(r"-?\d[\d.,]* ?([^\d\s.,]\D{0,7})")
_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
# Surveys keep several codes side by side, such as 997 to 999, or 777, 888 and 999.
_CODE = re.compile(rf"{_NINES.pattern}|-?(9+[6-8]|66+|77+|88+)")
_MOST, _MOST_MATCHED, _FEWEST_SUMMED, _HEAP = 0.8, 2000, 5, 5
# The remedies are written for pandas.
_OPTIONS = {
    "polars": {"na_values": "null_values", "sep=": "separator=", "skiprows": "skip_rows"}
    | {"header=None": "has_header=False"},
    "pyarrow": {"na_values": "strings_can_be_null=True and null_values", "sep=": "delimiter="}
    | {"skiprows": "skip_rows", "header=None": "autogenerate_column_names=True"},
}


def _has_a_row_for_names(table: Table) -> bool:
    """Each column of numbers is named by a number within its range, and not by its place."""
    numeric = [name for name in table.columns if table.is_numeric(name) and not table.clock(name)]
    if not all(isinstance(x, str) and re.fullmatch(r"-?\d+(\.\d+){0,2}", x) for x in numeric):
        return False
    # A second dot is how pandas tells equal names apart.
    values = [float(".".join(str(x).split(".")[:2])) for x in numeric]
    gaps = [table.columns[x] - value for x, value in zip(numeric, values, strict=True)]
    is_within = [(gap <= 0).any() and (gap >= 0).any() for gap in gaps]
    are_places = np.all(np.diff(values) == 1) and not np.any(np.mod(values, 1))
    return bool(numeric) and not are_places and np.mean(is_within) > 0.5


def _in_the_names(data: Any, table: Table) -> Sign | None:
    names = [name for name in table.columns if isinstance(name, str)]
    for mark, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
        for name in (x for x in names if x.count(mark) > (len(table.columns) > 1)):
            remedy = (
                f'read the file with sep={mark!r}, and with decimal="," if it has decimal commas'
            )
            return name, f"looks like several, separated by {word}; {remedy}"
    if len(names) == len(table.columns) == 1 and (labels := table.codebooks[names[0]].labels):
        fields = {len(str(x).split()) for x in (names[0], *labels[:_MOST_MATCHED])}
        if len(fields) == 1 and min(fields) > 1 and are_mostly_distinct(len(labels), len(table)):
            return names[0], "looks like several, separated by spaces; read the file with sep=' '"
    if _has_a_row_for_names(table):
        remedy = "read the file with header=None"
        return names[0], f"and the others are named like a row of data; {remedy}"
    # Under a title with no commas, pandas takes all but the last column for an index.
    first = data.index[0] if hasattr(data, "iloc") and len(table.columns) == 1 else None
    is_indexed = isinstance(first, tuple) and not any(data.index.names)
    has_names_in_index = is_indexed and all(isinstance(x, str) for x in first or ())
    unnamed = sum(x.startswith(("Unnamed: ", "_duplicated_")) for x in names)
    has_numbers = any(table.is_numeric(x) and len(table.codebooks[x].keys) for x in table.columns)
    is_blank = unnamed >= max(len(table.columns) / 2 - 1, 1) and not has_numbers
    if names and (has_names_in_index or is_blank):
        return names[0], "looks like a title above the names; read the file with skiprows=1"
    return None


def _in_place_of_numbers(texts: list[str]) -> Sign | None:
    markers = [x for x in texts if folded(x) in _MARKERS_AMONG_NUMBERS]
    rest = [x for x in texts if folded(x) not in _MARKERS_AMONG_NUMBERS]
    units = Counter(own[1] for x in rest if (own := _WITH_A_UNIT.fullmatch(x.strip())))
    for unit, count in units.most_common(1):
        if count > _MOST * len(rest):
            cell = next(x for x in rest if x.strip().endswith(unit))
            return cell, f"is a number as text; remove its unit with str.removesuffix({unit!r})"
    dates, numbers = ([x for x in rest if form.fullmatch(folded(x))] for form in (_DATE, _NUMBER))
    if max(len(dates), len(numbers)) <= _MOST * len(rest) or all(map(str.isdigit, texts)):
        return None
    if markers:
        return markers[0], f"may mean missing; if so, read the file with na_values={markers}"
    if len(dates) > _MOST * len(rest):
        for cell in (x for x in rest if not _DATE.fullmatch(folded(x))):
            return cell, "keeps the column from being read as dates; mend it, or skip its row"
        return dates[0], "is a date or a time as text; convert the column with pandas.to_datetime"
    for cell in (x for x in numbers if set(x) & set("$€£%")):
        remedy = "remove the signs, and any separators of thousands, with str.replace"
        return cell, f"is a number as text; {remedy}"
    for cell in (x for x in numbers if "," in x):
        return cell, 'is a number as text; read the file with decimal="," or thousands=","'
    remedy = 'if it is a mistake, mend it or use pandas.to_numeric(column, errors="coerce")'
    odd = (x for x in rest if not re.fullmatch(r"-?[\d.]+", x) or x.count(".") > 1)
    return next(odd, rest[0]), f"keeps the column from being read as numbers; {remedy}"


def _among_levels(texts: list[str]) -> Sign | None:
    if markers := [x for x in texts if folded(x) in _MARKERS]:
        return markers[0], f"may mean missing; if so, read the file with na_values={markers}"
    first = {folded(x): x for x in reversed(texts)}
    for cell in (x for x in texts if x != first[folded(x)]):
        other = first[folded(cell)]
        normalize = "" if (cell + other).isascii() else 'str.normalize("NFKC").'
        remedy = f"if they are one level, use {normalize}str.strip().str.lower()"
        return cell, f"differs from {other!r} only in case, spaces or encoding; {remedy}"
    return None


def _in_text(labels: list[Any], seen: int) -> Sign | None:
    if not any(isinstance(x, str) for x in labels):
        return None
    texts = list(map(str, labels))
    if len(texts) > MOST_LEVELS and _in_place_of_numbers(texts[:_MOST_MATCHED]):
        return _in_place_of_numbers(texts)
    return None if are_mostly_distinct(len(texts), seen) else _among_levels(texts)


def are_mostly_distinct(levels: int, cells: int) -> bool:
    """As names and ids are."""
    return levels > max(cells / 2, 20)


def _in_numbers(column: np.ndarray) -> Sign | None:
    values, counts = np.unique(column[column == column], return_counts=True)
    leading_codes = partial(takewhile, lambda x: _CODE.fullmatch(f"{x:.7g}"))
    codes = {*leading_codes(values), *leading_codes(values[::-1])}
    rest = values[~np.isin(values, list(codes))]
    far = [
        x
        for x in sorted(codes, key=abs, reverse=True)
        if len(rest) > 1 and (abs(rest - x).min() > np.ptp(rest) or (x <= -99 and rest[0] >= 0))
    ]
    is_marked = any(_NINES.fullmatch(f"{x:.7g}") for x in far)
    if not is_marked and len(values) > MOST_LEVELS and values[0] in (-1, -9) and values[1] >= 0:
        far, is_marked = [values[0]], counts[0] > _HEAP * counts[1:4].max()
    if is_marked:
        shown = ", ".join(f"{x:.7g}" for x in far)
        return far[0], f"may mean missing; if so, read the file with na_values=[{shown}]"
    others, last = np.nan_to_num(column[:-1]), column[-1]
    if (
        np.sum(others > 0) >= _FEWEST_SUMMED
        and last > others.max()
        and others.min() >= 0
        and np.isclose(last, others.sum(), rtol=1e-3, atol=0)
    ):
        return last, "is the total of the rows above it; drop that row"
    return None


def refuse_misread_groups(labels: list[Any]) -> None:
    if sign := _among_levels([x for x in labels if isinstance(x, str)]):
        raise ValueError(
            f"the group {sign[0]!r} {sign[1]}. If the labels are meant as they are, make them a "
            "categorical, or pass as_is=True"
        )


def _in_a_column(table: Table, name: Hashable) -> Sign | None:
    """With the cell's key."""
    codebook, column = table.codebooks[name], table.columns[name]
    if codebook.clock or codebook.is_declared:
        return None
    if codebook.labels is None:
        return _in_numbers(column)
    sign = _in_text(codebook.labels, np.sum(column == column))
    return sign and (codebook.keys[list(map(str, codebook.labels)).index(sign[0])], sign[1])


def refuse_a_misread_file(data: Any, table: Table, names: list[Hashable]) -> None:
    """By the signs in these columns."""

    def way_out(own: list[Hashable]) -> str:
        return f"If the cells are meant as they are, pass as_is={own if len(own) < 9 else True}"

    def worded(fault: str) -> str:
        for option, own in _OPTIONS.get(table.library or "", {}).items():
            fault = fault.replace(f"with {option}", f"with {own}")
        return fault

    if (sign := _in_the_names(data, table)) and sign[0] in names:
        raise ValueError(f"column {sign[0]!r} {worded(sign[1])}. {way_out([sign[0]])}")
    signs = {name: sign for name in names if (sign := _in_a_column(table, name))}
    for name, (key, fault) in list(signs.items())[:1]:
        row = int(np.argmax(table.columns[name] == key))
        (cell,) = table.codebooks[name].shown([key])
        more = f" There are such signs in {listed(list(signs)[1:])} too." if len(signs) > 1 else ""
        told = f"{table.place(row, name)} holds {cell!r}, which {worded(fault)}."
        raise ValueError(f"{told}{more} {way_out(list(signs))}")
