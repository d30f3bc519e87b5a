"""Making a column of a given type, and writing a type down."""

from contextlib import suppress
from decimal import Decimal
from importlib import import_module
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jaxbnp.tables.labels import are_the_same
from jaxbnp.tables.series import (
    Series,
    as_series,
    from_arrow,
    in_arrow,
    in_numpy,
    labels_of,
    library_of,
    native,
    tightened,
)
from jaxbnp.tables.times import with_nanoseconds

_SETTINGS = "time_unit", "time_zone", "categories", "precision", "scale"


def inferred(library: str | None, values: Any) -> Series:
    """From an array or a list, in the type that the library chooses."""
    values = as_series(None, values)
    if not library:
        return values
    own = import_module(library)
    values = values.tolist() if values.dtype == object else values
    return as_series(None, own.array(values) if library == "pyarrow" else own.Series(values))


def like(template: Series, values: Any) -> Series:
    """An array or a list in another column's type. NumPy's times are in UTC."""
    library, values = library_of(template), as_series(None, values)
    if not library:
        is_open = template.dtype.kind in "OSU"
        return values if is_open else values.astype(template.dtype)
    if values.dtype == object and in_numpy(template[:0]) is not None:
        values = with_nanoseconds(values)
    given = values.tolist() if values.dtype == object else values
    if (array := in_arrow(template)) is not None:
        pa, kind = import_module("pyarrow"), getattr(array.type, "value_type", array.type)
        own = pa.array(given, kind if values.dtype == object else None).cast(kind)
        own = own if kind == array.type else own.dictionary_encode().cast(array.type)
        return as_series(None, from_arrow(library, own))
    build, kind = import_module(library).Series, native(template).dtype
    if library == "polars":
        is_known = values.dtype == object and template.dtype != nw.Decimal
        return as_series(None, build(given, dtype=kind if is_known else None).cast(kind))
    if values.dtype.kind == "M" and getattr(kind, "tz", None):
        given = build(values).dt.tz_localize("UTC").dt.tz_convert(kind.tz)
    return as_series(None, build(given, dtype=kind))


def exactly_like(template: Series, labels: list[Any]) -> Series | None:
    """None if that type would change a cell."""
    with suppress(Exception):  # Each library refuses a cell with errors of its own.
        if set(labels) <= set(getattr(template.dtype, "categories", labels)):
            own = like(template, labels)
            return own if all(map(are_the_same, labels_of(own), labels)) else None
    return None


def _whole_range(template: Series) -> tuple[float, float] | None:
    """The least and the greatest float that a type of whole numbers holds."""
    name = str(template.dtype).lower()
    if not name.startswith(("int", "uint")):
        return None
    end = 2.0 ** (int(name.partition("int")[2]) - name.startswith("int"))
    return -end * name.startswith("int"), np.floor(np.nextafter(end, 0))


def from_numbers(template: Series, numbers: np.ndarray) -> Series:
    """The nearest cells that a column's type holds. Objects follow those in the template."""
    kind, digits = template.dtype, None
    if ends := _whole_range(template):
        whole = numbers.round().clip(*ends)
        is_long = np.any(abs(whole) >= 2.0**63)
        return like(template, list(map(int, whole)) if is_long else whole.astype(np.int64))
    if isinstance(kind, nw.Decimal):
        most = 10.0 ** (kind.precision - kind.scale)
        most = min(most - 10.0**-kind.scale, np.nextafter(most, 0))
        numbers, digits = numbers.clip(-most, most), kind.scale
    elif str(kind).lower() == "object" and (cells := labels_of(template)):
        if all(isinstance(x, int) for x in cells):
            return like(template, list(map(round, numbers.tolist())))
        if all(isinstance(x, Decimal) for x in cells):
            digits = max(-min(x.as_tuple().exponent for x in cells), 0)
    elif not str(kind).lower().startswith(("float", "bfloat")):
        return inferred(library_of(template), numbers)
    if digits is None:
        return like(template, numbers)
    return like(template, [Decimal(f"{Decimal(repr(x)):.{digits}f}") for x in numbers.tolist()])


class ColumnType(NamedTuple):
    library: str | None
    name: str
    """As NumPy or pandas writes it, or else as Narwhals does."""
    settings: dict[str, Any]

    @classmethod
    def of(cls, series: Series) -> "ColumnType":
        library, kind = library_of(series), series.dtype
        if (array := in_arrow(series)) is not None:  # Narwhals has one type for several of Arrow's.
            schema = import_module("pyarrow").schema([("cells", array.type)])
            return cls(library, str(array.type), {"schema": schema.serialize().to_pybytes()})
        if library == "polars":
            own = {name: getattr(kind, name) for name in _SETTINGS if hasattr(kind, name)}
            return cls(library, type(kind).__name__, own)
        if hasattr(kind := native(series).dtype, "ordered"):
            own = {"categories": kind.categories.tolist(), "ordered": bool(kind.ordered)}
            return cls(library, "category", own | {"of": str(kind.categories.dtype)})
        storage = {"storage": kind.storage} if str(kind) == "string" else {}
        return cls(library, str(kind), storage)

    def _native(self) -> Any:
        if not self.library:
            return np.empty(0, self.name)
        own, settings = import_module(self.library), self.settings
        if "schema" in settings:
            pa = import_module("pyarrow")
            kind = pa.ipc.read_schema(pa.py_buffer(settings["schema"])).types[0]
            return from_arrow(self.library, pa.array([], kind))
        if self.library != "pandas":
            return nw.new_series("", [], getattr(nw.dtypes, self.name)(**settings), backend=own)
        if self.name != "category":
            return own.Series([], dtype=own.StringDtype(**settings) if settings else self.name)
        levels = own.Index(tightened(np.fromiter(settings["categories"], object)).tolist())
        with suppress(TypeError, ValueError, KeyError):
            levels = levels.astype(settings["of"])
        return own.Series([], dtype=own.CategoricalDtype(levels, settings["ordered"]))

    def template(self) -> Series | None:
        """An empty column, unless the library cannot read its own name for the type."""
        with suppress(TypeError, ValueError, NotImplementedError):
            return as_series(None, self._native())
        return None
