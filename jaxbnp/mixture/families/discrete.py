"""The Poisson and categorical families."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbnp._support.checks import POSITIVE
from jaxbnp._support.warn import warn
from jaxbnp.mixture.conjugate.discrete import Categories, Counts
from jaxbnp.mixture.families.conjugate import Columns, ConjugateFamily, Encoded, Part
from jaxbnp.mixture.families.normal import checked_setting, for_each_column
from jaxbnp.mixture.families.units import Units
from jaxbnp.mixture.tables.table import Table


@dataclass(frozen=True, eq=False)
class Poisson(ConjugateFamily):
    """Independent counts, whose means are Gamma(shape, rate) in each cluster.

    Args:
        shape: A number, or one for each column. By default 1, or less for very uneven counts.
        rate: Likewise. By default it gives the base the column's mean.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.mixture.Poisson(shape=2.0, rate=0.1)
        Poisson(shape=2.0, rate=0.1)
    """

    shape: Any = None
    rate: Any = None

    def __post_init__(self) -> None:
        checked_setting("shape", self.shape, POSITIVE, 1)
        checked_setting("rate", self.rate, POSITIVE, 1)

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        counts = np.ma.masked_invalid(table.numbers(names))
        mean = (counts.sum(axis=0).filled(0).clip(0) + 0.5) / counts.count(axis=0).clip(1)
        shape = (mean**2 / counts.var(axis=0)).filled(1).clip(0.1, 1)
        shape = shape if self.shape is None else for_each_column("shape", self.shape, len(names))
        rate = shape / mean if self.rate is None else for_each_column("rate", self.rate, len(names))
        return [CountPart(names, Counts(shape, rate))]


@dataclass(frozen=True)
class CountPart(Part):
    names: list[Hashable]
    counts: Counts

    @property
    def whole_columns(self) -> list[Hashable]:
        return self.names

    @property
    def factor(self) -> Counts:
        return self.counts

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        from scipy.special import gammaln  # Deferred: SciPy is slow to import.

        values = table.numbers(self.names)
        impossible = (values < 0) | (values % 1 > 0)
        if is_training:
            table.refuse(impossible, self.names, "must be a whole number, at least 0")
        values = np.where(impossible, 0, values)
        log_offsets = np.where(impossible, -np.inf, -gammaln(np.nan_to_num(values) + 1))
        return Encoded(self.counts, values, log_offsets.sum(axis=1))

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        roots = np.sqrt(encoded.rows)
        return np.nan_to_num(Units.of(roots).standardized(roots))

    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        return dict(zip(self.names, rng.poisson(-atoms[:, len(self.names) :]).T, strict=True))


@dataclass(frozen=True, eq=False)
class Categorical(ConjugateFamily):
    """Independent categories, whose chances are Dirichlet in each cluster: latent classes.

    A column's categories are those that it holds, or those that a pandas categorical declares.

    Args:
        concentration: The base's weight on each category: a number, or one for each column.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.mixture.Categorical()
        Categorical(concentration=0.5)
    """

    concentration: Any = 0.5

    def __post_init__(self) -> None:
        checked_setting("concentration", self.concentration, POSITIVE, 1)

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        categories = [table.categories.get(name) or _seen(table, name) for name in names]
        sizes = np.array([max(len(own), 1) for own in categories])
        for name, size in zip(names, sizes, strict=True):
            if size > max(len(table) / 2, 20):
                warn(
                    f"column {name!r} has {size} categories in {len(table)} rows; drop it if it "
                    "names the rows, and convert it if it holds numbers as text"
                )
        weights = for_each_column("concentration", self.concentration, len(names))
        concentration = weights[:, None] * (np.arange(sizes.max()) < sizes[:, None])
        return [CategoryPart(names, categories, Categories(concentration))]


def _seen(table: Table, name: Hashable) -> list[Any]:
    cells = table.columns[name].tolist()
    return list(dict.fromkeys(x for x in cells if x is not None and x == x))


@dataclass(frozen=True)
class CategoryPart(Part):
    names: list[Hashable]
    categories: list[list[Any]]
    chances: Categories

    @property
    def factor(self) -> Categories:
        return self.chances

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        unknown, columns = -2, []
        for name, own in zip(self.names, self.categories, strict=True):
            codes = {None: -1} | {category: code for code, category in enumerate(own)}
            cells = table.columns[name].tolist()
            columns.append([codes.get(x, unknown) if x == x else -1 for x in cells])
        rows = np.array(columns, np.int32).T
        rule = "must be a category of the fitted data (a pandas categorical can declare more)"
        table.refuse(rows == unknown, self.names, rule)
        return Encoded(self.chances, rows, np.zeros(len(table)))

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        """Each category is a point on a circle, which takes less room than a dummy for each."""
        angles = 2 * np.pi * encoded.rows / np.count_nonzero(self.chances.concentration, axis=1)
        return np.hstack([np.cos(angles), np.sin(angles)]) * np.tile(encoded.rows >= 0, 2)

    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        logs = np.where(self.chances.concentration > 0, self.chances.by_column(atoms), -np.inf)
        codes = np.argmax(logs + rng.gumbel(size=logs.shape), axis=-1).T
        return {
            name: np.fromiter(own or [None], given[name].dtype)[chosen]
            for name, own, chosen in zip(self.names, self.categories, codes, strict=True)
        }
