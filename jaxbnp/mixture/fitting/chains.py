"""Running chains side by side, on every device and core, with a capacity that grows."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.memory import device_memory, require_bytes
from jaxbnp._support.padding import padded, padded_size
from jaxbnp._support.progress import progress_bar
from jaxbnp._support.threads import cores, in_turns
from jaxbnp._support.warn import warn
from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.settings import chosen_devices, on_the_host, with_settings
from jaxbnp._xla.unpromised import current_settings
from jaxbnp.mixture.conjugate.islands import island_labels
from jaxbnp.mixture.conjugate.start import first_labels, without_remnants
from jaxbnp.mixture.families.family import Model
from jaxbnp.mixture.fitting.draws import Draws, Ends, Sampled
from jaxbnp.mixture.fitting.hyperpriors import hyperpriors
from jaxbnp.mixture.fitting.keeping import FEWEST_KEPT, Kept, Traces, sampled
from jaxbnp.mixture.fitting.segments import SPARE_SLOTS, Chain, Segment, segment_runner
from jaxbnp.mixture.groups import MEDIAN_CONCENTRATION, Grouping, Seating
from jaxbnp.mixture.kernel import Kernel, Snapshot
from jaxbnp.mixture.reassign import NOWHERE
from jaxbnp.mixture.tables.table import Table
from jaxbnp.processes.process import Process
from jaxbnp.variates.host import host_generator, host_split

_SEGMENT_BYTES = 2**22
_REMEDY = (
    'use Normal(covariance="diagonal") or "shared", fewer columns or categories, fewer rows, or a '
    "prior that favours fewer clusters"
)
_LONG_SECONDS = 600


@partial(jax.jit, static_argnums=4)
def _start(kernel: Kernel, key: Array, prior: Process, labels: Any, capacity: int) -> Chain:
    return Chain(kernel.start(key, prior, labels, capacity), prior)


@jax.jit
def _resume(kernel: Kernel, key: Array, prior: Process, snapshot: Snapshot, steps: Array) -> Chain:
    return Chain(kernel.resumed(key, snapshot, steps), prior)


def _grown(capacity: int) -> int:
    return capacity * (2 if capacity < 64 else 4)


def own_devices(key: Array) -> list[Any]:
    return [device for device in chosen_devices(key) if device in jax.local_devices()]


def _workers(chains: int, devices: int) -> int:
    return min(chains, max(devices, cores() * on_cpu()))


@dataclass
class Run:
    model: Model
    table: Table
    prior: Process
    """If it is learned, this is its `typical` member."""
    devices: list[Any]
    learns: bool
    chains: int
    warmup: int
    draws: int
    group_concentration: float | None = None
    """None if it is learned, or there are no groups."""
    earlier: Sampled | None = None
    """Chains to go on from, with no warm-up."""
    _compiling: threading.Lock = field(default_factory=threading.Lock)
    _step_seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        n, earlier = len(self.table), self.earlier
        self.capacity = min(32 if n < 1000 else 64, -(-(n + SPARE_SLOTS) // 8) * 8)
        self.atom_bytes = self._require_room(self.capacity)
        self._kept = Kept.of_each_chain(earlier) if earlier else [Kept()] * self.chains
        self.drawn_before, self.order = self._kept[0].length, np.arange(0)

    def _bytes_of(self, slots: int) -> float:
        return slots * self.atom_bytes + self.model.base_bytes

    def _require_room(self, capacity: int) -> float:
        working, atom = self.model.working_bytes(len(self.table), capacity)
        working += 64 * capacity * len(self.table.group_names)
        needed = working * _workers(self.chains, len(self.devices)) + FEWEST_KEPT * capacity * atom
        what = f"a fit of {len(self.table):,} rows with room for {capacity:,} clusters"
        require_bytes(needed, device_memory(len(self.devices)), what, _REMEDY)
        return atom

    def _recorded(self, segment: Segment, first: int, places: np.ndarray) -> tuple[Traces, Draws]:
        """The traces and states after the warm-up, with their items in order."""
        traces, snapshots = jax.device_get((segment.traces, segment.snapshots))
        rows = slice(max(self.warmup - first, 0), int(segment.steps))
        traces, (labels, counts, atoms, bases, seating) = jax.tree.map(
            lambda leaf: leaf[rows], (traces, snapshots)
        )
        used, parameters = counts > 0, {name: traces[name] for name in self.prior.domains}
        states = Draws(
            labels[:, places],
            self.drawn_before + first - self.warmup + np.arange(rows.start, rows.stop),
            traces["num_clusters"],
            parameters,
            counts[used],
            jax.tree.map(lambda leaf: leaf[used], atoms),
            bases,
            seating and Seating(seating.tables[used], seating.concentration),
        )
        shown = [name for name in ("num_components", "num_clusters", "log_score") if name in traces]
        shown += hyperpriors(type(self.prior)) if self.learns else ()
        if seating and self.group_concentration is None:
            traces["group_concentration"] = seating.concentration
            shown.append("group_concentration")
        of_base = dict(sorted(self.model.traces(bases).items()))
        return {name: traces[name] for name in shown} | of_base, states

    def _segments(self, kernel: Kernel, key: Array, chain: Chain, coordinates: Any) -> Any:
        """Yields each segment with the number of its first step."""
        done, total, run = 0, self.warmup + self.draws, None
        capacity = len(kernel.snapshot(chain.state).counts)
        clearings = {self.warmup // 2, self.warmup * 4 // 5} - {0} if self.model.base_bytes else ()
        while done < total:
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
                capacity, run = _grown(capacity), None
                self._require_room(capacity)
                chain = Chain(kernel.widened(chain.state, capacity), chain.prior)
            if done in clearings:
                labels = np.asarray(kernel.snapshot(chain.state).labels)[: len(self.table)]
                if (cleared := without_remnants(labels, coordinates)) is not None:
                    # Each step's key comes from its number, so this one is free.
                    own, labels = jax.random.fold_in(key, total + done), padded(cleared, NOWHERE)
                    chain = _start(kernel, own, chain.prior, labels, capacity)

    def _tell_if_long(self) -> bool:
        turns = self.chains / _workers(self.chains, len(self.devices))
        seconds = min(self._step_seconds, default=0) * turns * (self.warmup + self.draws)
        ways = "lower draws" if self.earlier else f"lower chains, warmup and draws, or {_REMEDY}"
        if seconds > _LONG_SECONDS:
            warn(
                f"at this pace the fit will take {seconds / 60:.0f} minutes. To shorten it, {ways}"
            )
        return seconds > _LONG_SECONDS

    def _room_for(self, clusters: int) -> int:
        capacity = self.capacity
        while capacity < clusters + SPARE_SLOTS:
            self._require_room(capacity := _grown(capacity))
        return capacity

    def _started(
        self, kernel: Kernel, keys: list[Array], number: int, coordinates: Any, islands: Any
    ) -> Chain:
        labels, capacity = None, self.capacity
        if coordinates is not None:
            # Tiny first clusters would teach the base to make more, and outgrow their room.
            most_seeds = math.isqrt(len(self.table)) * (1 if kernel.splits else 2)
            most_seeds = min(self.capacity // 2, most_seeds)
            # Starts with fewer clusters and with more, so that R-hat can see a stuck chain.
            seeds = most_seeds * (4 - number % 3) // 4
            if (count := islands.max() + 1) > max(seeds, 1):
                labels, capacity = islands, self._room_for(count)
            else:
                labels = first_labels(host_generator(keys[0]), coordinates, seeds)
            labels = padded(labels, NOWHERE)
        with self._compiling:
            return _start(kernel, keys[1], self.prior, labels, capacity)

    def _resumed(self, kernel: Kernel, key: Array, number: int, ends: Ends) -> Chain:
        last: Any = self._kept[number].last
        capacity = self._room_for(ends.states.num_clusters.max())
        parameters, base = jax.tree.map(lambda leaf: leaf[0], (last.parameters, last.bases))
        prior = self.prior.with_parameters(*(parameters[name] for name in self.prior.domains))
        slot, seating = np.arange(capacity), last.seating

        def lengthened(counts: np.ndarray) -> Array:
            return jax.device_put(np.pad(counts, (0, capacity - len(counts))))

        snapshot = Snapshot(
            padded(last.labels[0, ends.order].astype(np.int32), NOWHERE),
            lengthened(last.counts),
            jax.tree.map(lambda leaf: leaf.take(slot, axis=0, mode="clip"), last.atoms),
            base,
            seating and Seating(lengthened(seating.tables), seating.concentration[0]),
        )
        with self._compiling:
            return _resume(kernel, key, prior, snapshot, np.int32(ends.warmup + self.drawn_before))

    def _grouping(self) -> Grouping | None:
        groups: Any = self.table.groups
        if groups is None:
            return None
        given, count = self.group_concentration, padded_size(len(self.table.group_names))
        theta: Any = np.asarray(given or MEDIAN_CONCENTRATION, self.prior.dtype)
        ranks: Any = (
            None
            if given
            else np.concatenate([np.arange(n, dtype=np.int32) for n in np.bincount(groups)])
        )
        return jax.device_put(Grouping(groups[self.order], theta, count, ranks))

    def _chains(self, key: Array, advance: Callable[[int], None]) -> list[Callable[[], bool]]:
        """For each chain, a function that takes its next few steps, and says if there are more."""
        keys, devices = host_split(key, self.chains + 1), self.devices[: self.chains]
        ends = self.earlier.ends if self.earlier else None
        self.order = ends.order if ends else host_generator(keys[0]).permutation(len(self.table))
        kernel, coordinates = self.model.kernel(
            self.table, self.order, self.prior, self._grouping()
        )
        islands = None if ends or coordinates is None else island_labels(coordinates)
        kernels = [jax.device_put(kernel, device) for device in devices]
        settings, places = current_settings(), np.argsort(self.order)

        def steps(number: int) -> Iterator[bool]:
            own, own_keys = kernels[number % len(devices)], host_split(keys[number + 1], 3)
            if ends:
                chain = self._resumed(own, own_keys[1], number, ends)
            else:
                chain = self._started(own, own_keys, number, coordinates, islands)
            yield True
            for done, segment in self._segments(own, own_keys[2], chain, coordinates):
                if done + int(segment.steps) > self.warmup:
                    new = self._recorded(segment, done, places)
                    self._kept[number] = self._kept[number].extended(*new, self.chains)
                advance(int(segment.steps))
                yield True

        def turn(chain: Iterator[bool], device: Any) -> bool:
            with with_settings(settings | {"default_device": device}):
                return next(chain, False)

        return [partial(turn, steps(i), devices[i % len(devices)]) for i in range(self.chains)]

    def go(self, key: Array, shows_progress: bool) -> None:
        """Other threads do the work, so that this one can be interrupted while they compile."""
        total, settings, chains = self.chains * (self.warmup + self.draws), current_settings(), []
        with progress_bar(total, "Fitting", shows_progress, at_first="Compiling") as advance:

            def prepare() -> None:
                with on_the_host(), with_settings(settings):
                    chains.extend(self._chains(key, advance))

            in_turns([prepare], 1)
            in_turns(chains, _workers(self.chains, len(self.devices)), self._tell_if_long)

    def so_far(self) -> Sampled | None:
        if min(own.length for own in self._kept) == self.drawn_before:
            return self.earlier
        warmup = self.earlier.ends.warmup if self.earlier else self.warmup
        return sampled(list(self._kept), self.order, warmup)
