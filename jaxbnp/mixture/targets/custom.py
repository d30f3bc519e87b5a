"""A table under a `Custom` family."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jax import Array

from jaxbnp._xla.pytrees import pytree
from jaxbnp.base import Base
from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.likelihood import likelihood_table
from jaxbnp.mixture.slots import sliced
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.founders import first_state
from jaxbnp.mixture.targets.general import GeneralTarget, Likelihood
from jaxbnp.mixture.targets.space import Space
from jaxbnp.mixture.targets.target import TableTarget
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream


@pytree
@dataclass(frozen=True)
class CustomTarget(GeneralTarget, TableTarget):
    data: Any
    base: Base
    log_likelihood: Callable[..., Any] = field(metadata={"static": True})
    precision: Any = field(metadata={"static": True})
    grouping: Grouping | None

    @cached_property
    def likelihood(self) -> Likelihood:  # type: ignore[override]
        return Likelihood.of(self.log_likelihood, self.data, ())

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        return Space.of_base(self.base, self.precision)

    def first_state(self, stream: Stream, prior: Process, labels: Any, capacity: int) -> ChainState:
        return ChainState.of(first_state(stream, self, capacity, labels), prior)

    def resumed(self, stream: Stream, state: ChainState) -> ChainState:
        return state._replace(labels=state.labels[: self.length])

    def observed_log_likelihoods(self, state: ChainState, start: Array, count: int) -> Array:
        return likelihood_table(self.log_likelihood, state.atoms, sliced(self.data, start, count))
