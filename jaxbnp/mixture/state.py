"""A partition of the items, with an atom for each cluster."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp.mixture.groups import Seating, SharedMeasure
from jaxbnp.mixture.slots import put, with_slots
from jaxbnp.processes.posterior import Posterior
from jaxbnp.processes.process import Process


class State(NamedTuple):
    """Where a chain is. It is a pytree, and the clusters fill its first `num_clusters` slots.

    Args:
        labels: Each item's slot, shaped (n,).
        atoms: An atom for each slot, along the first axis. Those of empty slots mean nothing.
        counts: The items in each slot, shaped (capacity,).
        num_clusters: The number of slots in use.
        steps: The steps taken so far, by which the costlier moves take their turns.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> gibbs = bnp.mixture.Gibbs(lambda atom, y: -50 * (y - atom) ** 2, capacity=8)
        >>> prior = bnp.DirichletProcess(1.0)
        >>> state = gibbs.init(jax.random.key(0), prior, jax.numpy.array([0.1, 0.2, 0.9]))
        >>> print(state.counts.sum(), f"{state.posterior(prior).predictive()[1]:.2f}")
        3 0.25
    """

    labels: Array
    atoms: Any
    counts: Array
    num_clusters: Array
    steps: Array

    def posterior(self, prior: Process) -> Posterior:
        """Condition the mixing measure on this state.

        Args:
            prior: The process that the chain was run with.

        Returns:
            Its exact posterior, whose values are the slots' atoms.
        """
        return Posterior(prior, self.atoms, self.counts.astype(prior.dtype))


class GroupedState(NamedTuple):
    """Where a chain with groups is. Its first five fields are those of `State`.

    Args:
        labels: Each item's slot.
        atoms: An atom for each slot.
        counts: The items in each slot, over all groups.
        num_clusters: The number of slots in use.
        steps: The steps taken so far.
        tables: For each slot, the number of draws of the shared measure behind its items.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> gibbs = bnp.mixture.Gibbs(lambda atom, y: -50 * (y - atom) ** 2, capacity=8)
        >>> prior, y = bnp.DirichletProcess(1.0), jax.numpy.array([0.1, 0.2, 0.9])
        >>> options = {"groups": ["a", "b", "c"], "group_concentration": 2.0}
        >>> print(gibbs.init(jax.random.key(0), prior, y, **options).tables.sum())
        3
    """

    labels: Array
    atoms: Any
    counts: Array
    num_clusters: Array
    steps: Array
    tables: Array

    def posterior(self, prior: Process) -> Posterior:
        """Condition the shared measure on this state.

        Args:
            prior: The process that the chain was run with.

        Returns:
            Its exact posterior, whose values are the slots' atoms.
        """
        return Posterior(prior, self.atoms, self.tables.astype(prior.dtype))


class Jumps(NamedTuple):
    """The mixing measure's unnormalized weights, drawn given the partition."""

    logs: Array
    """For each slot."""
    log_odds: Array
    """Of one more cluster, given a latent variable."""
    discount: Array
    shared: SharedMeasure | None = None
    """If there are groups, the draw that these belong to."""


class ChainState(NamedTuple):
    """What every move takes and gives. `State` and `GroupedState` are the parts that users see."""

    labels: Array
    atoms: Any
    counts: Array
    steps: Array
    prior: Any = None
    base: Any = None
    """What is learned of it."""
    seating: Seating | None = None
    cache: Any = None
    """What the target derives from the rest."""
    jumps: Any = None
    """The schedule draws `Jumps` for each move, which keeps them in their clusters' slots."""
    spares: Any = None
    """Likewise, the fresh draws of the base that a move asks for."""

    @property
    def num_clusters(self) -> Array:
        return jnp.sum(self.counts > 0, dtype=jnp.int32)

    @property
    def seen(self) -> Array:
        """The counts that the prior has seen."""
        return self.counts if self.seating is None else self.seating.tables

    @classmethod
    def of(cls, state: State | GroupedState, prior: Any, seating: Any = None) -> "ChainState":
        return cls(state.labels, state.atoms, state.counts, state.steps, prior, seating=seating)

    def shown(self) -> State:
        return State(self.labels, self.atoms, self.counts, self.num_clusters, self.steps)

    def with_jumps(self, logs: Array) -> "ChainState":
        return self._replace(jumps=self.jumps._replace(logs=logs))

    def widened(self, capacity: int) -> "ChainState":
        return self._replace(
            atoms=with_slots(self.atoms, capacity, "edge"),
            counts=with_slots(self.counts, capacity),
            seating=self.seating and self.seating.widened(capacity),
            cache=self.cache and self.cache.widened(capacity),
        )


def packed(labels: Array, atoms: Any) -> State:
    """A first state with this partition, once its clusters are moved to the first slots."""
    capacity = len(jax.tree.leaves(atoms)[0])
    counts = jnp.zeros(capacity, jnp.int32).at[labels].add(1)
    used = counts > 0
    place = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32) - 1, capacity)
    counts = put(jnp.zeros_like(counts), place, counts)
    return State(
        place[labels], put(atoms, place, atoms), counts, used.sum(dtype=jnp.int32), jnp.int32(0)
    )
