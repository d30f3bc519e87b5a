"""Running chains side by side, on every device and core."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from jaxbnp._support.padding import padded_size
from jaxbnp._support.progress import progress_bar
from jaxbnp._support.threads import cores, in_turns
from jaxbnp._support.warn import warn
from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.settings import chosen_devices, on_the_host, with_settings
from jaxbnp._xla.unpromised import current_settings
from jaxbnp.mixture.chains import keeping
from jaxbnp.mixture.chains.capacity import REMEDY, Capacities
from jaxbnp.mixture.chains.draws import Draws, Sampled
from jaxbnp.mixture.chains.driver import Driver
from jaxbnp.mixture.chains.keeping import Kept, Traces
from jaxbnp.mixture.chains.segments import SPARE_SLOTS, Segment
from jaxbnp.mixture.chains.trials import Trial, best_starts
from jaxbnp.mixture.encoding.model import Model
from jaxbnp.mixture.groups import MEDIAN_CONCENTRATION, Grouping
from jaxbnp.mixture.moves.parameters import hyperpriors
from jaxbnp.mixture.search import Proposal, proposals
from jaxbnp.mixture.targets.of_model import target_of
from jaxbnp.processes.process import Process
from jaxbnp.tables.codebook import places_of
from jaxbnp.tables.table import Table
from jaxbnp.variates.host import host_generator, host_split

_LONG_SECONDS = 600


def own_devices(key: Array) -> list[Any]:
    return [device for device in chosen_devices(key) if device in jax.local_devices()]


@dataclass
class Run:
    model: Model
    table: Table
    originals: np.ndarray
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
    _step_seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._workers = min(self.chains, max(len(self.devices), cores() * on_cpu()))
        self._capacities = Capacities(self.model, self.table, self._workers, len(self.devices))
        self._capacities.holding(1)
        self._kept = Kept.of_each_chain(self.earlier) if self.earlier else [Kept()] * self.chains
        self._drawn_before, self._order = self._kept[0].length, np.arange(0)

    def _recorded(self, segment: Segment, first: int, places: np.ndarray) -> tuple[Traces, Draws]:
        """The traces and states after the warm-up, with their items in order."""
        rows = slice(max(self.warmup - first, 0), int(segment.steps))
        traces, own = jax.tree.map(lambda x: np.asarray(x)[rows], (segment.traces, segment.states))
        numbers = self._drawn_before + first - self.warmup + np.arange(rows.start, rows.stop)
        parameters = {name: traces[name] for name in self.prior.domains}
        own = own._replace(labels=own.labels[:, places])
        if len(self._order) < len(places):  # The chain has not counted the copies.
            counts = [np.bincount(x, minlength=own.counts.shape[1]) for x in own.labels]
            own = own._replace(counts=np.array(counts, own.counts.dtype))
        states = Draws.of(own, numbers, parameters)
        shown = [name for name in ("num_components", "num_clusters", "log_score") if name in traces]
        shown += hyperpriors(type(self.prior)) if self.learns else ()
        if own.seating and self.group_concentration is None:
            traces["group_concentration"] = own.seating.concentration
            shown.append("group_concentration")
        of_base = dict(sorted(self.model.traces(own.base).items()))
        return {name: traces[name] for name in shown} | of_base, states

    def _tell_if_long(self) -> bool:
        turns = self.chains / self._workers
        seconds = min(self._step_seconds, default=0) * turns * (self.warmup + self.draws)
        ways = "lower draws" if self.earlier else f"lower chains, warmup and draws, or {REMEDY}"
        if seconds > _LONG_SECONDS:
            warn(
                f"at this pace the fit will take {seconds / 60:.0f} minutes. To shorten it, {ways}"
            )
        return seconds > _LONG_SECONDS

    def _grouping(self) -> Grouping | None:
        groups: Any = self.table[self._order].groups
        if groups is None:
            return None
        given, count = self.group_concentration, padded_size(len(self.table.group_names))
        theta: Any = np.asarray(given or MEDIAN_CONCENTRATION, self.prior.dtype)
        ranks: Any = (
            None
            if given
            else np.concatenate([np.arange(n, dtype=np.int32) for n in np.bincount(groups)])
        )
        return jax.device_put(Grouping(groups, theta, count, ranks))

    def _side_by_side(self, tasks: list[Iterator[Any]]) -> None:
        """Other threads do the work, so that this one can be interrupted while they compile."""
        import scipy.linalg  # noqa: F401  Deferred. It loads the BLAS that JAX calls.

        settings, devices = current_settings(), self.devices[: self.chains]

        def turn(task: Iterator[Any], device: Any) -> bool:
            with on_the_host(), with_settings(settings | {"default_device": device}):
                return next(task, False)

        turns = [partial(turn, own, devices[i % len(devices)]) for i, own in enumerate(tasks)]
        # The matrices are small and the chains fill the cores, so BLAS's threads would only spin.
        with threadpool_limits(1, "blas"):
            in_turns(turns, min(self._workers, len(turns)), self._tell_if_long)

    def _drivers(self) -> tuple[list[Driver], list[Proposal]]:
        """One for each device; and the search's proposals, unless the chains go on."""
        target, coordinates = target_of(self.model, self.table, self._order, self._grouping())
        driver = Driver(target, self.prior, self.learns, self._capacities, self._step_seconds)
        copies = (jax.device_put(target, device) for device in self.devices[: self.chains])
        found = [] if self.earlier or coordinates is None else proposals(coordinates)
        return [replace(driver, target=copy) for copy in copies], found

    def _starts(self, drivers: list[Driver], key: Array, found: list[Proposal]) -> list[np.ndarray]:
        # One for all, so that they compile once.
        capacity = self._capacities.holding(found[0].labels.max() + 1)
        trials = [Trial(own) for own in found if own.labels.max() < capacity - SPARE_SLOTS]
        if len(trials) < 2:
            return [found[0].labels]
        keys = host_split(key, len(trials))
        self._side_by_side(
            [own.run(drivers[i % len(drivers)], keys[i], capacity) for i, own in enumerate(trials)]
        )
        return best_starts(trials)

    def _first_state(self, driver: Driver, key: Array, number: int, starts: list[Any]) -> Any:
        if self.earlier:
            ends = self.earlier.ends
            last = ends.states.only(np.arange(self.chains) == number)
            capacity = self._capacities.holding(ends.states.num_clusters.max())
            given = self.prior, self._order, ends.warmup + self._drawn_before, capacity
            return driver.resumed(key, last.as_state(*given))
        capacity = self._capacities.holding(max((own.max() + 1 for own in starts), default=1))
        return driver.started(key, starts[number % len(starts)] if starts else None, capacity)

    def go(self, key: Array, shows_progress: bool) -> None:
        keys, steps = host_split(key, self.chains + 2), self.warmup + self.draws
        self._order = host_generator(keys[-1]).permutation(np.unique(self.originals))
        if self.earlier:
            self._order = self.earlier.ends.order
        prepared: list[Any] = []

        def prepare() -> Iterator[bool]:
            prepared.extend(self._drivers())
            yield False

        def sample(number: int, advance: Callable[[int], None]) -> Iterator[bool]:
            driver, (first, later) = drivers[number % len(drivers)], host_split(keys[number], 2)
            state = self._first_state(driver, first, number, starts)
            yield True
            for done, segment in driver.segments(later, state, steps):
                if done + int(segment.steps) > self.warmup:
                    new = self._recorded(segment, done, places)
                    self._kept[number] = self._kept[number].extended(*new, self.chains)
                advance(int(segment.steps))
                yield True

        total, places = self.chains * steps, places_of(self.originals, self._order)
        with progress_bar(total, "Fitting", shows_progress, at_first="Compiling") as advance:
            self._side_by_side([prepare()])
            drivers, found = prepared
            starts = found and self._starts(drivers, keys[-2], found)
            self._side_by_side([sample(number, advance) for number in range(self.chains)])

    def so_far(self) -> Sampled | None:
        if self.earlier and min(own.length for own in self._kept) == self._drawn_before:
            return self.earlier
        warmup = self.earlier.ends.warmup if self.earlier else self.warmup
        return keeping.sampled(list(self._kept), self._order, self.originals, warmup)
