"""A conjugate model of some columns, and running its kernels over many atoms or bases."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxbnp._support.padding import padded
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Bases, Columns, Components
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.mixture.families.factor import Factor
from jaxbnp.tables.table import Table

_NUMBERS_AT_ONCE, _MOST_ATOMS, _FEW_ATOMS, _ATOMS_OF_A_DRAW = 2**17, 2048, 256, 32


class Encoded(NamedTuple):
    factor: Factor
    rows: Any
    log_offsets: np.ndarray
    """What each row's log likelihood has beyond the factor's, such as the change of units."""


class Part(ABC):
    names: list[Hashable]

    @property
    @abstractmethod
    def kinds(self) -> dict[Hashable, str]: ...

    @property
    def modelled(self) -> list[Hashable]:
        return list(self.kinds)

    @property
    def named_transforms(self) -> dict[Hashable, Transform]:
        return {}

    @property
    def levels(self) -> dict[Hashable, np.ndarray]:
        return {}

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        return {}

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {}

    @property
    def whole_columns(self) -> list[Hashable]:
        return []

    @property
    def predictors(self) -> list[Hashable]:
        return []

    @property
    @abstractmethod
    def factor(self) -> Factor:
        """That of complete rows. Those of other rows have the same atoms."""

    @abstractmethod
    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        """An impossible row is an error in training, and otherwise has an offset of -inf."""

    @abstractmethod
    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        """Rows on a scale near 1, in which only groups make gaps. NaN is missing."""

    @abstractmethod
    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        """Its columns of a row for each atom. Only the cells that `given` lacks will be used."""

    @abstractmethod
    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        """As `Model.laws`, from its share of the components, and any earlier part's laws."""

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        factor, rows, log_offsets = self.encode(table)
        return over_bases(_log_predictive, factor, bases, rows) + log_offsets


def _log_predictive(factor: Factor, rows: Any) -> Array:
    return factor.log_predictive(rows)


@partial(jax.jit, static_argnums=0)
def _for_each_base(kernel: Any, factor: Factor, bases: Any, *given: Any) -> Array:
    if bases is None:
        return kernel(factor, *given)[None]
    return lax.map(lambda base: kernel(factor.at(base), *given), bases)


def over_bases(
    kernel: Callable[..., Array], factor: Factor, bases: Any, rows: Any, *more: Any
) -> np.ndarray:
    """`kernel(factor, rows, *more)`, shaped (bases, ..., rows). A fixed base counts as one."""
    count, n = 1 if bases is None else len(jax.tree.leaves(bases)[0]), len(jax.tree.leaves(rows)[0])
    found = _for_each_base(kernel, factor, *padded((bases, rows)), *more)
    return np.asarray(found)[:count, ..., :n]


@jax.jit
def _with_base(factor: Factor, base: Any) -> Factor:
    return factor.at(base)


def by_base(factor: Any, bases: Any, count: int) -> Iterator[tuple[Any, np.ndarray]]:
    """The factor that gives some of the atoms their meaning, and their places."""
    if not (bases and factor.whitens):
        yield factor, np.arange(count)
        return
    order = np.argsort(bases.owners, kind="stable")
    owners, starts = np.unique(bases.owners[order], return_index=True)
    for owner, places in zip(owners, np.split(order, starts[1:]), strict=True):
        yield _with_base(factor, Bases(bases.draws, owner).chosen()), places


def over_atoms(
    kernel: Any, factor: Factor, atoms: np.ndarray, bases: Any, rows: Any, *more: Any
) -> Any:
    """A jitted `kernel(factor, atoms, rows, *more)`, whose arrays are shaped (atoms, rows)."""
    size = min(max(_NUMBERS_AT_ONCE // factor.size, 1), _MOST_ATOMS)
    size = _ATOMS_OF_A_DRAW if len(atoms) <= _FEW_ATOMS or factor.whitens else size
    n, given = len(jax.tree.leaves(rows)[0]), jax.device_put((padded(rows), *more))
    parts, order = [], []
    for own, places in by_base(jax.device_put(factor), bases, len(atoms)):
        order += (chunks := np.split(places, range(size, len(places), size)))
        parts += [kernel(own, atoms[np.resize(some, size)], *given) for some in chunks]
    places = np.concatenate(order)

    def joined(*found: Array) -> np.ndarray:
        pairs = zip(found, order, strict=True)
        whole = np.concatenate([np.asarray(x)[: len(some), :n] for x, some in pairs])
        return whole if np.all(np.diff(places) > 0) else whole[np.argsort(places)]

    return jax.tree.map(joined, *parts)
