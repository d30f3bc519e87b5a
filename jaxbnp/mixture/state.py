"""A partition of the items, with an atom for each cluster."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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


def take(atoms: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), atoms)


def put(atoms: Any, index: Array, new: Any) -> Any:
    """An index past the end writes nothing."""
    return jax.tree.map(lambda leaf, x: leaf.at[index].set(x, mode="drop"), atoms, new)


def choose(flags: Array, first: Any, second: Any) -> Any:
    """`jnp.where` along the leading axes of two pytrees."""

    def pick(x: Array, y: Array) -> Array:
        return jnp.where(flags.reshape(flags.shape + (1,) * (x.ndim - flags.ndim)), x, y)

    return jax.tree.map(pick, first, second)


def packed(labels: Array, atoms: Any, steps: Array) -> State:
    """The state with this partition, once its clusters are moved to the first slots."""
    capacity = len(jax.tree.leaves(atoms)[0])
    counts = jnp.zeros(capacity, jnp.int32).at[labels].add(1)
    used = counts > 0
    place = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32) - 1, capacity)
    counts = put(jnp.zeros_like(counts), place, counts)
    return State(place[labels], put(atoms, place, atoms), counts, used.sum(dtype=jnp.int32), steps)


def with_slots(slots: Any, capacity: int, mode: str = "constant") -> Any:
    """A pytree of arrays, each lengthened along its first axis."""

    def lengthened(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, capacity - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode)

    return jax.tree.map(lengthened, slots)
