"""When two labels are the same one, whichever types they come in."""

import numbers
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import numpy as np

from jaxbnp.tables.times import kind_of_time, nanoseconds

EXACT_IN_A_FLOAT = 2**53
_ON_A_CLOCK = "dates", "zoned times", "durations"


def is_number(value: Any) -> bool:
    is_other = isinstance(value, complex | np.complexfloating | np.timedelta64)
    return isinstance(value, numbers.Number | np.bool_) and not is_other


def sort_of(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return "booleans"
    return "numbers" if is_number(label) else kind_of_time(label) or "text"


def folded(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def _canonical(label: Any) -> Any:
    """A fraction counts as the shortest decimal that gives it, in float32 if that holds it."""
    if (sort := sort_of(label)) in _ON_A_CLOCK:
        return sort == "durations", nanoseconds(label)
    if isinstance(label, float | np.floating) and abs(float(label)) < 2**24:
        return Decimal(str(single if float(single := np.float32(label)) == label else float(label)))
    return label


def are_the_same(first: Any, second: Any) -> bool:
    if sort_of(first) in _ON_A_CLOCK:
        return _canonical(first) == _canonical(second)
    return sort_of(first) == sort_of(second) and bool(first == second)


def cast(cells: list[Any]) -> Any:
    """The numbers or ISO dates that some text spells, or None. A blank is missing."""
    texts = [x.strip() if isinstance(x, str) else x for x in cells]
    spelled = [x for x in texts if isinstance(x, str) and x]
    # Postcodes and long ids are names, though they are all digits.
    are_codes = any(x.isdigit() and ((x[0] == "0" and len(x) > 1) or len(x) > 19) for x in spelled)
    if not spelled or are_codes or any("_" in x for x in spelled):
        return None
    array = np.fromiter((x if x != "" else np.nan for x in texts), object, len(texts))
    for kind in (np.int64, float)[len(spelled) < len(texts) :]:
        try:
            return array.astype(kind)
        except (ValueError, TypeError, OverflowError):
            continue
    try:
        moments = [datetime.fromisoformat(x) if x != "" else None for x in texts]
        if any(x and x.tzinfo for x in moments):
            are_zoned = all(not x or x.tzinfo for x in moments)
            return [x and x.astimezone(UTC) for x in moments] if are_zoned else None
        array = np.array(texts, "M8")
    except (ValueError, TypeError):
        return None
    return array if array.dtype in ("M8[D]", "M8[ns]") else array.astype("M8[us]")


def places_among(known: list[Any], asked: list[Any]) -> np.ndarray:
    """That of each asked label, or -1. Text may spell a known number or date."""
    exact = {label: place for place, label in enumerate(known)}
    rounded = [x for x in asked if isinstance(x, float) and abs(x) >= EXACT_IN_A_FLOAT]
    if rounded and any(type(x) is int and abs(x) > EXACT_IN_A_FLOAT for x in known):
        raise ValueError(
            f"the label {rounded[0]!r} is a float, which has lost digits of the fitted integers; "
            "keep it an integer, and take a row of a frame as frame.iloc[[row]]"
        )
    places = np.array([exact.get(label, -1) for label in asked], int)
    if (places < 0).any():
        equal = {_canonical(label): place for place, label in enumerate(known)}
        has_text = any(isinstance(x, str) for x in known)
        for row in np.flatnonzero(places < 0):
            spelled = None if has_text or not isinstance(asked[row], str) else cast([asked[row]])
            places[row] = equal.get(_canonical(asked[row] if spelled is None else spelled[0]), -1)
    return places
