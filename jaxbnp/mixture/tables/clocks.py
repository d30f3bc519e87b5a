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


def kind_of_time(cell: Any) -> str | None:
    """Only times of one kind can be compared."""
    if hasattr(cell, "freqstr") and hasattr(cell, "ordinal"):
        return f"periods of {cell.freqstr}"
    if isinstance(cell, date):
        return "zoned times" if getattr(cell, "tzinfo", None) else "dates"
    if isinstance(cell, timedelta | time):
        return "durations" if isinstance(cell, timedelta) else "times of day"
    return None


def as_number(cell: Any) -> float:
    if isinstance(cell, datetime):
        return (cell - _EPOCH.replace(tzinfo=cell.tzinfo and UTC)) / _DAY
    if isinstance(cell, date):
        return (cell - _EPOCH.date()) / _DAY
    if isinstance(cell, time):
        return (datetime.combine(_EPOCH, cell, None) - _EPOCH) / _DAY
    return cell / _DAY if isinstance(cell, timedelta) else cell.ordinal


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
        if isinstance(example, timedelta):
            return number * _DAY
        if isinstance(example, time):
            return (_EPOCH + number % 1 * _DAY).time()
        moment = _EPOCH + number * _DAY
        if not isinstance(example, datetime):
            return moment.date()
        return moment.replace(tzinfo=UTC).astimezone(example.tzinfo) if example.tzinfo else moment

    def array(self, numbers: np.ndarray) -> np.ndarray:
        """Not rounded, and in NumPy's own type if it has one."""
        if dtype := {"dates": "datetime64[us]", "durations": "timedelta64[us]"}.get(self.kind):
            return (numbers * _TICKS_PER_DAY[-1]).round().astype(np.int64).view(dtype)
        return np.fromiter(map(self.cell, numbers.ravel().tolist()), object).reshape(numbers.shape)

    def cells(self, numbers: np.ndarray, fitted: np.ndarray) -> list[Any]:
        """As finely as the fitted numbers were given, and within what the type can hold."""
        seen = fitted[fitted == fitted]
        fits = (n for n in _TICKS_PER_DAY if abs(seen * n - np.round(seen * n)).max() < n * 1e-11)
        ticks, most = next(fits, _TICKS_PER_DAY[-1]), max(_FURTHEST, abs(seen).max())
        least = 0 if self.kind == "durations" and seen.min() >= 0 else -most
        rounded = np.round(numbers.clip(least, np.inf if "periods" in self.kind else most) * ticks)
        return [self.cell(x / ticks) if x == x else None for x in rounded.tolist()]
