"""Noticing that a user's function has changed through a global, a closure or an attribute.

JAX keeps compiled code by the identity of a function, and would go on using the old values.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbnp._support.checks import is_traced
from jaxbnp._xla.settings import with_settings
from jaxbnp._xla.unpromised import at_once, current_settings, parts_of_a_trace

_NO_MESH = jax.sharding.AbstractMesh((), ())


def _as_bytes(part: Any) -> bytes:
    """Empty for the objects that may differ in each trace."""
    if isinstance(part, int | float | str | np.number | np.dtype | Enum):
        return f"{part},".encode()
    if not hasattr(part, "__array__") or is_traced(part):
        return b""
    if not getattr(part, "is_fully_addressable", True):
        return b""
    with at_once():
        is_key = jnp.issubdtype(part.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(part) if is_key else part).tobytes()


def fingerprint(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Of what the function now computes, whatever the values of these arguments."""
    try:
        with jax.disable_jit(False), jax.sharding.use_abstract_mesh(_NO_MESH):
            # Through a new function, or JAX would return its old trace.
            traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except Exception:  # The call that needs the function reports this, with its own context.
        return b""
    return hashlib.blake2b(b"".join(map(_as_bytes, parts_of_a_trace(traced)))).digest()


class Stamp:
    """A function's fingerprint at one time, for a cache key that may be traced much later."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._settings = function, current_settings()
        del self._settings["default_device"]  # It shows in no trace, and cannot be pickled.
        self._types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), arguments
        )
        self._code = fingerprint(function, *self._types)

    def __hash__(self) -> int:
        return hash(self._code)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stamp) and self._code == other._code

    def require_current(self, message: str) -> None:
        """Call it before tracing the function."""
        with with_settings(self._settings):  # They show in a trace, and may since have changed.
            now = fingerprint(self._function, *self._types)
        if now not in (self._code, b""):
            raise ValueError(message)


@dataclass(frozen=True)
class Versioned:
    """A function that JAX's caches tell from itself with another fingerprint."""

    function: Callable[..., Any]
    stamp: Stamp
    if_outdated: str = "the function reads a value that changed while it was in use"

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Versioned":
        return cls(function, Stamp(function, *arguments))

    def __call__(self, *arguments: Any) -> Any:
        self.stamp.require_current(self.if_outdated)
        return self.function(*arguments)
