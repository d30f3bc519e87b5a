"""Reading the handlers that stand around a call. This is the one use of NumPyro's own stack."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK


def visible_handlers() -> list[Any]:
    """Innermost first, as far as a `block` that hides everything."""
    found = []
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.block) and handler.hide_fn({"type": "sample", "name": ""}):
            break
        found.append(handler)
    return found


@contextmanager
def outside(handler: Any) -> Iterator[None]:
    """For sites that belong to all the items, though the call stands inside their plate."""
    place = _PYRO_STACK.index(handler)
    del _PYRO_STACK[place]
    try:
        yield
    finally:
        _PYRO_STACK.insert(place, handler)


def sample_unscoped(name: str, distribution: Any) -> Array:
    with ExitStack() as lifted:
        for scope in [handler for handler in _PYRO_STACK if isinstance(handler, handlers.scope)]:
            lifted.enter_context(outside(scope))
        return numpyro.sample(name, distribution)


def given(name: str) -> Array | None:
    """What `substitute` or `condition` holds for this name, as in `Predictive`."""
    for handler in visible_handlers():
        if isinstance(handler, handlers.substitute | handlers.condition):
            # As observed, so that a strategy for initial values passes it by.
            message = {"type": "sample", "name": name, "value": None, "is_observed": True}
            handler.process_message(message)
            if message["value"] is not None:
                return jnp.asarray(message["value"])
    return None


def plate_shapes() -> list[tuple[int, ...]]:
    """The batch shape that each enclosing plate gives a site."""
    plates = (handler for handler in visible_handlers() if isinstance(handler, numpyro.plate))
    return [(plate.subsample_size, *(1,) * (-plate.dim - 1)) for plate in plates]
