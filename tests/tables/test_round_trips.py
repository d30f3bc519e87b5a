"""No cell and no type is lost on the way in, on the way out, or in a file."""

import pickle

import numpy as np
import polars as pl
import pytest
from column_types import COLUMNS, cells, framed, type_of

from jaxbnp._support import archive
from jaxbnp.tables import stored
from jaxbnp.tables.groups import is_named, with_groups
from jaxbnp.tables.new_rows import NewRows
from jaxbnp.tables.reading import read

pytestmark = pytest.mark.parametrize("name", COLUMNS)

CODES = np.random.default_rng(0).permutation(np.r_[:40, 0, 1])
HOLED = np.where(np.arange(len(CODES)) % 5 == 1, -1, CODES)


def reloaded(table, folder):
    archive.write(folder / "table", "table", 1, stored.described(table))
    return stored.restored(archive.read(folder / "table", "table", 1)[0])


@pytest.mark.parametrize("codes", [CODES, HOLED], ids=["whole", "holed"])
def test_a_table_comes_back_as_it_came(name, codes, tmp_path):
    table = read(data := framed({"c": COLUMNS[name](codes)}))
    for own in (table, reloaded(table, tmp_path), pickle.loads(pickle.dumps(table))):
        found = own.restored(own.columns)
        assert type(found) is type(data)
        assert cells(found["c"]) == cells(data["c"])
        assert name == "masked" or type_of(data["c"]) in (None, type_of(found["c"]))
        np.testing.assert_array_equal(NewRows.whole(data, own, []).columns["c"], table.columns["c"])


def test_filled_rows_keep_their_known_cells_and_their_type(name, tmp_path):
    whole, holed = (COLUMNS[name](codes) for codes in (CODES, HOLED))
    if name.startswith("cut"):  # Its levels depend on the cells.
        holed = whole.mask(HOLED < 0)
    if name in ("ids in NumPy", "uint64 in NumPy"):  # To hold a NaN, they became floats.
        holed = np.ma.masked_array(whole, HOLED < 0)
    table = read(framed({"c": whole}))
    for own in (table, reloaded(table, tmp_path)):
        drawn = own.columns["c"] + (0.3 if own.codebooks["c"].labels is None else 0)
        for rows in (framed({"c": holed}), {"c": cells(holed)}):
            found = NewRows.partial(rows, own, []).filled({"c": drawn})["c"]
            pairs = zip(cells(found), cells(holed), strict=True)
            assert all(x is not None and (y is None or x == y) for x, y in pairs)
            if type_of(whole) is not None and not (
                name == "float32 in NumPy" and isinstance(rows["c"], list)
            ):
                assert type_of(found) in (type_of(whole), type_of(holed))


def test_any_number_becomes_a_cell_of_the_columns_type(name, tmp_path):
    table = read(framed({"c": (column := COLUMNS[name](CODES))}))
    if table.codebooks["c"].labels is not None:
        numbers = table.levels("c")
    else:
        numbers = np.r_[-1e30, 1e30, 0, table.columns["c"] + 0.01]
    for own in (table, reloaded(table, tmp_path)):
        found = own.restored({"c": numbers})["c"]
        assert type_of(column) in (None, type_of(found))
        assert None not in cells(found)
        assert all(any(isinstance(y, type(x)) for y in cells(column)) for x in cells(found))


def test_each_label_names_its_own_group(name, tmp_path):
    data = framed({"g": (column := COLUMNS[name](CODES)), "y": CODES / 3})
    table = with_groups(read(data, lambda own: "labels" if is_named("g", own) else "any"), "g")
    assert len(table.group_names) == len(set(cells(column)))
    for own in (table, reloaded(table, tmp_path)):
        np.testing.assert_array_equal(NewRows.whole(data, own, ["g"]).groups, table.groups)
        # Polars itself drops the nanoseconds of a single cell.
        cell = (
            column.to_numpy()[7]
            if isinstance(column, pl.Series) and column.dtype in (pl.Datetime, pl.Duration)
            else column[7]
        )
        for label in (cell, cells(column)[7], own.group_names[table.groups[7]]):
            assert NewRows.whole([0.5], own, ["g"], label).groups == table.groups[7]
