"""Some mixing measures over one list of components, and rows' likelihoods under them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxbnp._support.warn import warn
from jaxbnp._xla.exps import exp
from jaxbnp._xla.settings import in_float64
from jaxbnp.mixture.encoding.model import Components, Model
from jaxbnp.mixture.results.group_masses import RowMasses
from jaxbnp.tables.table import Table

_TABLE_CELLS, _FEWEST_ROWS = 2**21, 32
# Far apart, so that a mean and its band mostly share what they compile.
_BLOCK_ROWS = _FEWEST_ROWS, 128, 512
_FEWEST_ALIKE, _MATTERS = 4, 0.1
# So that a far row has a density under every draw.
LEAST_REST = 1e-100


_compiled_exp = jax.jit(lambda logs, top: exp(logs - top))


def _scaled(logs: np.ndarray, top: np.ndarray) -> np.ndarray:
    """NumPy's exponential takes five times as long, but needs no compiling."""
    if logs.size < _TABLE_CELLS // 2:
        return np.exp(logs - top)
    with in_float64():
        return np.asarray(_compiled_exp(logs, top))


def filled_out(rows: np.ndarray) -> np.ndarray:
    """Repeated up to one of a few lengths, each of which compiles."""
    return np.resize(rows, max(1 << (len(rows) - 1).bit_length(), _FEWEST_ROWS))


@dataclass(frozen=True)
class Measures:
    model: Model
    components: Components
    old: Any
    """The masses of the atoms, as a sparse matrix with a row for each measure."""
    new: Any
    """Likewise, those that are spread like each base."""
    in_groups: Callable[[np.ndarray], list[np.ndarray]] | None = None
    """If there are groups: from some, to the entries of both matrices under each."""

    def within(self, table: Table) -> "Measures":
        """Under the groups of these rows."""
        if self.in_groups is None or table.groups is None:
            return self
        groups, which = np.unique(table.groups, return_inverse=True)
        old, new = (values[:, which] for values in self.in_groups(groups))
        rows = RowMasses(self.old, old), RowMasses(self.new, np.maximum(new, LEAST_REST))
        return Measures(self.model, self.components, *rows)

    def weighted(self, old: np.ndarray, new: np.ndarray) -> list[np.ndarray]:
        """The terms of `total`, for one measure that has an entry for each component."""
        masses = (
            x.values if isinstance(x, RowMasses) else x.data[:, None] for x in (self.old, self.new)
        )
        return [own * values for own, values in zip(masses, (old, new), strict=True)]

    def blocks(self, table: Table, rows: np.ndarray) -> list[np.ndarray]:
        """These rows' numbers, a few at a time, so that a table of likelihoods stays small.

        Rows that lack the same cells go together where there are many atoms, as they share work.
        """
        count = len(self.components.bases.owners)
        if table.groups is not None:
            rows = rows[np.argsort(table.groups[rows], kind="stable")]
        size = max(x for x in _BLOCK_ROWS if x <= max(_TABLE_CELLS // count, _FEWEST_ROWS))
        kinds = np.zeros(len(rows), int)
        if count * len(rows) > _TABLE_CELLS and self.model.transforms:
            masses = self.model.point_masses
            missing = [
                table.is_missing(name) | np.isin(table.columns[name], masses.get(name, []))
                for name in self.model.transforms
            ]
            patterns = np.packbits(np.stack(missing, axis=1)[rows], axis=1)
            _, kinds, sizes = np.unique(patterns, axis=0, return_inverse=True, return_counts=True)
            kinds = np.where(sizes[kinds] < _FEWEST_ALIKE, -1, kinds).ravel()
        alike = (rows[kinds == kind] for kind in np.unique(kinds))
        # Of even lengths, since a short last block would compile anew.
        return [some for own in alike for some in np.array_split(own, -(-len(own) // size))]

    def likelihoods(self, table: Table, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        """Under each atom and each base; and the log of each row's scale, which divides them."""
        atoms, bases, new = self.components
        with self.model.precision(), np.errstate(over="ignore", invalid="ignore"):
            logs = self.model.log_likelihoods(atoms, table, bases)
            of_new = self.model.log_predictive(table, new)
        top = np.maximum(logs.max(axis=0), of_new.max(axis=0))
        for row in numbers[~(top < np.inf)][:1]:
            raise ValueError(f"row {row} of x is too far from the data to compute with")
        safe = np.where(top > -np.inf, top, 0)
        return _scaled(logs, safe), np.exp(of_new - safe), top

    def total(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Each measure's integral of values that have a row for each component."""
        return self.old @ old + self.new @ new

    def by_blocks(self, table: Table, reduce: Callable[..., np.ndarray]) -> tuple[np.ndarray, ...]:
        """`reduce(measures, old, new, rows)` of each block's `likelihoods`, and their scales."""
        with self.model.precision():
            self.model.check(table)
        values, tops, blocks = [], [], self.blocks(table, np.arange(len(table)))
        for rows in blocks:
            old, new, top = self.likelihoods(table[own := filled_out(rows)], own)
            values.append(reduce(self.within(table[own]), old, new, own)[..., : len(rows)])
            tops.append(top[: len(rows)])
        back = np.argsort(np.concatenate(blocks))
        return np.concatenate(values, axis=-1)[..., back], np.concatenate(tops)[back]

    def warn_if_rough(self, table: Table, of_new: Any, whole: Any, numbers: np.ndarray) -> None:
        """Of the rows that owe much of their density to a new cluster."""
        for rows in self.blocks(table, np.flatnonzero(of_new > _MATTERS * whole)):
            with self.model.precision():
                rough = numbers[rows[self.model.has_rough_predictive(table[rows])]]
            if rough.size:
                return warn(
                    f"the density of row {rough[0]} of x, and of any as far out, rests on a few "
                    "draws of the base, and may be much too low; a wider base would reach it"
                )
