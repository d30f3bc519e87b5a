"""Noticing that a user's function has changed through a global, a closure or an attribute.

JAX keeps compiled code by the identity of a function, and would go on using the old values.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxbnp._support.checks import is_traced
from jaxbnp._support.warn import warn


def _as_bytes(value: Any) -> bytes:
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return b""
    with jax.core.eval_context():
        is_key = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _contents(part: Any) -> Iterator[bytes]:
    """Of a trace, or of an operation's setting. Other objects may differ in each trace."""
    if isinstance(part, ClosedJaxpr):
        yield from _operations(part.jaxpr)
        yield from map(_as_bytes, part.consts)
    elif isinstance(part, Jaxpr):
        yield from _operations(part)
    elif isinstance(part, tuple | list):
        for entry in part:
            yield from _contents(entry)
        yield b";"
    elif isinstance(part, int | float | str | np.number | np.dtype | Enum):
        yield f"{part},".encode()


def _operations(jaxpr: Jaxpr) -> Iterator[bytes]:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> Iterator[bytes]:
        for x in variables:
            is_literal = isinstance(x, Literal)
            yield _as_bytes(x.val) if is_literal else b"%d," % numbers.setdefault(x, len(numbers))

    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from _contents([equation.primitive.name, *equation.params.values()])
        yield from named([*equation.invars, *equation.outvars])
    yield from named(jaxpr.outvars)


def _types(arguments: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), arguments)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Of what the function now computes, whatever the values of these arguments."""
    try:
        # Through a new function, or JAX would return its old trace.
        traced = jax.make_jaxpr(lambda *given: function(*given))(*_types(arguments))
    except Exception:  # The call that needs the function reports this, with its own context.
        return b""
    return hashlib.blake2b(b"".join(_contents(traced))).digest()


def _at_precision(is_double: bool, function: Callable[..., Any], types: Any) -> bytes:
    with jax.enable_x64(is_double):
        return fingerprint(function, *types)


@dataclass(frozen=True, eq=False)
class Stamp:
    """A function's fingerprint at one time, for a cache key that may be traced much later."""

    name: Hashable
    code: bytes
    retake: Callable[[], bytes]

    @staticmethod
    def of(name: Hashable, function: Callable[..., Any], *arguments: Any) -> "Stamp":
        """The same object as before, if the name and the fingerprint are the same."""
        take = partial(
            _at_precision, jax.config.read("jax_enable_x64"), function, _types(arguments)
        )
        code = take()
        return _sound_stamps.setdefault((name, code), Stamp(name, code, take))

    def warn_if_outdated(self, message: str) -> None:
        """Call it before tracing the function. Such a trace must never serve a later stamp."""
        if self.retake() not in (self.code, b""):
            _sound_stamps.pop((self.name, self.code), None)
            warn(message)


_sound_stamps: WeakValueDictionary[Hashable, Stamp] = WeakValueDictionary()


@dataclass(frozen=True)
class Versioned:
    """A function that JAX's caches tell from itself with another fingerprint."""

    function: Callable[..., Any]
    stamp: Stamp
    if_outdated: str

    def __call__(self, *arguments: Any) -> Any:
        self.stamp.warn_if_outdated(self.if_outdated)
        return self.function(*arguments)
