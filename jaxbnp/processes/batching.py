"""From sample and batch shapes to the rows and scalars that the kernels work on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._support.padding import bucket
from jaxbnp._xla.blocks import atoms_in_a_block, even_blocks, fill_blocks, on_cpu
from jaxbnp._xla.fusion import materialize
from jaxbnp.base.members import member_numbers
from jaxbnp.methods import Method
from jaxbnp.processes.law import Law, look_up
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise


@register_dataclass
@dataclass(frozen=True)
class Extent:
    """The leading axes of a result, and how to divide them."""

    shape: Shape = field(metadata={"static": True})
    limit: int = field(metadata={"static": True})
    """The most paths to draw at once."""
    wanted: Any = None
    """If the first axis is padded, the number of paths that are not padding."""


def as_rows(law: Law, leading: Shape, method: Method | None) -> list[Array]:
    """Each parameter as a scalar if all paths share it, else as a column."""
    return [
        p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, leading).reshape(-1, 1)
        for p in law.masked_parameters(method)
    ]


def finish_rows(result: Any, rows: list[Array], leading: Shape) -> Any:
    """Restore the leading axes, and make a path NaN throughout if its parameters are."""
    valid = jnp.ravel(~jnp.isnan(sum(rows, jnp.zeros((), rows[0].dtype))))

    def finish(leaf: Array) -> Array:
        own = valid.reshape(-1, *(1,) * (leaf.ndim - 1))
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = leaf + jnp.where(own, 0.0, jnp.nan).astype(leaf.dtype)
        elif jnp.issubdtype(leaf.dtype, jnp.integer):
            leaf = jnp.where(own, leaf, -1)
        return leaf.reshape(leading + leaf.shape[1:])

    return jax.tree.map(finish, result)


def paths_in_a_block(law: Law, atoms: int, method: Method | None) -> int:
    """A power of two, for paths that hold this many atoms while they are drawn."""
    # These need several times the scratch space. Past 32 MB, glibc maps it afresh on each call.
    heavy = math.prod(law.batch_shape) > 1 or (
        method is not None and look_up(law.constructions, method).is_heavy
    )
    return max(
        atoms_in_a_block(law.dtype) // (4 if heavy and on_cpu() else 1) // bucket(max(atoms, 1)), 1
    )


def _streams_of_blocks(stream: Stream) -> Callable[[Array], Stream]:
    words = stream.child(jnp.uint32(0)).words
    return lambda index: Stream(words, stream.dtype).child(index)


@partial(jax.jit, static_argnums=2)
def block_key(key: Array, index: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The key with which a call for one block draws what `over_paths` does for this block.

    The given key comes back too, as a copy that `jax_debug_key_reuse` sees as unused.
    """
    unused = jax.random.clone(key)
    words = _streams_of_blocks(Stream.from_key(key, dtype))(index).words
    is_legacy = key.shape == words.shape
    return words if is_legacy else jax.random.wrap_key_data(words, impl="threefry2x32"), unused


def over_paths(
    law: Law,
    draw: Callable[..., Any],
    stream: Stream,
    extent: Extent,
    method: Method | None = None,
    by_member: bool = False,
    place: Callable[[Any, Stream, Shape], Any] = lambda drawn, *_: drawn,
) -> Any:
    """Run `draw(law, noise)`, which returns arrays with a row for each path, block by block.

    With `by_member`, it also gets each row's place in the flattened batch of bases, or one 0.
    `place(drawn, stream, leading axes)` then adds what comes from the base.
    """
    leading, limit, wanted = extent.shape, extent.limit, extent.wanted
    paths, rows = math.prod(leading), as_rows(law, leading, method)
    batch = law.base_measure.batch_shape

    if paths >= 2**31 and (batch or any(p.ndim for p in rows)):
        raise ValueError(f"a batch may have under 2**31 paths in one call, got {paths:,}")

    def run(rows: list[Array], stream: Stream, path: Array) -> Any:
        extra = []
        if by_member:
            numbers = member_numbers(law.batch_shape, batch).ravel()
            extra = [numbers[path % max(numbers.size, 1)] if batch else jnp.zeros(1, jnp.int32)]
        return draw(law.with_parameters(*rows), KeyNoise(stream, len(path)), *extra)

    def finish(drawn: Any, stream: Stream, rows: list[Array], count: int) -> Any:
        drawn = finish_rows(drawn, rows, (count,))
        return drawn if batch else place(drawn, stream, (count,))

    def restore(drawn: Any, each: Callable[[Array], Array] = lambda leaf: leaf) -> Any:
        drawn = jax.tree.map(lambda x: each(x[:paths].reshape(leading + x.shape[1:])), drawn)
        # A batch of bases is drawn from as a whole, since not all can be sliced cheaply.
        return place(drawn, stream, leading) if batch else drawn

    if paths == 0:
        zeros = [jnp.zeros((), law.dtype) for _ in rows]
        shapes = jax.eval_shape(lambda: run(zeros, stream, jnp.zeros(1, jnp.int32)))
        empty = jax.tree.map(lambda s: jnp.zeros(leading + s.shape[1:], s.dtype), shapes)
        return place(empty, stream, leading)
    if paths <= limit:
        path = jnp.arange(paths, dtype=jnp.int32)
        own = stream if wanted is None else stream.only(path[:, None] < wanted)
        return restore(finish(run(rows, own, path), stream, rows, paths))
    total = paths if wanted is None else wanted
    (count, size), stream_of = even_blocks(total, limit), _streams_of_blocks(stream)

    def block(index: Array, start: Array) -> Any:
        row = jnp.arange(size if wanted is None else limit, dtype=start.dtype)
        whole = stream_of(index)
        own = whole if wanted is None else whole.only(row[:, None] < size)
        columns = [p.at[start + row].get(mode="clip") if p.ndim else p for p in rows]
        return finish(run(columns, own, start + row), whole, columns, len(row))

    length = paths if wanted is None else bucket(paths)
    # A caller's `exp` can then work in place. With the reshape fused in, it needs a copy.
    return restore(fill_blocks(block, total, count, size, length), materialize)


def for_each(
    law: Law, function: Callable[..., Array], *vectors: Array, method: Any = None
) -> Array:
    """`function(scalar law, *vectors)` over the batch; NaN where parameters are invalid."""
    parameters = law.masked_parameters(method)
    leading = jnp.broadcast_shapes(*(p.shape for p in parameters), *(v.shape[:-1] for v in vectors))

    def scalar(parameters: list[Array], vectors: list[Array]) -> Array:
        value = function(law.with_parameters(*parameters), *vectors)
        return nan_unless(~jnp.isnan(sum(parameters)), value)

    arguments = (
        [jnp.broadcast_to(p, leading) for p in parameters],
        [jnp.broadcast_to(v, leading + v.shape[-1:]) for v in vectors],
    )
    mapped: Callable[..., Array] = scalar
    for _ in leading:
        mapped = jax.vmap(mapped)
    # Members that differ only in their base share the work.
    values = mapped(*arguments)
    whole = jnp.broadcast_shapes(leading, law.batch_shape)
    return jnp.broadcast_to(values, whole + values.shape[len(leading) :])
