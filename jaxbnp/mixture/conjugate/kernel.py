"""A step of the conjugate kernel: several moves, with fresh atoms before each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.conjugate import collapsed, plan
from jaxbnp.mixture.conjugate.factor import Factor
from jaxbnp.mixture.conjugate.items import (
    Clusters,
    Drawn,
    Items,
    block_size,
    by_blocks,
    by_slots,
)
from jaxbnp.mixture.conjugate.learner import Learner
from jaxbnp.mixture.conjugate.small_clusters import move_small_clusters
from jaxbnp.mixture.conjugate.split_merge import split_and_merge
from jaxbnp.mixture.groups import Grouping, Seating, SharedMeasure
from jaxbnp.mixture.kernel import PROBES, Kernel, Snapshot
from jaxbnp.mixture.reassign import Anchors, Choices, choose_clusters, is_held, settle
from jaxbnp.mixture.state import put, take, with_slots
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_COLLAPSED_SWEEPS = 3
# The base settles on the first labels before any of them moves.
_FIRST_ROUNDS = 30


_Moved = tuple[Any, ...]
"""The completed rows, the labels, whether room ran out, and any shared jumps in their new slots."""


class _State(NamedTuple):
    clusters: Clusters
    atoms: Array
    completed: tuple[Any, Items] | None
    """The rows with this chain's latent values, if there are any."""
    steps: Array
    base: Any
    seating: Seating | None


def _choose(stream: Stream, anchors: Anchors, drawn: Drawn, table: Callable[..., Array]) -> Choices:
    """`table` is as `Items.table`."""
    block = block_size(len(anchors.labels), drawn.atoms.shape[1])

    def of_block(start: Array, slots: Array) -> Array:
        return table(take(drawn.atoms, slots), start, block)

    if drawn.shared is None:
        return choose_clusters(stream, anchors, drawn.log_jumps, block, of_block)
    in_groups = drawn.shared.with_group_jumps(stream, anchors.labels, block, of_block)
    return choose_clusters(stream, anchors, jnp.zeros_like(drawn.log_jumps), block, in_groups)


def _completed(
    stream: Stream, factor: Factor, rows: Any, n: Array, atoms: Array, labels: Array
) -> tuple[Any, Items]:
    """With latent values drawn under each row's own atom."""

    def one_block(block: tuple[Any, Array], number: Array) -> Any:
        return factor.redrawn(stream.child(number), take(atoms, block[1]), block[0])

    rows = by_blocks(one_block, (rows, labels), n, factor.size)
    return rows, Items.of(factor, rows, n)


@pytree
@dataclass(frozen=True)
class ConjugateKernel(Kernel):
    factor: Factor
    rows: Any
    items: Items
    coordinates: Array
    """In which items that may belong together are near each other."""
    moves: Array
    chance_of_first: Array | None
    """That move is to split and merge. None leaves it out, which halves the time to compile."""
    learner: Learner | None
    is_collapsed: bool = field(metadata={"static": True})
    """Whether sweeps of a few items take them one at a time."""
    grouping: Grouping | None = None

    @property
    def splits(self) -> bool:
        return self.chance_of_first is not None

    def start(self, key: Array, prior: Process, labels: Array, capacity: int) -> Any:
        clusters = self.items.clusters(labels, capacity)
        completed = (self.rows, self.items) if self.factor.has_latent_values(self.rows) else None
        base = self.learner and self.learner.first
        stream, atoms = Stream.from_key(key, clusters.totals.dtype), jnp.zeros_like(clusters.totals)
        seating: Any = self.grouping and self.grouping.first_seating(
            stream, labels, clusters.counts
        )
        return _State(clusters, atoms, completed, jnp.int32(0), base, seating)

    def resumed(self, key: Array, snapshot: Snapshot, steps: Array) -> Any:
        """Latent values were not kept, but a fresh draw given the atoms has the same law."""
        labels, counts, atoms, base, seating = snapshot
        completed, items = None, self.items
        if self.factor.has_latent_values(self.rows):
            factor = self.learner.at(self.factor, base) if self.learner else self.factor
            stream = Stream.from_key(key, atoms.dtype)
            _, items = completed = _completed(stream, factor, self.rows, items.n, atoms, labels)
        return _State(items.clusters(labels, len(counts)), atoms, completed, steps, base, seating)

    @property
    def _sweeps_in_turn(self) -> bool:
        return self.is_collapsed and len(self.coordinates) < plan.FOR_SMALL_CLUSTERS.start

    def _draw(self, stream: Stream, move: Array, state: _State, prior: Process) -> Drawn:
        clusters, law, counts = state.clusters, prior.partition_law, state.clusters.counts
        shapes = jnp.where(counts > 0, counts - law.discount, 1)
        n, k = (x.astype(stream.dtype) for x in (self.items.n, clusters.number))
        log_odds = law.draw_log_mass(KeyNoise(stream, 1), n, k)

        def draw() -> tuple[Array, Array]:
            def of_block(block: tuple[Array, Array], number: Array) -> tuple[Array, Array]:
                return self.factor.draw(stream.child(number), *block)

            return by_slots(of_block, (clusters.totals, shapes), clusters.number)

        if self.grouping and state.seating:
            shared = SharedMeasure.draw(stream, law, self.grouping, state.seating)
            return Drawn(draw()[0], shared.log_jumps, shared.log_odds, shared)
        if not self._sweeps_in_turn:
            return Drawn(*draw(), log_odds)
        # Such a sweep reads neither atoms nor jumps.
        unused = clusters.totals, shapes.astype(stream.dtype)
        atoms, log_jumps = lax.cond(move == plan.REASSIGN, lambda: unused, draw)
        return Drawn(atoms, log_jumps, log_odds)

    def _redraw(self, stream: Stream, clusters: Clusters, drawn: Drawn) -> _Moved:
        """Labels given only what was seen, as a latent value ties an item to its cluster."""
        anchors = Anchors.draw(stream, clusters.labels, clusters.counts, heads=0)

        def table(atoms: Array, start: Array, block: int) -> Array:
            own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), self.rows)
            return self.factor.log_likelihoods(atoms, own)

        choices = _choose(stream, anchors, drawn, table)
        labels = jnp.where(is_held(anchors), clusters.labels, choices.slots)

        completed = _completed(stream, self.factor, self.rows, self.items.n, drawn.atoms, labels)
        return completed, labels, jnp.bool_(False), drawn.shared and drawn.log_jumps

    def _move(
        self, stream: Stream, move: Array, state: _State, prior: Process
    ) -> tuple[_State, Array]:
        clusters, completed = state.clusters, state.completed
        drawn = self._draw(stream, move, state, prior)
        items = completed[1] if completed else self.items
        if completed:  # An unused slot may hold zeros, by which latent values would divide.
            slots = jnp.minimum(jnp.arange(len(clusters.counts)), clusters.number - 1)
            drawn = drawn._replace(atoms=drawn.atoms[slots])

        def choose(anchors: Anchors) -> Choices:
            return _choose(stream, anchors, drawn, items.table)

        def small() -> _Moved:
            given = self.factor, items, clusters, drawn, prior.discount, choose, self.is_collapsed
            return completed, *move_small_clusters(stream, *given), None

        def sweep() -> _Moved:
            if self._sweeps_in_turn:
                given = (_COLLAPSED_SWEEPS, len(clusters.counts)), drawn.log_odds, prior.discount
                moved = collapsed.sweeps(stream, self.factor, items, clusters.labels, *given)
                return completed, *moved, None
            anchors, shared = Anchors.draw(stream, clusters.labels, clusters.counts), drawn.shared
            odds, factors = shared.for_dust(anchors.survives) if shared else (drawn.log_odds, None)
            outcome = settle(stream, anchors, choose(anchors), odds, items.log_alone, 0, factors)
            jumps = shared and put(drawn.log_jumps, anchors.places, drawn.log_jumps)
            return completed, outcome.labels, outcome.is_crowded, jumps

        def jump() -> _Moved:
            given = self.factor, items, self.coordinates, clusters, drawn, prior.discount
            return completed, *split_and_merge(stream, *given)

        def moved() -> tuple[_State, Array]:
            # Only those that can be planned are compiled.
            moves = {plan.REASSIGN: sweep}
            if self.splits:
                moves[plan.SPLIT_AND_MERGE] = jump
            if len(clusters.labels) in plan.FOR_SMALL_CLUSTERS and not self.grouping:
                moves[plan.SMALL_CLUSTERS] = small
            if completed:
                moves[plan.REDRAW] = lambda: self._redraw(stream, clusters, drawn)
            branch = jnp.argmax(move == np.array(list(moves)))
            latent, labels, refused, jumps = lax.switch(branch, list(moves.values()))
            new = (latent[1] if latent else items).clusters(labels, len(clusters.counts))
            seating = drawn.shared and drawn.shared.reseated(stream, labels, jumps)
            return _State(new, drawn.atoms, latent, state.steps, state.base, seating), refused

        return lax.cond(
            move == plan.REST, lambda: (state._replace(atoms=drawn.atoms), jnp.bool_(False)), moved
        )

    def _relearned(
        self, stream: Stream, learner: Learner, state: _State
    ) -> tuple["ConjugateKernel", _State]:
        """Move the base. The kernel that comes back holds it fixed."""
        clusters, (rows, items) = state.clusters, state.completed or (self.rows, self.items)

        def one_round(number: Array, base: Any) -> Any:
            return learner.moved(stream.child(number), self.factor, base, clusters, rows)

        rounds = jnp.where(state.steps == 0, _FIRST_ROUNDS, 1).astype(jnp.int32)
        base = lax.fori_loop(jnp.int32(0), rounds, one_round, state.base)
        factor = learner.at(self.factor, base)
        if learner.whitens:
            items = Items.of(factor, rows, items.n)
            clusters = items.clusters(clusters.labels, len(clusters.counts))
        else:
            log_alone = by_blocks(lambda own, _: factor.log_alone(own), rows, items.n, 1)
            items = items._replace(log_alone=log_alone)
        completed = state.completed and (rows, items)
        state = state._replace(clusters=clusters, completed=completed, base=base)
        fixed = replace(self, factor=factor, items=items, learner=None)
        return replace(fixed, is_collapsed=self.is_collapsed and factor.has_quick_evidence), state

    def step(self, key: Array, state: Any, prior: Process) -> tuple[Any, Array, Array]:
        stream = Stream.from_key(key, state.atoms.dtype)
        if self.learner:
            kernel, state = self._relearned(stream, self.learner, state)
            return kernel.step(stream.key(), state, prior)

        def move(turn: Array, loop: tuple[_State, Array]) -> tuple[_State, Array]:
            state, refused = self._move(stream.child(turn), self.moves[turn], loop[0], prior)
            return state, loop[1] | refused

        turns = jnp.sum(self.moves != plan.REST, dtype=jnp.int32) + 1
        rows = len(state.clusters.labels)
        first = plan.first_turn(
            stream.uniform(()), rows, self.moves, self.chance_of_first, state.steps, prior
        )
        state, refused = lax.fori_loop(first, turns, move, (state, jnp.bool_(False)))
        return state._replace(steps=state.steps + 1), refused, jnp.isnan(state.atoms).any()

    def snapshot(self, state: Any) -> Snapshot:
        labels, counts, _ = state.clusters
        return Snapshot(labels, counts, state.atoms, state.base, state.seating)

    def widened(self, state: Any, capacity: int) -> Any:
        labels, *slots = state.clusters
        clusters = Clusters(labels, *with_slots(slots, capacity))
        seating, atoms = (
            state.seating and state.seating.widened(capacity),
            jnp.zeros_like(clusters.totals),
        )
        return state._replace(clusters=clusters, atoms=atoms, seating=seating)

    def probe(self, snapshot: Snapshot) -> Array:
        first = jax.tree.map(lambda x: x[:PROBES], self.rows)
        factor = self.learner.at(self.factor, snapshot.base) if self.learner else self.factor
        logs = factor.log_likelihoods(snapshot.atoms, first)
        return jnp.where(jnp.arange(logs.shape[1]) < self.items.n, logs, 0)
