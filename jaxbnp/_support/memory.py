"""Refusing requests whose output cannot fit."""

import os
from functools import cache
from pathlib import Path

import jax
import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def host_memory() -> float:
    """Bytes of RAM, or the container's limit if lower; infinite where neither can be read."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


@cache
def device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def check_fits(elements: int, dtype: np.dtype, limit: float | None = None) -> None:
    needed, limit = elements * dtype.itemsize, limit or device_memory()
    if needed > limit:
        raise MemoryError(
            f"the result would take {needed / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f} GB; "
            "use jaxbnp.simulate.summarize to summarise or save the paths block by block"
        )
