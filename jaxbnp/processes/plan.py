"""Running a sampler's kernel, at the size that was asked for or at one that other calls share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.padding import bucket
from jaxbnp._xla.blocks import even_blocks, on_cpu
from jaxbnp._xla.drafts import run_draft
from jaxbnp._xla.reuse import Padding, joined
from jaxbnp.processes.batching import Extent, block_key
from jaxbnp.processes.law import Law

_NO_PADDING = Padding(False)


@dataclass(frozen=True)
class Plan:
    kernel: Callable[..., Any]
    """`kernel(law, key, *inputs, extent, *static)`, whose results all have a row for each path."""
    law: Law
    key: Array
    leading: Shape
    """The paths that were asked for."""
    extent: Extent
    padding: Padding = _NO_PADDING
    is_draft: bool = False
    calls: int = 1
    """Past one, each call draws a block of the paths."""

    @property
    def _is_by_blocks(self) -> bool:
        return on_cpu() and not self.law.batch_shape

    @property
    def can_add_paths(self) -> bool:
        return self._is_by_blocks or self.leading != self.law.batch_shape

    @property
    def least_rows(self) -> int:
        """For a kernel that other calls share."""
        paths = math.prod(self.leading)
        if self._is_by_blocks:
            return min(bucket(paths), self.extent.limit)
        return bucket(paths) if self.can_add_paths else paths

    def with_rows(self, rows: int) -> Self:
        """The same draws, from a kernel with up to this many rows."""
        paths, limit = math.prod(self.leading), self.extent.limit
        if self._is_by_blocks:
            calls, size = even_blocks(paths, limit)
            return replace(self, extent=Extent((rows,), rows, np.int32(size)), calls=calls)
        if not self.can_add_paths:
            return replace(self, extent=Extent(self.leading, min(limit, rows)))
        shape = rows // math.prod(self.leading[1:]), *self.leading[1:]
        wanted = np.int32(min(paths, 2**31 - 1))
        return replace(self, extent=Extent(shape, min(limit, rows), wanted))

    @property
    def paths_drawn(self) -> int:
        """With the padding."""
        return self.calls * math.prod(self.extent.shape)

    def run(
        self, *inputs: Any, static: Any = (), keep: Any = slice(None), each: Shape | None = None
    ) -> Any:
        """`keep` indexes the columns that are not padding, and `each` reshapes them."""

        def call(key: Array) -> Any:
            arguments = self.law, key, *inputs, self.extent
            if self.is_draft:
                return run_draft(self.kernel, arguments, static)
            return self.kernel(*arguments, *static)

        def cut(leaf: Array) -> Array:
            rows = (math.prod(self.leading),) if self._is_by_blocks else self.leading
            index, rest = (*map(slice, rows), keep)[: leaf.ndim], leaf.shape[len(rows) :]
            columns = rest and (-1, *rest[1:])
            return self.padding.cut(leaf, index, self.leading + (columns if each is None else each))

        if self.calls > 1:
            return joined(self._blocks(call), keep, self.leading, each)
        drawn = call(self.key)
        return jax.tree.map(cut, drawn) if self.padding.is_on else drawn

    def _blocks(self, call: Callable[[Array], Any]) -> Iterator[tuple[slice, Any]]:
        """The blocks of `over_paths`, each with its rows of the result."""
        paths, size, key = math.prod(self.leading), int(self.extent.wanted), self.key
        for index in range(self.calls):
            start = min(index * size, paths - size)
            own, key = block_key(key, np.int32(index), self.law.dtype)
            yield slice(start, start + size), call(own)
