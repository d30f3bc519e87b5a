"""Settings cannot describe a function, so a resumed run redraws a block and compares."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from jaxbnp._version import __version__
from jaxbnp.simulate.moments import Block, Moments
from jaxbnp.simulate.storage import RunFiles

# So wide that chance never locks anyone out of a run.
_STANDARD_ERRORS = 10
_FEWEST_FOR_A_TEST = 30


def _same_values(before: Moments, now: Moments, tolerance: float) -> bool:
    scale = np.sqrt(now.m2 / now.paths)
    return all(
        np.allclose(getattr(before, name), getattr(now, name), tolerance, tolerance * scale, True)
        for name in ("mean", "minimum", "maximum")
    )


def _same_mean(before: Moments, now: Moments, tolerance: float) -> bool:
    error = np.hypot(np.sqrt(before.m2) / before.paths, np.sqrt(now.m2) / now.paths)
    with np.errstate(invalid="ignore"):
        gap = np.abs(before.mean - now.mean) - tolerance * (1 + np.abs(now.mean))
    return min(before.paths, now.paths) < _FEWEST_FOR_A_TEST or not np.any(
        gap > _STANDARD_ERRORS * error
    )


def _check_same_statistic(saved: RunFiles, blocks: int, redraw: Callable[[int], Block]) -> Moments:
    """Another release draws other bits, so its blocks can agree with ours in law only."""
    ours = [number for number in (0, blocks - 1) if saved.release(number) == __version__]
    enough = range(min(blocks, math.ceil(_FEWEST_FOR_A_TEST / saved.settings["block_size"])))
    numbers, agree = (ours[:1], _same_values) if ours else (list(enough), _same_mean)
    before = reduce(Moments.merge, (saved.read(n, with_values=False).moments for n in numbers))
    now = reduce(Moments.merge, (redraw(n).moments for n in numbers))
    tolerance = 1e-4 if saved.settings["dtype"] == "float32" else 1e-9
    if before.mean.shape != now.mean.shape or not agree(before, now, tolerance):
        raise ValueError(
            f"the directory '{saved.directory}' holds a run whose block {numbers[0]} differs from "
            "this one's: the statistic, the base or the device type has changed; use another "
            "directory"
        )
    return now


def checked_blocks(
    saved: RunFiles, blocks: int, with_values: bool, recorded: Any, redraw: Callable[[int], Block]
) -> Iterator[Block]:
    """The saved blocks. Release 0.2.0 took no lock, so two runs may have mixed theirs."""
    if not blocks:
        return
    now = _check_same_statistic(saved, blocks, redraw)
    for number in range(blocks):
        block = saved.read(number, with_values, recorded)
        before = block.moments
        if before.mean.shape != now.mean.shape or not _same_mean(before, now, 1e-4):
            raise ValueError(
                f"{saved.directory} mixes two runs: its block {number} holds another statistic "
                "than this one; name another directory"
            )
        yield block
