"""A family as the user gives it, and as a model of one table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.tables.table import Table

Columns = dict[Hashable, np.ndarray]


class Bases(NamedTuple):
    """Draws of a learned base, and which of them each of some atoms comes from."""

    draws: Any
    """None if the base is fixed."""
    owners: np.ndarray

    def chosen(self) -> Any:
        return jax.tree.map(lambda leaf: leaf[self.owners], self.draws)


class Components(NamedTuple):
    """Where a row may come from: an atom, or a new cluster that one of some bases makes."""

    atoms: Any
    bases: Bases
    new: Any
    """A stack of bases, or None for the fixed one."""


class Model(ABC):
    """A family with each setting fixed or given a prior. It holds no JAX array, so it pickles."""

    joins_labels = False
    """Whether a group may be several clusters with no valley between them."""

    @property
    def kinds(self) -> dict[Hashable, str]:
        """How each column is modelled, in a few words."""
        return {}

    @property
    def unused(self) -> list[Hashable]:
        return []

    @property
    @abstractmethod
    def modelled(self) -> list[Hashable]:
        """The columns that it has a law for."""

    @property
    def transforms(self) -> dict[Hashable, Transform]:
        """Of the normal columns."""
        return {}

    @property
    def levels(self) -> dict[Hashable, np.ndarray]:
        """Their keys, for the columns that are modelled as categories."""
        return {}

    @property
    def spread_levels(self) -> set[Hashable]:
        """The columns among those whose levels each stand for a stretch of the line."""
        return set()

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {}

    @property
    def base_bytes(self) -> int:
        """What a draw of the learned base takes."""
        return 0

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        return {}

    @property
    def whole_columns(self) -> list[Hashable]:
        """Those that can hold only whole numbers."""
        return []

    @property
    def predictors(self) -> list[Hashable]:
        """The columns on which a regression depends."""
        return []

    @abstractmethod
    def precision(self) -> AbstractContextManager:
        """The setting of 64-bit types under which its other methods must run."""

    @abstractmethod
    def working_bytes(self, n: int, capacity: int) -> tuple[float, float]:
        """Roughly what one chain needs, and what one atom takes."""

    @abstractmethod
    def check(self, table: Table) -> None:
        """Raise if new rows cannot be read, while an error can still name the row."""

    @abstractmethod
    def log_likelihoods(self, atoms: Any, table: Table, bases: Any = None) -> np.ndarray:
        """In the data's units, with a row for each atom."""

    @abstractmethod
    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        """The log density under an atom drawn from each of these bases, or the fixed one."""

    @abstractmethod
    def laws(self, name: Hashable, table: Table, components: Components) -> Laws:
        """Of one column given the rows' other cells: under each atom, and in each new cluster."""

    def originals(self, table: Table) -> np.ndarray:
        """For each row, the first that it is a copy of, which is mostly itself."""
        return np.arange(len(table))

    def has_rough_predictive(self, table: Table) -> np.ndarray:
        """The rows for which `log_predictive` is an estimate that cannot be trusted."""
        return np.zeros(len(table), bool)

    def check_state(self, table: Table, atoms: Callable[[], Any]) -> None:
        """Raise if a row is impossible under its own atom. Only some families need the atoms."""
        return

    @abstractmethod
    def base_atoms(self, key: Array, bases: Bases) -> Any: ...

    @abstractmethod
    def sample(self, key: Array, atoms: Any, bases: Bases, known: Table) -> Columns:
        """The rows, with the missing cells of each drawn under its own atom."""


class Family(ABC):
    """A likelihood with its base."""

    def takes_labels(self, name: Hashable) -> bool:
        """Say whether a column's cells are categories to this family, whatever they hold.

        Args:
            name: The column's.

        Returns:
            The answer.
        """
        return False

    @abstractmethod
    def model(self, table: Table) -> Model:
        """Settle every setting that was left out.

        Args:
            table: The data.

        Returns:
            The model of that table.
        """
