"""Values that JSON lacks, each as {"$kind": plain data}. Reading one runs no code."""

import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np


def _pandas() -> Any:
    import pandas

    return pandas


def _float(text: str) -> float:
    """With one NaN for all, so that a dict finds a column of that name."""
    return np.nan if text == "nan" else float(text)


def _moment(text: str, zone: str | None) -> datetime:
    if re.search(r"\.\d{7}", text):  # Only pandas's have nanoseconds.
        return _pandas().Timestamp(text).tz_convert(zone) if zone else _pandas().Timestamp(text)
    moment = datetime.fromisoformat(text)
    return moment.astimezone(ZoneInfo(zone)) if zone else moment


def _duration(days: int, seconds: int, microseconds: int, nanoseconds: int = 0) -> timedelta:
    coarse = timedelta(days, seconds, microseconds)
    return coarse + _pandas().Timedelta(nanoseconds) if nanoseconds else coarse


def _interval(left: Any, right: Any, closed: str) -> Any:
    pandas = _pandas()
    if isinstance(left, datetime):
        left, right = pandas.Timestamp(left), pandas.Timestamp(right)
        right = right.tz_convert(left.tz) if left.tz else right
    elif isinstance(left, timedelta):
        left, right = pandas.Timedelta(left), pandas.Timedelta(right)
    return pandas.Interval(left, right, closed)


def _zone_of(moment: datetime) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


# For each kind: its class, or the name of pandas's; its fields; and what makes it from them.
_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda x: [repr(x)], _float),
    "tuple": (tuple, list, lambda *own: own),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "fraction": (Fraction, lambda x: [x.numerator, x.denominator], lambda x, y: Fraction(x, y)),
    "uuid": (UUID, lambda x: [x.hex], UUID),
    "datetime": (datetime, lambda x: [x.isoformat(), _zone_of(x)], _moment),
    "date": (date, lambda x: [x.isoformat()], date.fromisoformat),
    "time": (time, lambda x: [x.isoformat()], time.fromisoformat),
    "duration": (
        timedelta,
        lambda x: [x.days, x.seconds, x.microseconds, getattr(x, "nanoseconds", 0)],
        _duration,
    ),
    "ticks": (
        (np.datetime64, np.timedelta64),
        lambda x: [int(x.astype(np.int64)), str(x.dtype)],
        lambda ticks, kind: np.int64(ticks).astype(kind),
    ),
    "period": (
        "Period",
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (
        "Interval",
        lambda x: [x.left, x.right, x.closed],
        _interval,
    ),
}


def tagged(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    is_finite = isinstance(value, float) and math.isfinite(value)
    if value is None or is_finite or isinstance(value, str | int):
        return value
    for name, (kind, fields, _) in _KINDS.items():
        if type(value).__name__ == kind if isinstance(kind, str) else isinstance(value, kind):
            return {f"${name}": list(map(tagged, fields(value)))}
    raise TypeError(
        f"{value!r} cannot be saved, as a file holds no {type(value).__name__}; use text or "
        "numbers for names and levels, or pickle the result"
    )


def untagged(tag: str, fields: list[Any]) -> Any:
    return _KINDS[tag.removeprefix("$")][2](*fields)
