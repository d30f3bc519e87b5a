"""`Gibbs`, as `fit` runs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxbnp.base import Base
from jaxbnp.mixture.general.gibbs import Gibbs, advance, target_of
from jaxbnp.mixture.general.start import first_state
from jaxbnp.mixture.kernel import PROBES, Kernel, Snapshot
from jaxbnp.mixture.state import State, with_slots
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream


def likelihood_table(log_likelihood: Callable[..., Any], atoms: Any, data: Any) -> Array:
    return jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(atoms, data)


@register_dataclass
@dataclass(frozen=True)
class GeneralKernel(Kernel):
    data: Any
    base: Base
    steps: Array
    log_likelihood: Callable[..., Any] = field(metadata={"static": True})

    def _target(self, prior: Process, capacity: int) -> Any:
        with_base = type(prior)(*prior.parameters.values(), self.base.source)
        return target_of(Gibbs(self.log_likelihood, capacity), with_base, self.data, ())

    def start(self, key: Array, prior: Process, labels: Array, capacity: int) -> Any:
        target = self._target(prior, capacity)
        return first_state(Stream.from_key(key, target.space.dtype), target, capacity, None)

    def resumed(self, key: Array, snapshot: Snapshot, steps: Array) -> Any:
        labels, counts, atoms, _ = snapshot
        n, k = len(jax.tree.leaves(self.data)[0]), jnp.sum(counts > 0, dtype=jnp.int32)
        return State(labels[:n], atoms, counts, k, steps * self.steps)

    def step(self, key: Array, state: Any, prior: Process) -> tuple[Any, Array, Array]:
        target = self._target(prior, len(state.counts))

        def one(turn: Array, loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, info = advance(jax.random.fold_in(key, turn), loop[0], prior, target)
            return state, loop[1] | info.capacity_reached, loop[2] | info.nan_likelihood

        return lax.fori_loop(0, self.steps, one, (state, jnp.bool_(False), jnp.bool_(False)))

    def snapshot(self, state: Any) -> Snapshot:
        return Snapshot(state.labels, state.counts, state.atoms)

    def widened(self, state: Any, capacity: int) -> Any:
        atoms = with_slots(state.atoms, capacity, "edge")
        return state._replace(atoms=atoms, counts=with_slots(state.counts, capacity))

    def probe(self, snapshot: Snapshot) -> Array:
        return likelihood_table(
            self.log_likelihood, snapshot.atoms, jax.tree.map(lambda x: x[:PROBES], self.data)
        )
