"""The states that a fit keeps."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbnp._support.padding import padded
from jaxbnp.mixture.groups import Seating
from jaxbnp.mixture.slots import NOWHERE
from jaxbnp.mixture.state import ChainState
from jaxbnp.processes.process import Process


class Draws(NamedTuple):
    """All chains' kept states in turn. Their clusters are listed end to end, with no empty slot."""

    labels: np.ndarray
    """Shaped (draws, n)."""
    numbers: np.ndarray
    """Of each draw within its chain."""
    num_clusters: np.ndarray
    parameters: dict[str, np.ndarray]
    counts: np.ndarray
    atoms: Any
    bases: Any = None
    """One for each draw, if the base is learned."""
    seating: Any = None
    """With groups: each cluster's tables, and each draw's concentration."""

    @property
    def seen(self) -> np.ndarray:
        """The counts that the prior has seen."""
        return self.counts if self.seating is None else self.seating.tables

    @classmethod
    def of(cls, states: Any, numbers: np.ndarray, parameters: dict[str, Any]) -> "Draws":
        """From a `ChainState` of NumPy arrays, with a first axis for the steps."""
        used, seating = states.counts > 0, states.seating
        return cls(
            states.labels,
            numbers,
            used.sum(axis=1, dtype=np.int32),
            parameters,
            states.counts[used],
            jax.tree.map(lambda leaf: leaf[used], states.atoms),
            states.base,
            seating and Seating(seating.tables[used], seating.concentration),
        )

    def as_state(self, prior: Process, order: np.ndarray, steps: int, capacity: int) -> ChainState:
        """The one draw that this holds, for a chain that takes the rows in this order."""
        parameters, base = jax.tree.map(lambda leaf: leaf[0], (self.parameters, self.bases))

        def lengthened(counts: np.ndarray) -> Any:
            return np.pad(counts, (0, capacity - len(counts)))

        return ChainState(
            padded(labels := self.labels[0, order].astype(np.int32), NOWHERE),
            jax.tree.map(lambda x: x.take(np.arange(capacity), axis=0, mode="clip"), self.atoms),
            lengthened(np.bincount(labels).astype(self.counts.dtype)),
            np.int32(steps),  # type: ignore[arg-type]
            prior.with_parameters(*(parameters[name] for name in prior.domains)),
            base,
            self.seating
            and Seating(lengthened(self.seating.tables), self.seating.concentration[0]),
        )

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    @property
    def starts(self) -> np.ndarray:
        """Where each draw's clusters begin in the list."""
        return np.cumsum(self.num_clusters) - self.num_clusters

    @property
    def owners(self) -> np.ndarray:
        """The draw of each cluster."""
        return np.repeat(np.arange(len(self.labels)), self.num_clusters)

    def atoms_of_items(self, draw: int) -> Any:
        return jax.tree.map(
            lambda x: x[self.starts[draw] + self.labels[draw].astype(int)], self.atoms
        )

    def thinned(self, most: int) -> "Draws":
        """At most this many draws, evenly spread."""
        stride = -(-len(self.labels) // max(most, 1))
        return self if stride == 1 else self.only(np.arange(len(self.labels)) % stride == 0)

    def only(self, is_kept: np.ndarray) -> "Draws":
        *by_draw, bases = jax.tree.map(lambda x: x[is_kept], (*self[:4], self.bases))
        counts, atoms = jax.tree.map(lambda x: x[is_kept[self.owners]], self[4:6])
        own = self.seating
        seating = own and Seating(own.tables[is_kept[self.owners]], own.concentration[is_kept])
        return Draws._make([*by_draw, counts, atoms, bases, seating])


class Ends(NamedTuple):
    """What chains need in order to go on."""

    states: Draws
    """The last of each."""
    order: np.ndarray
    """In which they take the rows that are no copies."""
    originals: np.ndarray
    """For each row, the one whose cluster it has, which is itself unless it is a copy."""
    warmup: int
    stride: int
    """They keep the states whose numbers it divides."""


class Sampled(NamedTuple):
    traces: dict[str, np.ndarray]
    """Shaped (chains, draws)."""
    draws: Draws
    ends: Ends
