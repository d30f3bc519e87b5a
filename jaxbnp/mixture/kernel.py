"""What `fit` needs of a Markov kernel."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from jax import Array

from jaxbnp.mixture.groups import Seating
from jaxbnp.processes.process import Process

# Convergence is judged by the density at this many rows.
PROBES = 64


class Snapshot(NamedTuple):
    """The clusters fill the first slots. `labels` may be padded past the last item."""

    labels: Array
    counts: Array
    atoms: Any
    base: Any = None
    """What is learned of it."""
    seating: Seating | None = None

    @property
    def seen(self) -> Array:
        """The counts that the prior has seen."""
        return self.counts if self.seating is None else self.seating.tables


class Kernel(ABC):
    """It holds the data. A subclass is a pytree, and so are its states."""

    @property
    def splits(self) -> bool:
        """Whether it has a move that splits clusters."""
        return True

    @abstractmethod
    def start(self, key: Array, prior: Process, labels: Array, capacity: int) -> Any:
        """A state near this partition."""

    @abstractmethod
    def resumed(self, key: Array, snapshot: Snapshot, steps: Array) -> Any:
        """The state of a chain that has taken this many steps. Its labels are padded."""

    @abstractmethod
    def step(self, key: Array, state: Any, prior: Process) -> tuple[Any, Array, Array]:
        """The next state, whether it ran out of room, and whether a likelihood was NaN."""

    @abstractmethod
    def snapshot(self, state: Any) -> Snapshot: ...

    @abstractmethod
    def widened(self, state: Any, capacity: int) -> Any: ...

    @abstractmethod
    def probe(self, snapshot: Snapshot) -> Array:
        """Log likelihoods of the first few items, up to a constant, with a row for each atom."""
