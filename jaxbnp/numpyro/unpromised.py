"""Every name that NumPyro does not promise to keep: its stack of handlers, and their fields."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger

__all__ = ["Messenger", "Surroundings", "outside"]


def _message(name: str) -> dict[str, Any]:
    # As observed, so that a strategy for initial values passes it by.
    site: dict[str, Any] = {"type": "sample", "name": name, "value": None, "is_observed": True}
    return site | {"fn": dist.Unit(0.0), "infer": {}, "cond_indep_stack": [], "scale": None}


class Surroundings:
    """The handlers that a site of this name stands in, innermost first.

    They end at a `block` that hides sites in general, this one too, or after one of kind `last`.
    """

    def __init__(self, name: str, last: type | tuple[()] = ()) -> None:
        self._named: list[tuple[Any, str]] = []
        for handler in reversed(_PYRO_STACK):
            is_block = isinstance(handler, handlers.block)
            if is_block and all(handler.hide_fn(_message(own)) for own in ("", name)):
                break
            if isinstance(handler, handlers.scope) and "deterministic" not in handler.hide_types:
                name = f"{handler.prefix}{handler.divider}{name}"
            self._named.append((handler, name))
            if isinstance(handler, last):
                break
        self.name = name
        """With the prefixes of any `scope`."""

    def of_kind(self, kind: type) -> list[Any]:
        return [handler for handler, _ in self._named if isinstance(handler, kind)]

    def plate_shapes(self) -> list[tuple[int, ...]]:
        """The batch shape that each plate gives a site."""
        return [(p.subsample_size, *(1,) * (-p.dim - 1)) for p in self.of_kind(numpyro.plate)]

    def scales(self) -> list[Any]:
        return [handler.scale for handler in self.of_kind(handlers.scale)]

    def masks(self) -> list[Any]:
        return [handler.mask for handler in self.of_kind(handlers.mask)]

    def value(self) -> Array | None:
        """What `substitute`, `condition` or `replay` holds for it, as in `Predictive`."""
        found = None
        for handler, name in self._named:
            message = _message(name)
            if isinstance(handler, handlers.substitute | handlers.condition):
                handler.process_message(message)
            elif isinstance(handler, handlers.replay):
                message = handler.trace.get(name, message)
            found = found if message["value"] is None else jnp.asarray(message["value"])
        return found

    def intervention(self) -> Array | None:
        """What `do` puts in its place."""
        for handler, name in self._named:
            if isinstance(handler, handlers.do) and name in (handler.data or {}):
                return jnp.asarray(handler.data[name])
        return None


@contextmanager
def outside(handler: Any) -> Iterator[None]:
    """For sites that belong to all the items, though the call stands inside their plate."""
    place = _PYRO_STACK.index(handler)
    del _PYRO_STACK[place]
    try:
        yield
    finally:
        _PYRO_STACK.insert(place, handler)
