"""Loops that start from a blank state, and still work inside a caller's `jax.shard_map`.

There a value's type says which devices it differs across, and a loop's state must start with
the type that a step gives it. Trial steps find that type, and are then dropped as dead code.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def _typed_like(blank: Array, stepped: Array) -> Array:
    return jnp.where(jnp.zeros_like(stepped, bool, shape=()), blank, blank)


def start(blank: State, step: Callable[[State], State]) -> State:
    """`blank`, with the type that `step` would give it."""
    if not is_mapped():
        return blank
    # Two steps, since one part of the state may take its type from another.
    return jax.tree.map(_typed_like, blank, step(step(blank)))


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], blank: State
) -> State:
    body = jax.jit(lambda state: step(state), inline=True)  # The loop reuses the trial's trace.
    return lax.while_loop(unfinished, body, start(blank, body))


def scan(
    step: Callable[[State, Any], tuple[State, Any]], blank: State, xs: Any
) -> tuple[State, Any]:
    def trial(state: State) -> State:
        return step(state, jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), xs))[0]

    return lax.scan(step, start(blank, trial), xs)


def repeat(count: int | Array, step: Callable[[State, Array], State], blank: State) -> State:
    first = start(blank, lambda state: step(state, jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), lambda i, state: step(state, i), first)


def repeat_in(xp: Any, count: int, step: Callable[[State, Any], State], blank: State) -> State:
    """For a formula that runs in NumPy or in JAX."""
    return repeat(count, step, blank) if xp is jnp else reduce(step, range(count), blank)


def is_mapped() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def cond(is_needed: Array, work: Callable[[], State], shortcut: Callable[[], State]) -> State:
    """Skip work that is safe to do anyway. In `shard_map`, JAX cannot `vmap` such a choice."""
    if not is_mapped():
        return lax.cond(is_needed, work, shortcut)
    return jax.tree.map(lambda x, y: jnp.where(is_needed, x, y), work(), shortcut())


def at(x: Array, index: Array) -> Array:
    """`x[index]`, where an index past either end reads that end."""
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def take(x: Array, index: Array) -> Array:
    """`x[index]`, for many indices that are known to be in range."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_entry(x: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)
