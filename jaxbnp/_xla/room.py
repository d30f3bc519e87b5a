"""Refusing work that cannot fit on the devices, but only once it is really to be run.

`jax.eval_shape` runs nothing, and only lowering knows how many devices share a result. So the
check is an operation of its own, through which one of the work's inputs passes.
"""

from typing import Any, TypeVar

import jax

from jaxbnp._support.checks import is_committed
from jaxbnp._support.memory import BY_BLOCKS, device_memory, require_bytes
from jaxbnp._xla.unpromised import passing_through

Input = TypeVar("Input")

# A path is never split. Drawing one needs about this many numbers for each of its atoms or items.
_SCRATCH_FOR_AN_ATOM = 10


def _check(
    lowered_for: int, *, devices: int, needed: int | None, what: str, remedy: str, shared: bool
) -> None:
    if needed is None:
        raise ValueError(f"{what}; {remedy}")
    require_bytes(needed, device_memory(max(devices, lowered_for) if shared else 1), what, remedy)


_room = passing_through("require_room", _check)


def _devices_of(tree: Any) -> int:
    counts = (x.sharding.num_devices for x in jax.tree.leaves(tree) if is_committed(x))
    return max(1, jax.sharding.get_abstract_mesh().size, *counts)


def with_room(
    carrier: Input, elements: int, dtype: Any, inputs: Any = (), remedy: str | None = None
) -> Input:
    """`carrier`, once a result of this many elements fits on the devices that `inputs` lie on."""
    if (needed := elements * dtype.itemsize) <= device_memory():
        return carrier
    request = {
        "needed": needed,
        "what": "the result",
        "remedy": remedy or BY_BLOCKS,
        "shared": True,
    }
    return _room(carrier, devices=_devices_of((carrier, inputs)), **request)


def with_room_for_a_path(carrier: Input, n: int, dtype: Any, remedy: str | None = None) -> Input:
    if (needed := _SCRATCH_FOR_AN_ATOM * n * dtype.itemsize) <= device_memory():
        return carrier
    request = {"needed": needed, "what": f"one path of size {n:,}", "shared": False}
    return _room(carrier, devices=1, remedy=remedy or "ask for fewer", **request)


def never_run(carrier: Input, what: str, remedy: str) -> Input:
    """For work that has a shape, but is beyond any memory's help."""
    return _room(carrier, devices=1, needed=None, what=what, remedy=remedy, shared=False)
