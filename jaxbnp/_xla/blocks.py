"""Work in blocks, sized to fit a CPU's cache and allocator, or to keep another device busy."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import is_traced
from jaxbnp._support.memory import device_memory
from jaxbnp._xla import loops
from jaxbnp._xla.kernels import mesh_of, unsplit
from jaxbnp._xla.unpromised import largest_array_bytes, with_vmap_rule

_CPU_ATOMS, _CACHED_BYTES = 2**20, 2**19
_WORTH_TURNS, _WORTH_ITS_OWN_TURN, _ATOMS_IN_A_TURN = 2**9, 2**13, 2**17
# An array of a device's block. A sampler holds a few at once, and should leave most memory free.
_DEVICE_BYTES, _SHARE_OF_MEMORY = 2**28, 1 / 64
_TIMES_THE_INPUT = 8


def on_cpu() -> bool:
    """For choices of size, which tracing must fix. Others can use `lax.platform_dependent`."""
    return jax.default_backend() == "cpu"


def _power_of_two_within(n: int) -> int:
    return 1 << max(n, 1).bit_length() - 1


def atoms_in_a_block(dtype: Any) -> int:
    if on_cpu():
        return _CPU_ATOMS
    room = int(min(_DEVICE_BYTES, device_memory() * _SHARE_OF_MEMORY))
    return _power_of_two_within(room // np.dtype(dtype).itemsize)


def paths_in_a_block(atoms: int, dtype: Any, is_heavy: bool) -> int:
    """Heavy paths need several times the scratch space, which glibc maps afresh past 32 MB."""
    room = atoms_in_a_block(dtype) // (4 if is_heavy and on_cpu() else 1)
    # With an eighth to spare, so that a posterior's few more atoms do not halve the block.
    return _power_of_two_within((room + room // 8) // max(atoms, 1))


def paths_in_a_light_block(atoms: int, dtype: Any) -> int:
    """For work that has no fixed cost to spread, and holds only two arrays at once.

    A CPU keeps those in its cache. Another device takes twice as many paths for each launch.
    """
    if not on_cpu():
        return 2 * paths_in_a_block(atoms, dtype, False)
    cached = min(_CACHED_BYTES // np.dtype(dtype).itemsize, _CPU_ATOMS)
    return _power_of_two_within((cached + cached // 8) // atoms)


def items_in_a_block(slots: int) -> int:
    """For a table with a row for each slot."""
    return max((2**17 if on_cpu() else atoms_in_a_block(np.float32)) // slots, 16)


def even_size(total: int, limit: int) -> int:
    """That of the fewest equal blocks, of at most `limit`, that cover the total."""
    return -(-total // -(-total // limit))


def _in_steps(
    step: Callable[[Any, Array, Array], Any], whole: Any, total: int, size: int, count: Any
) -> Any:
    """The last step overlaps the one before, so that nothing need be cut, which would copy it."""

    def numbered(index: Any, whole: Any) -> Any:
        index = jnp.int32(index)
        return step(whole, index, jnp.minimum(index * size, total - size))

    # Bounds that are plain numbers make it a scan, which reverse mode can follow.
    return lax.fori_loop(0, count, numbered, loops.start(whole, partial(numbered, 0)))


def _blank(total: int, block: Callable[..., Any], *arguments: Any) -> Any:
    shapes = jax.eval_shape(block, *arguments)
    return jax.tree.map(lambda x: jnp.zeros((total, *x.shape[1:]), x.dtype), shapes)


def _written(whole: Any, rows: Any, start: Array) -> Any:
    write = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda x, own: write(x, own, start), whole, rows)


def fill_blocks(
    block: Callable[[Array, Array], Any], total: int, size: int, wanted: Array | None = None
) -> Any:
    """Arrays of `total` rows, of which `block(index, start)` gives `size` from `start` on.

    Blocks that lie past the first `wanted` rows are left at 0.
    """
    count, zero = -(-(total if wanted is None else wanted) // size), jnp.int32(0)
    if size == total:
        return block(zero, zero)
    if total >= 2**31:  # Past any int32 start.
        stacked = lax.map(lambda i: block(i, 0 * i), jnp.arange(count, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], stacked)
    rows_at = jax.jit(block, inline=True)  # So that it is traced once.

    def write(whole: Any, index: Array, start: Array) -> Any:
        return _written(whole, rows_at(index, start), start)

    return _in_steps(write, _blank(total, rows_at, zero, zero), total, size, count)


def fill_stretches(
    prepare: Callable[[Array], Any], block: Callable[..., Any], total: int, length: int, size: int
) -> Any:
    """The same, where the blocks of each stretch of `length` rows share `prepare(its start)`.

    `block` gets that, and its own start within the stretch and within the whole.
    """
    prepare, block, zero = jax.jit(prepare, inline=True), jax.jit(block, inline=True), jnp.int32(0)
    if size == total:
        return block(prepare(zero), zero, zero)

    def stretch(whole: Any, _: Array, first: Array) -> Any:
        shared = prepare(first)

        def write(whole: Any, _: Array, within: Array) -> Any:
            return _written(whole, block(shared, within, first + within), first + within)

        return _in_steps(write, whole, length, size, -(-length // size))

    blank = _blank(total, lambda: block(prepare(zero), zero, zero))
    if length == total:
        return stretch(blank, zero, zero)
    return _in_steps(stretch, blank, total, length, -(-total // length))


def _by_members(atoms: int, function: Callable[..., Any], *arrays: Array) -> Any:
    if not mesh_of(*arrays).empty:  # The members may be spread over devices.
        return jax.vmap(function)(*arrays)
    total = len(arrays[0])
    if atoms >= _WORTH_ITS_OWN_TURN or not total:
        return lax.map(lambda own: mapped_in_turns(partial(function, *own), atoms), arrays)
    size = even_size(total, _ATOMS_IN_A_TURN // atoms)

    def block(_: Array, start: Array) -> Any:
        own = (lax.dynamic_slice_in_dim(x, start, size) for x in arrays)
        return mapped_in_turns(partial(jax.vmap(function), *own), atoms * size)

    return fill_blocks(block, total, size)


def mapped_in_turns(work: Callable[[], Any], atoms: int) -> Any:
    """`work()`, which a caller's `vmap` runs for a few members at a time on a CPU.

    All at once, they would outgrow the cache, take both sides of every branch, and wait for the
    slowest in every loop.
    """
    if atoms < _WORTH_TURNS or not on_cpu() or not mesh_of().empty:
        return work()
    return with_vmap_rule(work, partial(_by_members, atoms))


def vmap_in_blocks(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.vmap` of a user's function, in blocks if it makes arrays far larger than its input."""
    leaves = jax.tree.leaves(trees)

    def as_under_vmap(own: Any) -> Any:
        with nullcontext() if is_traced(leaves) else jax.ensure_compile_time_eval():
            return function(*own)

    total, needed = len(leaves[0]), largest_array_bytes(jax.vmap(as_under_vmap), trees)
    room = max(_DEVICE_BYTES, _TIMES_THE_INPUT * sum(x.size * x.dtype.itemsize for x in leaves))
    if needed <= room or total < 2:
        return jax.vmap(function)(*trees)
    size = even_size(total, max(total * _DEVICE_BYTES // needed, 1))
    trees = unsplit(trees)

    def block(_: Array, start: Array) -> Any:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), trees)
        return jax.vmap(as_under_vmap)(own)

    return fill_blocks(block, total, size)


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """Apply an elementwise function that needs much scratch space; on a CPU, `size` at a time."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    total = math.prod(shape)
    if not on_cpu():
        size *= atoms_in_a_block(arrays[0].dtype) >> 15
    if total <= size:
        return function(*arrays)
    size = even_size(total, size)
    count = -(-total // size)

    def split(x: Array) -> Array:
        flat = jnp.broadcast_to(x, shape).ravel()
        return jnp.pad(flat, (0, count * size - total), "edge").reshape(count, size)

    def apply(chunks: list[Array | None]) -> Array:
        return function(*(x if c is None else c for x, c in zip(arrays, chunks, strict=True)))

    flat = lax.map(apply, [split(x) if x.ndim else None for x in arrays]).ravel()
    return flat[:total].reshape(shape)
