"""Drafts: kernels that are ready in half the time, and run at about half the speed.

A draft gives the same values up to rounding. It leaves out the tricks that only buy speed, and
uses XLA's older code generator.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax

from jaxbnp._xla.options import quick_to_compile

# Part of the key of JAX's caches, so a draft's traces never reach another kernel.
_drafting = jax.make_user_context(False)


def is_drafting() -> bool:
    return _drafting.value


@cache
def _compiled(kernel: Callable[..., Any], is_kept: bool) -> Callable[..., Any]:
    def draft(static: tuple[Any, ...], *arguments: Any) -> Any:
        with _drafting(True):
            return kernel(*arguments, *static)

    return jax.jit(draft, static_argnums=0, compiler_options={} if is_kept else quick_to_compile())


def run_draft(kernel: Callable[..., Any], arguments: tuple[Any, ...], static: Any) -> Any:
    """`kernel(*arguments, *static)`, outside `jit`."""
    # JAX's persistent cache would not save what the older generator makes: it is too quick.
    is_kept = bool(jax.config.values["jax_compilation_cache_dir"])
    return _compiled(kernel, is_kept)(static, *arguments)


def flat_trace(is_on: bool = True) -> AbstractContextManager[Any]:
    """In a draft, spare each `jnp` call its own nested `jit`, which gains 1.7 on tracing.

    JAX then runs loops in Python, so a loop must be built with this turned off again.
    """
    return jax.disable_jit(is_on) if is_drafting() else nullcontext()
