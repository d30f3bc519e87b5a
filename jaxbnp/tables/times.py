"""Dates, times and durations as numbers of days, and periods as their own count."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

_DAY, _EPOCH = timedelta(days=1), datetime(1970, 1, 1)
# New values are rounded to the coarsest of these that the data keep to.
_TICKS_PER_DAY = 1, 24, 1440, 86_400, 864e5, 864e8
# Nanoseconds in 64 bits reach a little further than this many days.
_FURTHEST = 106_000
# The end of the year 9999, less what a float can resolve there.
_LAST = (datetime.max - _EPOCH) / _DAY - 1e-9


def kind_of_time(cell: Any) -> str | None:
    """Only times of one kind can be compared."""
    if hasattr(cell, "freqstr") and hasattr(cell, "ordinal"):
        return f"periods of {cell.freqstr}"
    if isinstance(cell, date | np.datetime64):
        return "zoned times" if getattr(cell, "tzinfo", None) else "dates"
    if isinstance(cell, timedelta | np.timedelta64 | time):
        return "times of day" if isinstance(cell, time) else "durations"
    return None


def as_days(times: Any) -> Any:
    """Of NumPy's own."""
    fine = times if np.datetime_data(times.dtype)[0] not in "YM" else times.astype("M8[D]")
    tick = np.ones((), fine.dtype.str.replace("M", "m"))
    return fine.astype(np.int64) / (np.timedelta64(1, "D") / tick)


def as_number(cell: Any) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(as_days(cell))
    if isinstance(cell, datetime):
        return (cell - _EPOCH.replace(tzinfo=cell.tzinfo and UTC)) / _DAY
    if isinstance(cell, date):
        return (cell - _EPOCH.date()) / _DAY
    if isinstance(cell, time):
        return (datetime.combine(_EPOCH, cell, None) - _EPOCH) / _DAY
    return cell / _DAY if isinstance(cell, timedelta) else cell.ordinal


def nanoseconds(cell: Any) -> int:
    """Of a date or a duration, exactly."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        coarse = cell.astype(f"{cell.dtype.kind}8[us]")
        rest = (cell - coarse).astype("m8[ns]")
        return 1000 * int(coarse.astype(np.int64)) + int(rest.astype(np.int64))
    if isinstance(cell, date):
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        cell = moment - _EPOCH.replace(tzinfo=moment.tzinfo and UTC)
    whole = (cell.days * 86_400 + cell.seconds) * 10**6 + cell.microseconds
    return 1000 * whole + getattr(cell, "nanoseconds", 0)


def with_nanoseconds(cells: np.ndarray) -> np.ndarray:
    """Times in NumPy's own type, if some have nanoseconds, which a library would drop."""
    if not any(getattr(x, "nanosecond", 0) or getattr(x, "nanoseconds", 0) for x in cells):
        return cells
    kind = "m8[ns]" if kind_of_time(cells[0]) == "durations" else "M8[ns]"
    return np.array(list(map(nanoseconds, cells))).view(kind)


@dataclass(frozen=True)
class Clock:
    example: Any

    @property
    def kind(self) -> str:
        return str(kind_of_time(self.example))

    def cell(self, number: float) -> Any:
        example = self.example
        if self.kind.startswith("periods"):
            return type(example)(ordinal=round(number), freq=example.freq)
        if self.kind == "durations":
            return number * _DAY
        if isinstance(example, time):
            return (_EPOCH + number % 1 * _DAY).time()
        moment = _EPOCH + min(number, _LAST) * _DAY
        if type(example) is date:
            return moment.date()
        zone = getattr(example, "tzinfo", None)
        return moment.replace(tzinfo=UTC).astimezone(zone) if zone else moment

    def in_numpy(self, numbers: np.ndarray, ticks: float = _TICKS_PER_DAY[-1]) -> np.ndarray:
        whole = (numbers * ticks).round().astype(np.int64) * int(_TICKS_PER_DAY[-1] // ticks)
        return whole.view("m8[us]" if self.kind == "durations" else "M8[us]")

    def array(self, numbers: np.ndarray) -> np.ndarray:
        """Not rounded, and in NumPy's own type if it has one."""
        if self.kind in ("dates", "durations"):
            return self.in_numpy(numbers)
        return np.fromiter(map(self.cell, numbers.ravel().tolist()), object).reshape(numbers.shape)

    def ticks(self, seen: np.ndarray) -> float:
        """How finely these numbers were given."""
        some = seen[:: len(seen) // 10_000 + 1]
        slack = np.maximum(1e-11, 2 * np.spacing(abs(some)))
        fits = (n for n in _TICKS_PER_DAY if np.all(abs(some - np.round(some * n) / n) < slack))
        return next(fits, _TICKS_PER_DAY[-1])

    def rounded(self, numbers: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """As finely as those that were seen, and within what their type is known to hold."""
        least, most = seen.min(initial=-_FURTHEST), seen.max(initial=_FURTHEST)
        if self.kind == "durations" and seen.min() >= 0:
            least = 0
        ticks = self.ticks(seen)
        last = np.floor(_LAST * ticks) if abs(most - _LAST) < 1 else np.inf
        return np.minimum(np.round(numbers.clip(least, most) * ticks), last) / ticks
