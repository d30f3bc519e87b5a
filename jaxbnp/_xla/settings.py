"""JAX's settings, which belong to a thread: carrying them to another, or setting them aside."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import is_committed
from jaxbnp._xla.unpromised import at_once, current_settings


@contextmanager
def with_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Apply what `current_settings` found in another thread, or at another time."""
    with ExitStack() as stack:
        for name, value in current_settings().items():
            if settings.get(name, value) != value:
                stack.enter_context(getattr(jax, name)(settings[name]))
        yield


@contextmanager
def on_the_host(is_double: bool | None = None) -> Iterator[None]:
    """For work that takes and gives NumPy's arrays, which no trace, mesh or guard should see."""
    precision = nullcontext() if is_double is None else jax.enable_x64(is_double)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with (
        at_once(),
        jax.set_mesh(None) if has_mesh else nullcontext(),
        jax.transfer_guard("allow"),
        precision,
    ):
        yield


@contextmanager
def in_float64() -> Iterator[None]:
    """The same in float64 and by NumPy's rules of promotion, for work that runs no user's code."""
    with (
        on_the_host(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def chosen_devices(key: Array) -> list[Any]:
    """Those that the key is committed to, or else the mesh's, the default one, or all."""
    if is_committed(key):
        return sorted(key.sharding.device_set, key=lambda device: device.id)
    with at_once():
        mesh, default = jax.sharding.get_mesh(), current_settings()["default_device"]
    if not mesh.empty:
        return list(mesh.devices.flat)
    return [default] if isinstance(default, jax.Device) else jax.devices(default)


def uncommitted(key: Array) -> Array:
    """A typed copy that can go to any device. `jax_debug_key_reuse` sees the given one spent."""
    with on_the_host():
        if current_settings()["debug_key_reuse"]:
            jax.random.split(key)
        words: Any = np.asarray(jax.random.key_data(key))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def beside(given: Any, made: Any) -> Any:
    """What the host made of a user's arrays, on their device if they were committed to one."""
    for leaf in filter(is_committed, jax.tree.leaves(given, lambda x: isinstance(x, list))):
        if leaf.sharding.num_devices == 1:
            with jax.ensure_compile_time_eval():
                return jax.device_put(made, leaf.sharding)
    return made
