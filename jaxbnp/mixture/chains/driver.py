"""Starting, resuming and stepping one chain, with a capacity that grows."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxbnp._support.padding import padded
from jaxbnp.mixture.chains.capacity import Capacities
from jaxbnp.mixture.chains.segments import Segment, jitted, run_segment
from jaxbnp.mixture.slots import NOWHERE
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.target import TableTarget
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream

_SEGMENT_BYTES, _LONGEST_SEGMENT = 2**22, 250


def _start(target: TableTarget, key: Array, prior: Process, labels: Any, capacity: int) -> Any:
    stream, grouping = Stream.from_key(key, target.dtype), target.grouping
    state = target.first_state(stream, prior, labels, capacity)
    seating: Any = grouping and grouping.first_seating(stream, state.labels, state.counts)
    return state._replace(seating=seating)


def _resume(target: TableTarget, key: Array, state: ChainState) -> ChainState:
    return target.resumed(Stream.from_key(key, target.dtype), state)


@dataclass(frozen=True)
class Driver:
    """Its copies for several devices share the lock and the timings."""

    target: TableTarget
    prior: Process
    learns: bool
    capacities: Capacities
    step_seconds: list[float]
    _compiling: threading.Lock = field(default_factory=threading.Lock)

    def call(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """Run a function of the target under `jit`. One thread compiles it for all."""
        with self._compiling:
            return jitted(function, self.target, *static)(self.target, *arguments, **static)

    def started(self, key: Array, labels: np.ndarray | None, capacity: int) -> ChainState:
        own = None if labels is None else padded(labels.astype(np.int32), NOWHERE)
        return self.call(_start, key, self.prior, own, capacity=capacity)

    def resumed(self, key: Array, state: ChainState) -> ChainState:
        return self.call(_resume, key, state)

    def segments(
        self, key: Array, state: ChainState, total: int, is_trial: bool = False
    ) -> Iterator[tuple[int, Segment]]:
        """Yields each segment with the number of its first step.

        A trial stops after every step, and keeps its capacity, so that it compiles nothing more.
        """
        done, run, capacity = 0, None, len(state.counts)
        while done < total:
            if run is None:
                step_bytes = 16 * len(state.labels) + self.capacities.state_bytes(capacity)
                length = int(np.clip(_SEGMENT_BYTES // step_bytes, 1, _LONGEST_SEGMENT))
                static = {"length": length, "learns": self.learns}
                self.call(run_segment, key, state, np.int32(0), **static)
                run = partial(jitted(run_segment, self.target, *static), **static)
            # The first segments are short, so that the user soon hears how it is going.
            steps, began = (
                min(1 if is_trial else length, total - done, 2 * done + 1),
                time.perf_counter(),
            )
            segment = run(self.target, key, state, np.int32(steps))
            if segment.has_failed:
                raise FloatingPointError(
                    "a likelihood was NaN. A Custom one must return -inf for an impossible row, "
                    "and handle missing cells; other families need settings on the data's scale"
                )
            if done and segment.steps == steps:
                self.step_seconds.append((time.perf_counter() - began) / steps)
            yield done, segment
            done, state = done + int(segment.steps), segment.state
            if segment.is_crowded and not is_trial:
                capacity, run = self.capacities.holding(capacity), None
                state = state.widened(capacity)
