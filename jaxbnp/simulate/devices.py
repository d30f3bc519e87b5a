"""Running blocks on every core of a CPU, or on several devices of one host or many."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbnp._support.memory import host_memory
from jaxbnp._support.threads import cores, in_order
from jaxbnp._xla.settings import on_the_host, with_settings
from jaxbnp._xla.unpromised import (
    current_settings,
    gathered_from_hosts,
    repeatable_sums,
    unshared_loops,
    wide_vectors,
)
from jaxbnp.simulate.moments import Block, Moments, measure

# The blocks that are drawn at once take at most this much of the memory, unless one alone does.
_SHARE_OF_MEMORY = 1 / 4


class BlockRunner:
    """A block's key comes from its number alone, so no result depends on where it ran."""

    def __init__(
        self,
        draw: Callable[[Any, Array], tuple[Array, Array | None]],
        law: Any,
        key: Array,
        devices: list[Any],
        paths: int,
        block_size: int,
        keep_values: bool,
    ) -> None:
        self._draw, self._implementation = draw, jax.random.key_impl(key)
        # Host arrays, which every process may hand to a computation that spans hosts.
        self._inputs = jax.device_get((law, jax.random.key_data(key)))
        self._mesh, self._settings = Mesh(np.array(devices), ("devices",)), current_settings()
        self._paths, self._block_size, self._keep_values = paths, block_size, keep_values
        is_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
        self._cores = cores() if is_one_cpu else 1

    def blocks(self, numbers: range) -> Generator[Block, None, None]:
        """These blocks in order. A few more may be under way when the caller stops."""
        width = self._mesh.size
        rounds = (numbers[first : first + width] for first in range(0, len(numbers), width))
        for blocks in in_order(self._round, rounds, self._threads() if numbers else 1):
            yield from blocks

    def _threads(self) -> int:
        if self._cores == 1:
            return 1
        sizes = self._program.memory_analysis()
        # A thread may hold a finished block while it draws the next.
        needed = sizes.temp_size_in_bytes + 2 * sizes.output_size_in_bytes
        return int(np.clip(host_memory() * _SHARE_OF_MEMORY / max(needed, 1), 1, self._cores))

    def _on_device(self, law: Any, words: Array, numbers: Array, counts: Array) -> Any:
        own, key = (
            lax.axis_index("devices"),
            jax.random.wrap_key_data(words, impl=self._implementation),
        )
        values, records = self._draw(law, jax.random.fold_in(key, numbers[own]))
        moments = measure(values.astype(jax.dtypes.canonicalize_dtype(float)), counts[own])
        return lax.all_gather((moments, values if self._keep_values else None, records), "devices")

    @cached_property
    def _program(self) -> Any:
        everywhere, blank = PartitionSpec(), np.zeros(self._mesh.size, np.uint32)
        on_all = jax.shard_map(
            self._on_device,
            mesh=self._mesh,
            in_specs=everywhere,
            out_specs=everywhere,
            check_vma=False,
        )
        has_a_block_each = self._cores > 1 and self._paths >= self._cores * self._block_size
        with on_the_host():
            options = wide_vectors() | repeatable_sums()
            options |= unshared_loops() if has_a_block_each else {}
            with jax.set_mesh(self._mesh):
                return jax.jit(on_all).lower(*self._inputs, blank, blank).compile(options)

    def _round(self, numbers: Sequence[int]) -> list[Block]:
        """At most one block for each device."""
        counts = [min(self._block_size, self._paths - n * self._block_size) for n in numbers]
        padded = (np.resize(x, self._mesh.size).astype(np.uint32) for x in (numbers, counts))
        with with_settings(self._settings), on_the_host():
            gathered = self._program(*self._inputs, *padded)
            moments, *kept = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), gathered)
        return [
            Block(
                Moments.from_device(count, [field[i] for field in moments]),
                *(None if rows is None else rows[i, :count] for rows in kept),
            )
            for i, count in enumerate(counts)
        ]


@contextmanager
def on_all_hosts_or_none() -> Iterator[None]:
    """Wait for every host to finish a step. If one fails, the others stop rather than hang."""
    failed = True
    try:
        yield
        failed = False
    finally:
        if gathered_from_hosts(failed).any() and not failed:
            raise RuntimeError("the first host could not open the run; see its error")


def agree_across_hosts(saved_blocks: int) -> None:
    """Wait until every host has read the run's directory, and check that they saw the same."""
    if np.any(gathered_from_hosts(saved_blocks) != saved_blocks):
        raise AssertionError("all hosts must see the same directory, on a shared file system")
