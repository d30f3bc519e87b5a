"""Some rows' sufficient statistics, with a long run of indicators kept as the place of its 1."""

from dataclasses import dataclass, field
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.pytrees import pytree


@pytree
@dataclass(frozen=True)
class Statistics:
    dense: Array
    """With a row for each item."""
    ones: Array | None
    """For each item, the other places of its vector that hold 1. One past its end is none."""
    size: int = field(metadata={"static": True})
    """Of the whole vector."""
    dense_places: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, vectors: Array) -> "Statistics":
        return cls(vectors, None, vectors.shape[1], tuple(range(vectors.shape[1])))

    @classmethod
    def joined(cls, parts: list["Statistics"]) -> "Statistics":
        *starts, size = accumulate((part.size for part in parts), initial=0)
        pairs = list(zip(parts, starts, strict=True))
        ones = [part.ones + start for part, start in pairs if part.ones is not None]
        places = tuple(start + place for part, start in pairs for place in part.dense_places)
        dense = jnp.hstack([part.dense for part in parts])
        return cls(dense, jnp.hstack(ones) if ones else None, size, places)

    def with_count(self) -> "Statistics":
        """With a last entry of 1, whose sum counts the items."""
        return self.joined([self, self.of(jnp.ones((len(self.dense), 1), self.dense.dtype))])

    def _of_dense(self, atoms: Array) -> Array:
        return atoms if self.ones is None else atoms[:, np.array(self.dense_places, int)]

    def products(self, atoms: Array) -> Array:
        """With a row for each atom."""
        found = self._of_dense(atoms) @ self.dense.T
        if self.ones is None:
            return found
        return found + atoms.at[:, self.ones].get(mode="fill", fill_value=0).sum(axis=2)

    def own_products(self, atoms: Array, labels: Array) -> Array:
        """Of each item with the one of a few atoms that its label names."""
        own = labels.clip(max=len(atoms) - 1)[:, None]
        found = jnp.take_along_axis(self.dense @ self._of_dense(atoms).T, own, 1, mode="clip")[:, 0]
        if self.ones is None:
            return found
        return found + atoms.at[own, self.ones].get(mode="fill", fill_value=0).sum(axis=1)

    def sums(self, labels: Array, count: int, weights: Array | None = None) -> Array:
        weighted = self.dense if weights is None else weights[:, None] * self.dense
        dense = jax.ops.segment_sum(weighted, labels, count)
        if self.ones is None:
            return dense
        whole = jnp.zeros((count, self.size), dense.dtype)
        whole = whole.at[:, np.array(self.dense_places, int)].set(dense)
        added = 1 if weights is None else weights[:, None]
        return whole.at[labels[:, None], self.ones].add(added, mode="drop")

    def vectors(self, items: Array) -> Array:
        """The whole ones of a few items."""
        own = jax.tree.map(lambda leaf: leaf[items.ravel()], self)
        whole = own.dense if self.ones is None else own.sums(jnp.arange(items.size), items.size)
        return whole.reshape(*items.shape, -1)
