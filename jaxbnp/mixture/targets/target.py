"""What every move needs of the data and their likelihood, and what a fit needs besides."""

from abc import ABC, abstractmethod
from typing import Any

from jax import Array

from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.state import ChainState
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream


class Target(ABC):
    grouping: Grouping | None

    @property
    @abstractmethod
    def dtype(self) -> Any: ...

    @property
    @abstractmethod
    def length(self) -> int:
        """That of the labels, with any padding."""

    @property
    @abstractmethod
    def block(self) -> int:
        """How many items `log_likelihoods` takes at once."""

    @property
    @abstractmethod
    def pass_cost(self) -> float:
        """Roughly the microseconds of a sweep, on one core."""

    @abstractmethod
    def log_likelihoods(self, state: ChainState, atoms: Any, start: Array) -> Array:
        """Of a block of items from `start` on, with a row for each atom."""

    @abstractmethod
    def singletons(self, state: ChainState, is_singleton: Array) -> tuple[Array, Any]:
        """Each item's log likelihood in a cluster of its own; and that cluster's atom, or None."""

    def spares(self, stream: Stream, count: int) -> Any:
        """Fresh draws of the base, unless its atoms can be integrated out."""
        return None

    def refreshed(self, stream: Stream, state: ChainState) -> ChainState:
        """After a move, with whatever that has outdated made anew."""
        return state


class TableTarget(Target):
    """That of a fit. A subclass is a pytree, which holds the rows in a random order."""

    @abstractmethod
    def first_state(
        self, stream: Stream, prior: Process, labels: Array | None, capacity: int
    ) -> ChainState:
        """Near this partition, and with no seating."""

    @abstractmethod
    def resumed(self, stream: Stream, state: ChainState) -> ChainState:
        """From a state as it was kept, with no cache and with padded labels."""

    @abstractmethod
    def observed_log_likelihoods(self, state: ChainState, start: Array, count: int) -> Array:
        """Of some items, up to a constant, with a row for each slot. Padding has 0."""
