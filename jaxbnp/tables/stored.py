"""A table as plain data, for a file."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxbnp.tables.codebook import Codebook, in_the_first_type, of_labels, spread
from jaxbnp.tables.labels import places_among
from jaxbnp.tables.reading import plain_codebook
from jaxbnp.tables.series import Series, in_numpy, labels_of
from jaxbnp.tables.table import Table
from jaxbnp.tables.times import Clock
from jaxbnp.tables.types import ColumnType, inferred, like


def _described_column(table: Table, name: Hashable) -> dict[str, Any]:
    codebook, cells = table.codebooks[name], table.columns[name]
    own = {"name": name, "type": ColumnType.of(codebook.cells)._asdict(), "cells": cells}
    if codebook.labels is not None:
        codes = codebook.places(cells).astype(np.int32)
        return own | {
            "cells": codes,
            "levels": codebook.labels,
            "is_declared": codebook.is_declared,
        }
    exact: Any = in_numpy(codebook.cells)
    unit = None
    if exact is not None and exact.dtype.kind in "mM":
        exact, unit = exact.astype(np.int64), str(exact.dtype)
    if exact is None or exact.dtype.kind not in "iu":
        exact = labels_of(codebook.cells) if exact is None else codebook.keys
    example = codebook.clock and codebook.clock.example
    return own | {"keys": codebook.keys, "exact": exact, "unit": unit, "example_time": example}


def described(table: Table) -> dict[str, Any]:
    return {
        "form": table.form,
        "library": table.library,
        "columns": [_described_column(table, name) for name in table.columns],
        "upper_ends": table.upper,
        "censored_column": table.censored_column,
        "groups": table.groups,
        "group_names": table.group_names,
        "group_column": table.group_column,
        "groups_made_from": table.groups_made_from,
    }


def _cells(kind: ColumnType, exact: Any, codebook: Codebook | None = None) -> Series:
    """From labels, or an array; or from a codebook's keys alone."""
    template = kind.template()
    if isinstance(exact, list):
        return in_the_first_type(kind.library, [template], exact)
    if codebook is None:
        return inferred(kind.library, exact) if template is None else like(template, exact)
    if template is None:
        template = inferred(kind.library, [codebook.clock.example if codebook.clock else 0.5])
    return codebook.converted(template, codebook.keys)


def _restored_column(stored: dict[str, Any]) -> tuple[np.ndarray, Codebook]:
    kind, cells = ColumnType(**stored["type"]), stored["cells"]
    if (labels := stored.get("levels")) is not None:
        codebook = of_labels(labels, partial(_cells, kind, labels), stored["is_declared"])
        return spread(codebook.keys, cells), codebook
    keys, exact, example = stored["keys"], stored["exact"], stored["example_time"]
    clock = None if example is None else Clock(example)
    if exact is None:
        source = partial(_cells, kind, None, Codebook(keys, None, clock=clock))
    elif len(exact) == len(keys):
        source = partial(_cells, kind, exact.view(stored["unit"]) if stored["unit"] else exact)
    else:
        raise ValueError("a column's keys and cells do not agree")
    return cells, Codebook(keys, source, clock=clock)


def migrate(stored: dict[str, Any]) -> None:
    """Version 1 had numbers and times only as floats, and a missing label as one of the levels."""
    library = stored["library"]
    for own in stored["columns"]:
        cells, levels, declared = own["cells"], own.pop("levels"), own["declared_levels"]
        are_floats = levels is None and own["example_time"] is None
        kind = own["type"] or {"name": "float64" if are_floats else "object", "settings": {}}
        plain = kind["name"].replace("UI", "ui").replace("Int", "int")
        own["type"] = kind | {"library": library, "name": kind["name"] if library else plain}
        if own["name"] is not None and own["name"] in [stored.get("group_column")]:
            cells, levels = stored["groups"], stored["group_names"]
        if levels is None:
            own |= {"keys": cells[cells == cells], "exact": None}
            continue
        labels = declared or list(dict.fromkeys(x for x in levels if x is not None))
        cells = places_among(labels, levels)[cells]
        own |= {"cells": cells, "levels": labels, "is_declared": declared is not None}


def restored(stored: dict[str, Any]) -> Table:
    found = {own["name"]: _restored_column(own) for own in stored["columns"]}
    columns = {name: keys for name, (keys, _) in found.items()}
    codebooks = {name: codebook for name, (_, codebook) in found.items()}
    upper, groups, names = stored["upper_ends"], stored.get("groups"), stored.get("group_names", [])
    if groups is not None and not np.array_equal(np.unique(groups), np.arange(len(names))):
        raise ValueError("the groups and their names do not agree")
    if len({x.shape for x in (*columns.values(), upper, groups) if x is not None}) != 1:
        raise ValueError("the columns' lengths differ")
    censored = stored.get("censored_column", 0)
    if upper is not None:
        codebooks[censored] = plain_codebook()
    table = Table(columns, codebooks, stored["form"], stored["library"], upper, groups, names)
    column, source = stored.get("group_column"), stored.get("groups_made_from")
    return replace(table, group_column=column, groups_made_from=source, censored_column=censored)
