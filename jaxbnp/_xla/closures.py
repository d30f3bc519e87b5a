"""Noticing that a user's function has changed through a global, a closure or an attribute.

JAX keeps compiled code by the identity of a function, and would go on using the old values.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, subjaxprs

from jaxbnp._support.checks import is_traced


def _as_bytes(value: Any) -> bytes:
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return b""
    with jax.core.eval_context():
        is_key = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _contents(jaxpr: Jaxpr) -> Iterator[bytes]:
    for equation in jaxpr.eqns:
        settings = [x for x in equation.params.values() if isinstance(x, int | float | str)]
        yield f"{equation.primitive}{settings}".encode()
        yield from (_as_bytes(x.val) for x in equation.invars if isinstance(x, Literal))
    for inner in subjaxprs(jaxpr):
        yield from _contents(inner)


def _types(arguments: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), arguments)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Of what the function now computes, whatever the values of these arguments."""
    try:
        # Through a new function, or JAX would return its old trace.
        traced = jax.make_jaxpr(lambda *given: function(*given))(*_types(arguments))
    except Exception:  # The call that needs the function reports this, with its own context.
        return b""
    digest = hashlib.blake2b()
    for part in (*_contents(traced.jaxpr), *map(_as_bytes, traced.consts)):
        digest.update(part)
    return digest.digest()


@dataclass(frozen=True)
class Snapshot:
    """A fingerprint that can be taken again in the same way."""

    code: bytes
    retake: Callable[[], bytes] = field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> Self:
        types, is_double = _types(arguments), jax.config.read("jax_enable_x64")

        def take() -> bytes:
            with jax.enable_x64(is_double):
                return fingerprint(function, *types)

        return cls(take(), take)

    def is_outdated(self) -> bool:
        return self.retake() not in (self.code, b"")


@dataclass(frozen=True)
class Versioned:
    """A function that JAX's caches tell from itself with another fingerprint."""

    function: Callable[..., Any]
    code: bytes

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
