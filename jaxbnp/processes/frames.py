"""The sizes at which a sampler is compiled outside `jit`, so that later calls fit its kernel."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from jaxbnp._support.padding import bucket

# In atoms drawn. The first takes a few hundredths of a second, and the second hardly any time.
_MOST_WORK, _LITTLE_WORK = 2**21, 2**17
_MOST_GROWTH = 16
_MOST_CALLS = 1024


class Frame(NamedTuple):
    paths: int
    columns: int
    """The cells or observations of a path."""
    fixed: int
    """The slots for a posterior's seen values."""

    def holds(self, other: "Frame") -> bool:
        return all(mine >= its for mine, its in zip(self, other, strict=True))


_compiled: dict[Hashable, set[Frame]] = {}


def shared_frame(
    call: Hashable, least: Frame, largest: Frame, work: Callable[[Frame], int]
) -> Frame:
    """One that this call has used before, or else a new one with room for twice each size.

    Every frame from `least` to `largest` must give the same draws.
    """
    budget = min(max(_MOST_GROWTH * work(least), _LITTLE_WORK), _MOST_WORK)

    def suits(frame: Frame) -> bool:
        is_cheap = work(frame) <= budget or frame == least
        return frame.holds(least) and largest.holds(frame) and is_cheap

    if len(_compiled) > _MOST_CALLS:
        _compiled.clear()
    known = _compiled.setdefault(call, set())
    if fitting := [frame for frame in tuple(known) if suits(frame)]:
        return min(fitting, key=work)
    wide = Frame(least.paths, *(min(2 * a, b) for a, b in zip(least[1:], largest[1:], strict=True)))
    nearly_free = bucket(_LITTLE_WORK // work(wide._replace(paths=1)) + 1) // 2
    paths = min(max(2 * least.paths, nearly_free), largest.paths)
    roomy = wide._replace(paths=paths), least._replace(paths=paths), wide, least
    known.add(frame := next(filter(suits, roomy)))
    return frame
