"""Drafts: kernels that are ready in half the time, and run at about half the speed.

A draft gives the same values up to rounding. It spares small arrays the tricks that only buy
speed, and uses XLA's older code generator.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any

import jax

from jaxbnp._xla.options import for_a_draft, has_persistent_cache

# Part of the key of JAX's caches, so a draft's traces never reach another kernel.
_drafting = jax.make_user_context(False)
_WORTH_A_TRICK = 2**17


def is_small_in_a_draft(x: jax.Array) -> bool:
    """Whether a trick on this array would cost more to compile than it gains."""
    return _drafting.value and x.size < _WORTH_A_TRICK


@cache
def _compiled(kernel: Callable[..., Any], is_kept: bool) -> Callable[..., Any]:
    def draft(static: tuple[Any, ...], *arguments: Any) -> Any:
        with _drafting(True):
            return kernel(*arguments, *static)

    return jax.jit(draft, static_argnums=0, compiler_options={} if is_kept else for_a_draft())


def run_draft(kernel: Callable[..., Any], arguments: tuple[Any, ...], static: Any) -> Any:
    """`kernel(*arguments, *static)`, outside `jit`."""
    # JAX's persistent cache would not save what the older generator makes: it is too quick.
    return _compiled(kernel, has_persistent_cache())(static, *arguments)


def flat_trace(is_on: bool = True) -> AbstractContextManager[Any]:
    """In a draft, spare each `jnp` call its own nested `jit`, which gains 1.7 on tracing.

    JAX then runs loops in Python, so a loop must be built with this turned off again.
    """
    return jax.disable_jit(is_on) if _drafting.value else nullcontext()


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function with no loop. Even a flat trace reuses its first trace."""

    @jax.jit
    @wraps(function)
    def flat(*arguments: Any) -> Any:
        with flat_trace():
            return function(*arguments)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with flat_trace(False):
            return flat(*arguments)

    return call
