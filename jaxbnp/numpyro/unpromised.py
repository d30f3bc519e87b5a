"""Every name that NumPyro does not promise to keep: its handlers' stack, fields and messages."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger

__all__ = ["Messenger", "Surroundings", "outside"]

Message = dict[str, Any]


def _message(name: str, kind: str, law: Any = None) -> Message:
    site = {"type": kind, "name": name, "fn": law, "value": None, "is_observed": False}
    call = {"args": (), "kwargs": {"rng_key": None, "sample_shape": ()}, "intermediates": []}
    return site | call | {"infer": {}, "cond_indep_stack": [], "scale": None}


def sample(name: str, law: Any, settle: Callable[[Message], None]) -> Any:
    """As `numpyro.sample`, but `settle` gives the value, once every handler has had its say."""
    message, passed = _message(name, "sample", law), []
    for handler in reversed(_PYRO_STACK):
        passed.append(handler)
        handler.process_message(message)
        if message.get("stop"):
            break
    if message["type"] == "sample":
        settle(message)
    for handler in reversed(passed):
        handler.postprocess_message(message)
    return message["value"]


def is_intervened(message: Message) -> bool:
    return "_intervener_id" in message and bool(message.get("stop"))


def unwrapped(law: Any) -> tuple[Any, list[Any]]:
    """A site's distribution as the model gave it, and the masks that handlers have put on it."""
    masks = []
    while isinstance(law, dist.MaskedDistribution | dist.ExpandedDistribution):
        masks += [law._mask] if isinstance(law, dist.MaskedDistribution) else []
        law = law.base_dist
    return law, masks


def starting_values(kernel: Any) -> dict[str, Any]:
    """Those that `init_to_value` holds."""
    return getattr(kernel._init_strategy, "keywords", {}).get("values", {})


def _samples_of_predictive(handler: Any) -> dict[str, Any] | None:
    """`Predictive` substitutes its samples in the model, which it has masked whole."""
    masked = handler.fn if isinstance(handler, handlers.substitute) else None
    if not (isinstance(masked, handlers.mask) and masked.mask is False):
        return None
    if not inspect.isfunction(handler.substitute_fn):
        return handler.data
    return inspect.getclosurevars(handler.substitute_fn).nonlocals.get("samples")


class Surroundings:
    """The handlers that a site of this name and kind would reach, innermost first.

    They end at a `block` that hides it, or after one of the class `last`.
    """

    def __init__(self, name: str, kind: str = "deterministic", last: type | tuple[()] = ()) -> None:
        self._named: list[tuple[Any, str]] = []
        message = _message(name, kind, dist.Normal(validate_args=False))
        for handler in reversed(_PYRO_STACK):
            if isinstance(handler, handlers.block) and handler.hide_fn(message):
                break
            if isinstance(handler, handlers.scope):
                handler.process_message(message)
            self._named.append((handler, message["name"]))
            if isinstance(handler, last):
                break
        self.name = message["name"]
        """With the prefixes of any `scope`."""

    def of_kind(self, kind: type) -> list[Any]:
        return [handler for handler, _ in self._named if isinstance(handler, kind)]

    def plate_shapes(self) -> list[tuple[int, ...]]:
        """The batch shape that each plate gives a site."""
        return [(p.subsample_size, *(1,) * (-p.dim - 1)) for p in self.of_kind(numpyro.plate)]

    def samples(self) -> dict[str, Any] | None:
        """Those of `Predictive`, if it is running the model."""
        found = (_samples_of_predictive(handler) for handler, _ in self._named)
        return next((own for own in found if own is not None), None)

    def value(self) -> Array | None:
        """What a handler holds under this name, though a record would not be given it."""
        found = None
        for handler, name in self._named:
            value = None
            if (samples := _samples_of_predictive(handler)) is not None:
                value = samples.get(name)
            elif isinstance(handler, handlers.substitute):
                handler.process_message(message := _message(name, "deterministic"))
                value = message["value"]
            elif isinstance(handler, handlers.condition):
                value = (handler.data or {}).get(name)
            elif isinstance(handler, handlers.replay):
                value = handler.trace.get(name, {}).get("value")
            found = found if value is None else jnp.asarray(value)
        return found

    def is_named_by(self, *kinds: type) -> bool:
        """Whether a handler of one of these classes has it among its data."""
        return any(
            isinstance(handler, kinds) and name in (getattr(handler, "data", None) or {})
            for handler, name in self._named
        )


@contextmanager
def outside(handler: Any) -> Iterator[None]:
    """For sites that belong to all the items, though the call stands inside their plate."""
    place = _PYRO_STACK.index(handler)
    del _PYRO_STACK[place]
    try:
        yield
    finally:
        _PYRO_STACK.insert(place, handler)
