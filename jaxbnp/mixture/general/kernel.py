"""`Gibbs`, as `fit` runs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.pytrees import pytree
from jaxbnp.base import Base
from jaxbnp.mixture.general.gibbs import Gibbs, target_of
from jaxbnp.mixture.general.start import first_state
from jaxbnp.mixture.general.step import advance
from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.kernel import PROBES, Kernel, Snapshot
from jaxbnp.mixture.state import State, with_slots
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream


def likelihood_table(log_likelihood: Callable[..., Any], atoms: Any, data: Any) -> Array:
    return jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(atoms, data)


@pytree
@dataclass(frozen=True)
class GeneralKernel(Kernel):
    """Its state is a `State`, and a `Seating` or None."""

    data: Any
    base: Base
    steps: Array
    log_likelihood: Callable[..., Any] = field(metadata={"static": True})
    grouping: Grouping | None = None

    def _target(self, prior: Process, capacity: int) -> Any:
        with_base = type(prior)(*prior.parameters.values(), self.base.source)
        return target_of(Gibbs(self.log_likelihood, capacity), with_base, self.data, ())

    def start(self, key: Array, prior: Process, labels: Array, capacity: int) -> Any:
        target = self._target(prior, capacity)
        stream, grouping = Stream.from_key(key, target.space.dtype), self.grouping
        state = first_state(stream, target, capacity, None)
        return state, grouping and grouping.first_seating(stream, state.labels, state.counts)

    def resumed(self, key: Array, snapshot: Snapshot, steps: Array) -> Any:
        labels, counts, atoms, _, seating = snapshot
        n, k = len(jax.tree.leaves(self.data)[0]), jnp.sum(counts > 0, dtype=jnp.int32)
        return State(labels[:n], atoms, counts, k, steps * self.steps), seating

    def step(self, key: Array, state: Any, prior: Process) -> tuple[Any, Array, Array]:
        target = self._target(prior, len(state[0].counts))
        stream = Stream.from_key(key, target.space.dtype)

        def one(turn: Array, loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            own, (state, seating) = stream.child(turn).key(), loop[0]
            state, seating, info = advance(own, state, prior, target, self.grouping, seating)
            return (state, seating), loop[1] | info.capacity_reached, loop[2] | info.nan_likelihood

        return lax.fori_loop(0, self.steps, one, (state, jnp.bool_(False), jnp.bool_(False)))

    def snapshot(self, state: Any) -> Snapshot:
        own, seating = state
        return Snapshot(own.labels, own.counts, own.atoms, None, seating)

    def widened(self, state: Any, capacity: int) -> Any:
        own, seating = state
        atoms, counts = with_slots(own.atoms, capacity, "edge"), with_slots(own.counts, capacity)
        return own._replace(atoms=atoms, counts=counts), seating and seating.widened(capacity)

    def probe(self, snapshot: Snapshot) -> Array:
        return likelihood_table(
            self.log_likelihood, snapshot.atoms, jax.tree.map(lambda x: x[:PROBES], self.data)
        )
