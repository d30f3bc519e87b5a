"""Filling rows' unknown cells, all under one draw of the mixing measure."""

from collections.abc import Hashable
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxbnp.mixture.encoding.model import Bases, Columns
from jaxbnp.mixture.results.conditional import Conditional
from jaxbnp.mixture.results.measures import Measures, filled_out
from jaxbnp.mixture.results.predictive import Predictive, sampled_rows
from jaxbnp.tables.table import Table
from jaxbnp.variates.host import host_generator, host_split


def first_guess(fitted: Table, name: Hashable, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For the search for a quantile."""
    seen = fitted.numbers([name])[:, 0]
    seen = seen[np.isfinite(seen)] if np.isfinite(seen).any() else np.zeros(1)
    return np.full(n, np.median(seen)), np.full(n, np.ptp(seen) / 4 or 1.0)


def _by_inversion(
    rng: np.random.Generator,
    measure: Measures,
    table: Table,
    rows: np.ndarray,
    fitted: Table,
    names: list[Hashable],
) -> Table:
    """With these rows' cells in some columns drawn one by one, each given those before."""
    for name in names:
        column, unknown = table.columns[name].copy(), rows[table.is_missing(name)[rows]]
        for own in map(filled_out, measure.blocks(table, unknown)):
            p, start = rng.uniform(2.0**-53, 1, len(own)), first_guess(fitted, name, len(own))
            column[own] = Conditional(measure, table[own], name, own).quantile(p, start)[0]
        table = table.with_column(name, column)
    return table


def _chosen(rng: np.random.Generator, measure: Measures, table: Table) -> np.ndarray:
    """Each row's atom, or one past the last for a new cluster."""

    def choose(own: Measures, old: np.ndarray, new: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sums = np.cumsum(np.vstack(own.weighted(old[measure.old.indices], new)), axis=0)
        for row in rows[sums[-1] == 0][:1]:
            raise ValueError(f"row {row} has density 0, so nothing follows from its cells")
        return np.sum(sums[:-1] <= rng.random(len(rows)) * sums[-1], axis=0)

    entries = np.append(measure.old.indices, len(measure.components.bases.owners))
    return entries[measure.by_blocks(table, choose)[0]]


def imputed(key: Array, predictive: Predictive, table: Table, fitted: Table) -> Columns:
    keys, model, count = host_split(key, 4), predictive.model, len(predictive.draws.labels)
    rng = host_generator(keys[0])
    state = predictive.draws.only(np.arange(count) == rng.integers(count))
    measure = predictive.of_draws(state).drawn(keys[1])
    if table.upper is not None:
        every, names = np.arange(len(table)), [table.censored_column]
        table = _by_inversion(rng, measure, table, every, fitted, names)
    index, (atoms, bases, _) = _chosen(rng, measure, table), measure.components
    if (new := np.flatnonzero(index == len(bases.owners))).size:
        # A normal cell tells of the others in its new cluster. The rest need only a fresh atom.
        of_new = replace(measure, old=0 * measure.old, in_groups=None)
        table = _by_inversion(rng, of_new, table, new, fitted, list(model.transforms))
        fresh = model.base_atoms(keys[2], Bases(bases.draws, 0 * new))
        atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves), atoms, fresh)
        index[new] += np.arange(len(new))
    columns = {name: column.copy() for name, column in table.columns.items()}
    is_incomplete = np.any([table.is_missing(name) for name in model.modelled], axis=0)
    if (rows := np.flatnonzero(is_incomplete)).size:
        given = atoms, index[rows], Bases(bases.draws, 0 * rows), table[rows]
        for name, cells in sampled_rows(keys[3], model, *given).items():
            columns[name][rows] = cells
    return columns
