"""Outside `jit`, running a call at sizes that are rounded up, so that it reuses a compiled kernel.

The inputs are padded and the result is cut on the host, which compiles nothing. A kernel gives the
same values at either size, so this changes only the time.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxbnp._support.checks import Shape, is_traced
from jaxbnp._support.padding import bucket
from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.options import is_jit_disabled

# In the time that it takes to compile a sampler, it could draw about this many atoms.
_COMPILING = 2**26
_CUTTING = 2**17
_MOST_NUMBERS = 2**26
# Past this, copying an input costs an elementwise kernel too large a share of its time.
MOST_COPIED = 2**17
_MOST_CALLS = 4096
_ALIGNMENT = 64
_wasted: Counter[Hashable] = Counter()


def runs_at_once(*inputs: Any) -> bool:
    """Whether a call on these inputs would give plain arrays, on one device."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        if here != get_opaque_trace_state() or is_traced(inputs):
            return False
    spread = (x.sharding.num_devices > 1 for x in jax.tree.leaves(inputs) if isinstance(x, Array))
    return jax.sharding.get_abstract_mesh().empty and not any(spread)


def _total_waste(call: Hashable, waste: float) -> int:
    if len(_wasted) > _MOST_CALLS:
        _wasted.clear()
    _wasted[call] += int(waste)
    return _wasted[call]


def can_pad(inputs: Any, numbers: int) -> bool:
    """`numbers` is the size of the largest padded array."""
    # Padding may be infinite.
    return 0 < numbers <= _MOST_NUMBERS and not jax.debug_infs.value and runs_at_once(inputs)


def has_outgrown_padding(call: Hashable) -> bool:
    return _wasted[call] > _COMPILING


def is_worth_padding(call: Hashable, waste: float, is_steady: bool = True) -> bool:
    """Until this call has wasted, in atoms drawn, as much as a kernel of its own would cost.

    A call that is not steady keeps its padding, since it would draw other values without it.
    """
    if on_cpu() and is_steady:
        _total_waste(call, waste + _CUTTING)
    return not has_outgrown_padding(call)


def is_worth_drafting(kernel: Hashable, work: float) -> bool:
    """Until the calls that share this kernel have lost more to its draft than the draft saved."""
    is_compiled = on_cpu() and not is_jit_disabled()
    # With room for a size that is repeated to get its own kernel first.
    return is_compiled and _total_waste(kernel, work) <= 2 * _COMPILING


@dataclass(frozen=True)
class Padding:
    is_on: bool
    least: int = 0

    @classmethod
    def choose(
        cls, call: Hashable, inputs: Any, waste: float, numbers: int, is_steady: bool = True
    ) -> "Padding":
        return cls(can_pad(inputs, numbers) and is_worth_padding(call, waste, is_steady))

    def size(self, n: int) -> int:
        return max(bucket(n), self.least) if self.is_on and n else n

    def pad(self, tree: Any, size: int, axis: int = 0, fill: float | None = None) -> Any:
        """Lengthen each leaf to `size`, with its last entries unless `fill` is given."""

        def lengthened(leaf: Any) -> Any:
            if not self.is_on or leaf.shape[axis] == size:
                return leaf
            widths = [
                (0, size - n if i == axis % leaf.ndim else 0) for i, n in enumerate(leaf.shape)
            ]
            how: dict[str, Any] = {"mode": "edge"} if fill is None else {"constant_values": fill}
            if isinstance(leaf, Array) and leaf.size > MOST_COPIED and not on_cpu():
                return jnp.pad(leaf, widths, **how)  # To spare it two trips through the host.
            return _as_input(leaf, np.pad(_on_host(leaf), widths, **how))

        return jax.tree.map(lengthened, tree)

    def cut(self, tree: Any, index: Any, shape: tuple[int, ...] | None = None) -> Any:
        """Index each leaf, and then reshape it."""

        def part(leaf: Array) -> Array:
            found = (_on_host(leaf) if self.is_on and on_cpu() else leaf)[index]
            found = found if shape is None else found.reshape(shape)
            if isinstance(found, Array):
                return found
            # A view would keep all of the padding alive.
            return _placed_like(leaf, found.copy() if 2 * found.size < leaf.size else found)

        return jax.tree.map(part, tree)


def joined(blocks: Iterable[tuple[slice, Any]], keep: Any, shape: Shape, each: Shape | None) -> Any:
    """Paths of this shape, from the first rows of each block and the columns in `keep`.

    A block comes with the rows that it fills. `each` reshapes the columns.
    """
    wholes: list[np.ndarray] = []
    for rows, block in blocks:
        leaves, structure = jax.tree.flatten(block)
        parts = [_on_host(x)[(slice(rows.stop - rows.start), keep)[: x.ndim]] for x in leaves]
        wholes = wholes or [_aligned((math.prod(shape), *x.shape[1:]), x.dtype) for x in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[rows] = part
    shaped = (x.reshape(shape + (x.shape[1:] if each is None else each)) for x in wholes)
    return jax.tree.unflatten(structure, map(_placed_like, leaves, shaped))


def _aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """An empty array that a CPU device can take over with no copy."""
    length = math.prod(shape) * dtype.itemsize
    room = np.empty(length + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def as_if_padded(n: int, rows: int) -> int:
    """How many draws to ask of a base for each row, since its values depend on that number."""
    return bucket(n) if rows * n <= _MOST_NUMBERS else n


def _on_host(x: Any) -> np.ndarray:
    return jax.device_get(x) if isinstance(x, Array) else x


def _as_input(like: Any, values: np.ndarray) -> Any:
    """A kernel takes NumPy's arrays sooner than `device_put` does."""
    return _placed_like(like, values) if isinstance(like, Array) else values


def _placed_like(like: Any, values: np.ndarray) -> Array:
    is_committed = isinstance(like, Array) and like.committed
    return jax.device_put(values, like.sharding if is_committed else None, may_alias=True)


def copy_to_device(tree: Any) -> Any:
    """With nothing compiled, and no memory shared with NumPy arrays that their owner may change."""
    return jax.device_put(
        jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)
    )


def reshaped(x: Any, shape: Shape) -> Any:
    """For a concrete array, with nothing compiled."""
    return x if x.shape == shape else _as_input(x, _on_host(x).reshape(shape))


def flattened(x: Any) -> Any:
    return reshaped(x, (x.size,))


def elementwise(kernel: Callable[..., Array], *arrays: Any) -> Array:
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    size, padded = math.prod(shape), bucket(math.prod(shape))
    # Flattening a parameter that rows share would lose what the kernel gains from that.
    is_flat = 1 < size <= MOST_COPIED and all(x.shape in ((), shape) for x in arrays)
    padding = Padding.choose((kernel, shape), arrays, padded - size, padded * is_flat)
    if not padding.is_on:
        return kernel(*arrays)
    flat = (padding.pad(flattened(x), padded) if x.shape else x for x in arrays)
    return padding.cut(kernel(*flat), slice(size), shape)
