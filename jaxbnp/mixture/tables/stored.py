"""A table as plain data, for a file."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbnp.mixture.tables.clocks import Clock
from jaxbnp.mixture.tables.table import Table
from jaxbnp.mixture.tables.types import ColumnType


def _described_column(table: Table, name: Any) -> dict[str, Any]:
    cells, levels, kind = table.columns[name], None, table.types.get(name)
    if not table.is_numeric(name):
        # By type too, since True equals 1.
        codes: dict[Any, int] = {}
        found = [codes.setdefault((type(cell), cell), len(codes)) for cell in cells]
        cells, levels = np.array(found, np.int32), [cell for _, cell in codes]
    return {
        "name": name,
        "cells": cells,
        "levels": levels,
        "declared_levels": table.categories.get(name),
        "example_time": table.clocks[name].example if name in table.clocks else None,
        "type": kind and {"name": kind.name, "settings": kind.settings},
    }


def described(table: Table) -> dict[str, Any]:
    return {
        "form": table.form,
        "library": table.library,
        "columns": [_described_column(table, name) for name in table.columns],
        "upper_ends": table.upper,
        "groups": table.groups,
        "group_names": table.group_names,
        "group_column": table.group_column,
    }


def restored(stored: dict[str, Any]) -> Table:
    table = Table({}, stored["form"], upper=stored["upper_ends"], library=stored["library"])
    for column in stored["columns"]:
        name, cells, levels = column["name"], column["cells"], column["levels"]
        table.columns[name] = cells if levels is None else np.fromiter(levels, object)[cells]
        if column["declared_levels"] is not None:
            table.categories[name] = column["declared_levels"]
        if column["example_time"] is not None:
            table.clocks[name] = Clock(column["example_time"])
        if column["type"]:
            table.types[name] = ColumnType(**column["type"])
    if (groups := stored.get("groups")) is not None:
        names, column = stored["group_names"], stored["group_column"]
        if not np.array_equal(np.unique(groups), np.arange(len(names))):
            raise ValueError("the groups and their names do not agree")
        table = replace(table, groups=groups, group_names=names, group_column=column)
    arrays = *table.columns.values(), *(x for x in (table.upper, table.groups) if x is not None)
    if any(array.shape != (len(table),) for array in arrays):
        raise ValueError("the columns' lengths differ")
    return table
