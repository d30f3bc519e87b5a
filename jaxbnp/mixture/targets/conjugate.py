"""Rows under conjugate families, whose atoms are drawn anew after every move."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.padding import padded
from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Clusters, Factor
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.slots import block_size, by_blocks, by_slots, sizes_of, sliced, take, with_slots
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.target import TableTarget
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream

# A sum of this many products, written out, is quicker than a matrix product.
# It takes a second copy of the statistics, for which very large data have no memory.
_FEW, _MOST_COPIED = 16, 2**21
# Taking a larger one from a cluster's statistics would leave too few digits.
_LARGEST_TO_SUBTRACT = 1e6


class Items(NamedTuple):
    """Rows from `n` on are padding, so that most new sizes of data compile nothing."""

    n: Array
    statistics: Statistics
    columns: tuple[Array, ...] = ()
    """The statistics one by one, if they are few."""

    @classmethod
    def of(cls, factor: Factor, rows: Any, n: Array) -> "Items":
        width = factor.row_size
        found = by_blocks(lambda own, _: factor.sufficient_statistics(own), rows, n, width)
        is_copied = factor.size <= _FEW and found.dense.size <= _MOST_COPIED
        return cls(n, found, tuple(found.dense.T) if is_copied else ())


class Cache(NamedTuple):
    statistics: Array
    """For each slot."""
    log_prior_predictive: Array
    completed: tuple[Any, Items] | None
    """The rows and their statistics, if those depend on latent values or on the base."""

    def widened(self, capacity: int) -> "Cache":
        return self._replace(statistics=with_slots(self.statistics, capacity))


_items = jax.jit(Items.of)


@pytree
@dataclass(frozen=True)
class ConjugateTarget(TableTarget):
    factor: Factor
    rows: Any
    first_items: Items
    coordinates: Array
    """In which items that may belong together are near each other."""
    grouping: Grouping | None
    can_subtract: bool = field(metadata={"static": True})
    """Whether a row can be taken from a cluster's statistics."""

    @classmethod
    def of(
        cls, factor: Factor, rows: Any, coordinates: np.ndarray, grouping: Grouping | None
    ) -> "ConjugateTarget":
        rows, coordinates, n = jax.device_put(padded(rows)), padded(coordinates), len(coordinates)
        items = _items(factor, rows, np.int32(n))
        grouping = jax.tree.map(lambda x: padded(x) if x.ndim else x, grouping)
        can_subtract = bool(
            np.asarray(items.statistics.dense).max(initial=0) < _LARGEST_TO_SUBTRACT
        )
        return cls(
            factor, rows, items, jnp.asarray(np.float32(coordinates)), grouping, can_subtract
        )

    @property
    def dtype(self) -> Any:
        return self.first_items.statistics.dense.dtype

    @property
    def n(self) -> Array:
        return self.first_items.n

    @property
    def length(self) -> int:
        return len(self.coordinates)

    @property
    def block(self) -> int:
        return block_size(self.length, self.factor.row_size)

    @property
    def pass_cost(self) -> float:
        return 25 + self.length * (0.045 + 0.0012 * self.factor.row_size) + 8 * self.factor.cost

    @property
    def has_latent_values(self) -> bool:
        return self.factor.has_latent_values(self.rows)

    def completed_rows(self, state: ChainState) -> Any:
        return state.cache.completed[0] if state.cache.completed else self.rows

    def items(self, state: ChainState) -> Items:
        return state.cache.completed[1] if state.cache.completed else self.first_items

    def clusters(self, state: ChainState) -> Clusters:
        return Clusters(state.labels, state.counts, state.cache.statistics, state.atoms)

    def log_likelihoods(self, state: ChainState, atoms: Array, start: Array) -> Array:
        items = self.items(state)
        if not items.columns:
            return sliced(items.statistics, start, self.block).products(atoms)
        columns = sliced(items.columns, start, self.block)
        return jnp.asarray(sum(atoms[:, k, None] * own[None] for k, own in enumerate(columns)))

    def singletons(self, state: ChainState, is_singleton: Array) -> tuple[Array, None]:
        return state.cache.log_prior_predictive, None

    def with_rows(self, state: ChainState, rows: Any) -> ChainState:
        """After a change of the base, or of the rows' latent values."""
        factor, completed = self.factor.at(state.base), None
        logs = by_blocks(lambda own, _: factor.log_prior_predictive(own), rows, self.n, 1)
        if self.has_latent_values or factor.whitens:
            completed = rows, Items.of(factor, rows, self.n)
        return state._replace(cache=Cache(state.cache.statistics, logs, completed))

    def with_latent_values(self, stream: Stream, state: ChainState) -> ChainState:
        """Drawn under each row's own atom."""
        factor = self.factor.at(state.base)

        def one_block(block: tuple[Any, Array], number: Array) -> Any:
            return factor.redrawn(stream.child(number), take(state.atoms, block[1]), block[0])

        rows = by_blocks(one_block, (self.rows, state.labels), self.n, factor.row_size)
        return self.with_rows(state, rows)

    def _summed(self, state: ChainState) -> ChainState:
        statistics = self.items(state).statistics.sums(state.labels, len(state.counts))
        return state._replace(cache=state.cache._replace(statistics=statistics))

    def refreshed(self, stream: Stream, state: ChainState) -> ChainState:
        state, factor, k = self._summed(state), self.factor.at(state.base), state.num_clusters
        atoms = by_slots(
            lambda own, i: factor.draw(stream.child(i), own), state.cache.statistics, k, factor.cost
        )
        if self.has_latent_values:  # An unused slot may hold zeros, by which they would divide.
            atoms = atoms[jnp.minimum(jnp.arange(len(atoms)), k - 1)]
        return state._replace(atoms=atoms)

    def first_state(self, stream: Stream, prior: Process, labels: Any, capacity: int) -> ChainState:
        """Its atoms are blank, since a chain begins by drawing them."""
        sums = self.first_items.statistics.sums(labels, capacity)
        counts = sizes_of(labels, capacity)
        base, cache = self.factor.first_base_for(sums), Cache(sums, sums, None)
        state = ChainState(labels, jnp.zeros_like(sums), counts, jnp.int32(0), prior, base)
        return self.with_rows(state._replace(cache=cache), self.rows)

    def resumed(self, stream: Stream, state: ChainState) -> ChainState:
        """Latent values were not kept, but a fresh draw given the atoms has the same law."""
        state = state._replace(cache=Cache(state.atoms, state.atoms, None))
        if self.has_latent_values:
            return self._summed(self.with_latent_values(stream, state))
        return self._summed(self.with_rows(state, self.rows))

    def observed_log_likelihoods(self, state: ChainState, start: Array, count: int) -> Array:
        factor = self.factor.at(state.base)
        logs = factor.log_likelihoods(state.atoms, sliced(self.rows, start, count))
        return jnp.where(start + jnp.arange(count)[None] < self.n, logs, 0)
