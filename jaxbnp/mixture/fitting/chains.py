"""Running chains side by side, on every device and core, with a capacity that grows."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.memory import device_memory, require_bytes
from jaxbnp._support.padding import padded, padded_size
from jaxbnp._support.progress import progress_bar
from jaxbnp._support.warn import warn
from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.settings import with_settings
from jaxbnp._xla.unpromised import current_settings
from jaxbnp.mixture.conjugate.start import first_labels, without_remnants
from jaxbnp.mixture.families.family import Model, host_generator
from jaxbnp.mixture.fitting.draws import Draws
from jaxbnp.mixture.fitting.segments import SPARE_SLOTS, Chain, Segment, segment_runner
from jaxbnp.mixture.kernel import Kernel
from jaxbnp.mixture.reassign import NOWHERE
from jaxbnp.mixture.tables.table import Table
from jaxbnp.processes.process import Process

Traces = dict[str, np.ndarray]

_SEGMENT_BYTES = 2**22
# Whole states are thinned to fit in this, but never to fewer than so many.
_KEPT_BYTES, _FEWEST_KEPT = 2**28, 40
_REMEDY = (
    'use Normal(covariance="diagonal") or "shared", fewer columns or categories, fewer rows, or a '
    "prior that favours fewer clusters"
)
_LONG_SECONDS = 600


@partial(jax.jit, static_argnums=4)
def _start(kernel: Kernel, key: Array, prior: Process, labels: Any, capacity: int) -> Chain:
    return Chain(kernel.start(key, prior, labels, capacity), prior)


def _workers(chains: int, devices: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(chains, max(devices, (cores or 1) * on_cpu()))


@dataclass
class Run:
    model: Model
    table: Table
    prior: Process
    devices: list[Any]
    learns: bool
    chains: int
    warmup: int
    draws: int
    _compiling: threading.Lock = field(default_factory=threading.Lock)
    _stop: threading.Event = field(default_factory=threading.Event)
    _step_seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        n = len(self.table)
        self.capacity = min(32 if n < 1000 else 64, -(-(n + SPARE_SLOTS) // 8) * 8)
        self.atom_bytes = self._require_room(self.capacity)
        most = max(_KEPT_BYTES // (n + self._bytes_of(self.capacity // 2)), _FEWEST_KEPT)
        self.stride = min(int(-(-self.chains * self.draws // most)), self.draws)

    def _bytes_of(self, slots: int) -> float:
        return slots * self.atom_bytes + self.model.base_bytes

    def _require_room(self, capacity: int) -> float:
        working, atom = self.model.working_bytes(len(self.table), capacity)
        needed = working * _workers(self.chains, len(self.devices)) + _FEWEST_KEPT * capacity * atom
        what = f"a fit of {len(self.table):,} rows with room for {capacity:,} clusters"
        require_bytes(needed, device_memory(len(self.devices)), what, _REMEDY)
        return atom

    def _kept(self, segment: Segment, first: int, places: np.ndarray) -> tuple[Traces, Draws]:
        """The traces after the warm-up, and every `stride`-th state, with its items in order."""
        traces, (labels, counts, atoms, bases) = jax.device_get((segment.traces, segment.snapshots))
        number = first - self.warmup + np.arange(len(counts))
        counted = (number >= 0) & (np.arange(len(counts)) < int(segment.steps))
        kept = counted & (number % self.stride == 0)
        used = kept[:, None] & (counts > 0)
        draws = Draws(
            labels[kept][:, places],
            number[kept],
            traces["num_clusters"][kept],
            {name: traces[name][kept] for name in self.prior.domains},
            counts[used],
            jax.tree.map(lambda leaf: leaf[used], atoms),
            jax.tree.map(lambda leaf: leaf[kept], bases),
        )
        of_base = self.model.traces(jax.tree.map(lambda leaf: leaf[counted], bases))
        return {name: trace[counted] for name, trace in traces.items()} | of_base, draws

    def _segments(self, kernel: Kernel, key: Array, chain: Chain, coordinates: Any) -> Any:
        """Yields each segment with the number of its first step."""
        done, total, capacity, run = 0, self.warmup + self.draws, self.capacity, None
        clearings = {self.warmup // 2, self.warmup * 4 // 5} - {0} if self.model.base_bytes else ()
        while done < total and not self._stop.is_set():
            if run is None:
                step_bytes = 16 * padded_size(len(self.table)) + self._bytes_of(capacity)
                length = int(np.clip(_SEGMENT_BYTES // step_bytes, 1, 250))
                run = partial(
                    segment_runner(len(self.table)), kernel, key, length=length, learns=self.learns
                )
                with self._compiling:  # No steps, so that one thread compiles for all.
                    run(chain, np.int32(0), np.int32(0))
            # The first segments are short, so that the user soon hears how it is going.
            end = min((step for step in clearings if step > done), default=total)
            steps, began = min(length, end - done, 2 * done + 1), time.perf_counter()
            segment = run(chain, np.int32(done), np.int32(steps))
            if segment.has_failed:
                raise FloatingPointError(
                    "a likelihood was NaN. A Custom one must return -inf for an impossible row, "
                    "and handle missing cells; other families need settings on the data's scale"
                )
            if done and segment.steps == steps:
                self._step_seconds.append((time.perf_counter() - began) / steps)
            yield done, segment
            done, chain = done + int(segment.steps), segment.chain
            if segment.is_crowded:
                capacity, run = capacity * (2 if capacity < 64 else 4), None
                self._require_room(capacity)
                chain = Chain(kernel.widened(chain.state, capacity), chain.prior)
            if done in clearings:
                labels = np.asarray(kernel.snapshot(chain.state).labels)[: len(self.table)]
                if (cleared := without_remnants(labels, coordinates)) is not None:
                    # Each step's key comes from its number, so this one is free.
                    own, labels = jax.random.fold_in(key, total + done), padded(cleared, NOWHERE)
                    chain = _start(kernel, own, chain.prior, labels, capacity)

    def _tell_if_long(self) -> bool:
        turns = -(-self.chains // _workers(self.chains, len(self.devices)))
        seconds = min(self._step_seconds, default=0) * turns * (self.warmup + self.draws)
        if seconds > _LONG_SECONDS:
            warn(
                f"at this pace the fit will take {seconds / 60:.0f} minutes. To shorten it, lower "
                f"chains, warmup and draws, or {_REMEDY}"
            )
        return seconds > _LONG_SECONDS

    def _chains(self, key: Array, advance: Callable[[int], None]) -> list[tuple[Traces, Draws]]:
        keys, devices = jax.random.split(key, self.chains + 1), self.devices[: self.chains]
        order = host_generator(keys[0]).permutation(len(self.table))
        kernel, coordinates = self.model.kernel(self.table, order)
        kernels, places = [jax.device_put(kernel, device) for device in devices], np.argsort(order)
        settings = current_settings()
        # Tiny first clusters would teach the base to make more, and outgrow their room.
        most_seeds = min(self.capacity // 2, math.isqrt(len(self.table)))

        def one_chain(number: int) -> tuple[Traces, Draws]:
            place = number % len(devices)
            with with_settings(settings | {"default_device": devices[place]}):
                own, labels = kernels[place], None
                seed, first, rest = jax.random.split(keys[number + 1], 3)
                if coordinates is not None:
                    # Starts with fewer clusters and with more, so that R-hat can see a stuck chain.
                    seeds = most_seeds * (4 - number % 3) // 4
                    labels = padded(first_labels(host_generator(seed), coordinates, seeds), NOWHERE)
                with self._compiling:
                    chain = _start(own, first, self.prior, labels, self.capacity)
                parts = []
                for done, segment in self._segments(own, rest, chain, coordinates):
                    parts.append(self._kept(segment, done, places))
                    advance(int(segment.steps))
                return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        with ThreadPoolExecutor(_workers(self.chains, len(self.devices))) as pool:
            futures = [pool.submit(one_chain, number) for number in range(self.chains)]
            running, has_told = set(futures), False
            try:
                while running:
                    finished, running = wait(running, timeout=0.2)
                    for future in finished:
                        future.result()
                    has_told = has_told or self._tell_if_long()
            finally:  # After an error or an interrupt, the other chains need not finish.
                self._stop.set()
        return [future.result() for future in futures]

    def all_chains(self, key: Array, shows_progress: bool) -> tuple[Traces, Draws]:
        """Traces are shaped (chains, draws)."""
        total = self.chains * (self.warmup + self.draws)
        with progress_bar(total, "Fitting", shows_progress, at_first="Compiling") as advance:
            traces, draws = zip(*self._chains(key, advance), strict=True)
        return jax.tree.map(lambda *rows: np.stack(rows), *traces), Draws.joined(list(draws))
