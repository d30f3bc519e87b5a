"""Refusing work that cannot fit on the devices, but only once it is really to be run.

`jax.eval_shape` runs nothing, and only lowering knows how many devices share a result. So the
check is an operation of its own, through which one of the work's inputs passes.
"""

from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbnp._support.memory import BY_BLOCKS, device_memory, require_bytes

Input = TypeVar("Input")

# A path is never split. Drawing one needs about this many numbers for each of its atoms or items.
_SCRATCH_FOR_AN_ATOM = 10


def _check(devices: int, *, needed: int | None, what: str, remedy: str, shared: bool) -> None:
    if needed is None:
        raise ValueError(f"{what}; {remedy}")
    require_bytes(needed, device_memory(devices if shared else 1), what, remedy)


def _run(value: Any, *, devices: int, **request: Any) -> Any:
    _check(devices, **request)
    return value


def _lower(context: Any, value: Any, *, devices: int, **request: Any) -> list[Any]:
    _check(max(devices, getattr(context.module_context.axis_context, "num_devices", 1)), **request)
    return [value]


_room = Primitive("require_room")
_room.def_impl(_run)
_room.def_abstract_eval(lambda value, **_: value)
mlir.register_lowering(_room, _lower)
ad.deflinear2(_room, lambda cotangent, _, **__: [cotangent])
batching.defvectorized(_room)


def _devices_of(tree: Any) -> int:
    arrays = (x for x in jax.tree.leaves(tree) if not isinstance(x, jax.core.Tracer))
    counts = (x.sharding.num_devices for x in arrays if isinstance(x, jax.Array))
    return max(1, jax.sharding.get_abstract_mesh().size, *counts)


def _require(carrier: Input, others: Any, *, needed: int, **request: Any) -> Input:
    if needed <= device_memory():
        return carrier
    return _room.bind(carrier, devices=_devices_of((carrier, others)), needed=needed, **request)


def with_room(
    carrier: Input, elements: int, dtype: Any, inputs: Any = (), remedy: str = BY_BLOCKS
) -> Input:
    """`carrier`, once a result of this many elements fits on the devices that `inputs` lie on."""
    request = {"what": "the result", "remedy": remedy, "shared": True}
    return _require(carrier, inputs, needed=elements * dtype.itemsize, **request)


def with_room_for_a_path(carrier: Input, n: int, dtype: Any) -> Input:
    request = {"what": f"one path of size {n:,}", "remedy": "ask for fewer", "shared": False}
    return _require(carrier, (), needed=_SCRATCH_FOR_AN_ATOM * n * dtype.itemsize, **request)


def never_run(carrier: Input, what: str, remedy: str) -> Input:
    """For work that has a shape, but is beyond any memory's help."""
    return _room.bind(carrier, devices=1, needed=None, what=what, remedy=remedy, shared=False)
