"""A stack of the elements that still wait for a value, kept by plain loops on a CPU.

Scatters and running sums would do the same, but compile to a dozen kernels, and run no faster.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxbnp._xla import loops
from jaxbnp._xla.fusion import as_one_kernel
from jaxbnp._xla.loops import at, with_entry

_PER_TURN = 4


class Stack(NamedTuple):
    height: Array
    waiting: Array
    """Up to `height`, the indices of the elements."""
    values: Array
    """+inf for those that wait."""


def _kernel(function: Callable[..., Stack]) -> Callable[..., Stack]:
    return sequential_vmap(as_one_kernel(function))


@_kernel
def stack_of(values: Array) -> Stack:
    def push(stack: Any, turn: Array) -> Any:
        height, waiting = stack
        for i in (turn * _PER_TURN + step for step in range(_PER_TURN)):
            waits = (at(values, i) == jnp.inf) & (i < len(values))
            height, waiting = height + waits.astype(jnp.int32), with_entry(waiting, height, i)
        return height, waiting

    blank = jnp.int32(0), jnp.zeros(len(values) + 1, jnp.int32)
    return Stack(*loops.repeat(-(-len(values) // _PER_TURN), push, blank), values)


@_kernel
def serve(stack: Stack, served: Array, index: Array, candidates: Array) -> Stack:
    """Give the first `served` elements their candidates, and push those that get +inf."""

    def write(stack: Stack, lane: Array) -> Stack:
        i, candidate = at(index, lane), at(candidates, lane)
        height = stack.height + (candidate == jnp.inf).astype(jnp.int32)
        waiting = with_entry(stack.waiting, stack.height, i)
        return Stack(height, waiting, with_entry(stack.values, i, candidate))

    return loops.repeat(served, write, stack)
