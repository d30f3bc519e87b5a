"""The Poisson and categorical families."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbnp._support.checks import POSITIVE
from jaxbnp._support.warn import warn
from jaxbnp.mixture.encoding.conjugate import ConjugateFamily
from jaxbnp.mixture.encoding.laws import Laws, Levels, Whole
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.family import checked_setting, for_each_column
from jaxbnp.mixture.encoding.part import Encoded, Part
from jaxbnp.mixture.encoding.standardization import Standardization, without_ties
from jaxbnp.mixture.families.discrete import Categories, Counts
from jaxbnp.tables.codebook import places_of
from jaxbnp.tables.misreading import are_mostly_distinct
from jaxbnp.tables.table import Table


@dataclass(frozen=True, eq=False)
class Poisson(ConjugateFamily):
    """Independent counts, whose means are Gamma(shape, rate) in each cluster.

    Args:
        shape: A number, or one for each column. By default 1, or less for very uneven counts.
        rate: Likewise. By default it gives the base the column's mean.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> visits = rng.poisson(np.repeat([1, 30], [40, 20]))
        >>> result = bnp.mixture.fit(key, visits, family=bnp.mixture.Poisson())
        >>> result.predict([0, 28]).tolist()
        [0, 1]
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
    def kinds(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.names, "Poisson")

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

    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        roots = np.sqrt(encoded.rows + rng.random(encoded.rows.shape))
        return without_ties(Standardization.of(roots).standardized(roots), rng)

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        return dict(zip(self.names, rng.poisson(-atoms[:, len(self.names) :]).T, strict=True))

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        from scipy.stats import nbinom, poisson  # Deferred: SciPy is slow to import.

        place = self.names.index(name)
        shape, rate = self.counts.shape[place], self.counts.rate[place]
        return [
            Whole(poisson(-components.atoms[:, len(self.names) + place, None])),
            Whole(nbinom(np.full((1, 1), shape), rate / (1 + rate))),
        ]


@dataclass(frozen=True, eq=False)
class Categorical(ConjugateFamily):
    """Independent categories, whose chances are Dirichlet in each cluster: latent classes.

    A column's categories are those that it holds, or those that a categorical declares. A new row
    with any other has the chance 1 / (n + 1) for it, in every cluster.

    Args:
        concentration: The base's weight on each category: a number, or one for each column.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> says_yes = rng.random((60, 8)) < np.repeat([0.05, 0.95], [40, 20])[:, None]
        >>> result = bnp.mixture.fit(key, says_yes, family=bnp.mixture.Categorical())
        >>> result.labels[[0, 1, -2, -1]].tolist()
        [0, 0, 1, 1]
    """

    concentration: Any = 0.5

    def __post_init__(self) -> None:
        checked_setting("concentration", self.concentration, POSITIVE, 1)

    def takes_labels(self, name: Hashable) -> bool:
        return True

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        return [self.on_a_line(table, names, set())]

    def on_a_line(self, table: Table, names: list[Hashable], numeric: set[Hashable]) -> Part:
        """Model some columns, of which a few keep a density over all numbers.

        Args:
            table: The data.
            names: The columns to model.
            numeric: Those among them whose levels each stand for a stretch of the line.

        Returns:
            Their part of the model.
        """
        categories = list(map(table.levels, names))
        for name, own in zip(names, categories, strict=True):
            if are_mostly_distinct(len(own), len(table)):
                warn(
                    f"column {name!r} has {len(own)} categories in {len(table)} rows; drop it if "
                    "it names the rows, and convert it if it holds numbers as text"
                )
        weights = for_each_column("concentration", self.concentration, len(names))
        return CategoryPart(names, categories, weights, numeric, -np.log(len(table) + 1))


@dataclass(frozen=True)
class CategoryPart(Part):
    names: list[Hashable]
    categories: list[np.ndarray]
    """The keys of each column's levels."""
    concentration: np.ndarray
    numeric: set[Hashable]
    log_unseen: float
    """The chance of a level that the fitted data lack."""

    @property
    def kinds(self) -> dict[Hashable, str]:
        return {
            x: "numbers with a few values" if x in self.numeric else "categories"
            for x in self.names
        }

    @property
    def levels(self) -> dict[Hashable, np.ndarray]:
        return dict(zip(self.names, self.categories, strict=True))

    @property
    def factor(self) -> Categories:
        return Categories(self.concentration, tuple(max(len(own), 1) for own in self.categories))

    def _codes(self, table: Table, name: Hashable, levels: np.ndarray) -> tuple[Any, Any]:
        """Each cell's level or -1, and its log offset."""
        codes = places_of(table.columns[name], levels)
        return codes, ((codes < 0) & ~table.is_missing(name)) * self.log_unseen

    def _codes_of_numbers(self, table: Table, name: Hashable, own: np.ndarray) -> tuple[Any, Any]:
        """A level's chance is spread over the least gap, and other numbers have Cauchy's tails."""
        x = table.columns[name]
        width = np.diff(np.sort(own)).min() if len(own) > 1 else 1.0
        codes, span = abs(x[:, None] - own).argmin(axis=1), np.ptp(own) + width
        is_near = abs(x - own[codes]) <= width / 2
        of_tails = -np.log(np.pi * span) - 2 * np.log(np.hypot(1, (x - own.mean()) / span))
        log_offsets = np.where(is_near, -np.log(width), np.nan_to_num(self.log_unseen + of_tails))
        return np.where(is_near, codes, -1), log_offsets

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        found = [
            (self._codes_of_numbers if name in self.numeric else self._codes)(table, name, levels)
            for name, levels in zip(self.names, self.categories, strict=True)
        ]
        codes, log_offsets = zip(*found, strict=True)
        return Encoded(self.factor, np.array(codes, np.int32).T, np.sum(log_offsets, axis=0))

    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        """Normal scores, so that a column which ignores the others is plain noise."""
        from scipy.special import ndtri  # Deferred: SciPy is slow to import.

        ranks = np.argsort(np.argsort(encoded.rows + rng.random(encoded.rows.shape), 0), 0)
        return ndtri((ranks + 0.5) / len(ranks))

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        by_column = np.split(atoms + rng.gumbel(size=atoms.shape), factor.starts[1:], axis=1)
        return {
            name: self._keys(own, races.argmax(axis=1), given[name])
            for name, own, races in zip(self.names, self.categories, by_column, strict=True)
        }

    def _keys(self, levels: np.ndarray, codes: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.append(levels, np.nan)[codes]

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        place = self.names.index(name)
        old = np.exp(np.split(components.atoms, self.factor.starts[1:], axis=1)[place])
        pairs = zip((old, np.full_like(old[:1], 1 / old.shape[1])), earlier, strict=True)
        return [Levels(self.categories[place], own, rest) for own, rest in pairs]


class MassPart(CategoryPart):
    """Whether a number is at one of its column's point masses. Level 0 stands for all others."""

    @classmethod
    def of(cls, masses: dict[Hashable, list[float]]) -> "MassPart":
        weights = np.full(len(masses), Categorical.concentration)
        return cls(list(masses), list(map(np.array, masses.values())), weights, set(), 0.0)

    @property
    def factor(self) -> Categories:
        return Categories(self.concentration, tuple(len(own) + 1 for own in self.categories))

    @property
    def levels(self) -> dict[Hashable, np.ndarray]:
        return {}

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {name: own.tolist() for name, own in zip(self.names, self.categories, strict=True)}

    @property
    def kinds(self) -> dict[Hashable, str]:
        places = {
            name: " and ".join(f"{x:g}" for x in own) for name, own in self.point_masses.items()
        }
        return {name: f"with a point mass at {own}" for name, own in places.items()}

    def _codes(self, table: Table, name: Hashable, levels: np.ndarray) -> tuple[Any, Any]:
        x = table.columns[name]
        return np.where(np.isnan(x), -1, places_of(x, levels) + 1), np.zeros(len(x))

    def _keys(self, levels: np.ndarray, codes: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.where(codes > 0, levels[codes - 1], given)
