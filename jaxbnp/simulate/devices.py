"""Running blocks on several devices, of one host or many."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbnp._xla.settings import on_the_host
from jaxbnp._xla.unpromised import gathered_from_hosts
from jaxbnp.simulate.moments import Block, Moments, measure


def block_runner(
    draw: Callable[[Any, Array], Array], law: Any, key: Array, devices: list[Any], keep_values: bool
) -> Callable[[list[int], list[int]], list[Block]]:
    """A function from block numbers and their path counts, at most one a device, to blocks.

    A block's key comes from its number alone, so no result depends on where it ran.
    """
    implementation = jax.random.key_impl(key)
    # Host arrays, which every process may hand to a computation that spans hosts.
    inputs = jax.device_get((law, jax.random.key_data(key)))

    def on_device(law: Any, words: Array, numbers: Array, counts: Array) -> Any:
        own = lax.axis_index("devices")
        key = jax.random.fold_in(jax.random.wrap_key_data(words, impl=implementation), numbers[own])
        values = draw(law, key)
        moments = measure(values.astype(jax.dtypes.canonicalize_dtype(float)), counts[own])
        return lax.all_gather((moments, values if keep_values else None), "devices")

    mesh, everywhere = Mesh(np.array(devices), ("devices",)), PartitionSpec()
    on_all = jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    )

    def run(numbers: list[int], counts: list[int]) -> list[Block]:
        padded = (np.resize(column, mesh.size).astype(np.uint32) for column in (numbers, counts))
        with on_the_host(), jax.set_mesh(mesh):
            gathered = on_all(*inputs, *padded)
        moments, values = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), gathered)
        return [
            Block(
                Moments.from_device(count, [field[i] for field in moments]),
                values[i, :count] if keep_values else None,
            )
            for i, count in enumerate(counts)
        ]

    return run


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
