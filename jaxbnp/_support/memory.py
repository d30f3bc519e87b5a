"""How much memory there is, and refusing requests that need more."""

import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import numpy as np

BY_BLOCKS = "use jaxbnp.simulate.summarize to summarise or save the paths block by block"


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of all above it, in either version."""
    mounts = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
    groups = dict.fromkeys(mounts, "/")  # Inside a container, its own group may be the top.
    try:
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= {name: path for name in controllers.split(",") if name in mounts}
    except (OSError, ValueError):
        pass
    for controller, (mount, name) in mounts.items():
        own = Path(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            try:
                yield int((root / "sys/fs/cgroup" / mount / group / name).read_text())
            except (OSError, ValueError):
                continue


@cache
def host_memory() -> float:
    """Bytes of RAM, or a control group's limit if lower; infinite where neither can be read."""
    limits = [float("inf"), *cgroup_limits()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


@cache
def _own_memory() -> float | None:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def device_memory(devices: int = 1) -> float:
    """That of this many devices together. The CPU devices of one host share its memory."""
    if (own := _own_memory()) is not None:
        return own * devices
    return host_memory() * (-(-devices // jax.local_device_count()) if devices > 1 else 1)


def require_bytes(needed: float, limit: float, what: str, remedy: str) -> None:
    if needed > limit:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f} GB; "
            f"{remedy}"
        )


def check_fits_on_host(elements: int, dtype: np.dtype, remedy: str = BY_BLOCKS) -> None:
    require_bytes(elements * dtype.itemsize, host_memory(), "the result", remedy)
