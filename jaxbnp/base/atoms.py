"""What one atom looks like: an array, or a pytree of arrays."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxbnp._support.checks import Shape


@dataclass(frozen=True)
class AtomType:
    structure: Any
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, atoms: Any, leading: int) -> Self:
        """From atoms that have this many leading axes."""
        leaves, structure = jax.tree.flatten(atoms)
        shapes = tuple(leaf.shape[leading:] for leaf in leaves)
        return cls(structure, shapes, tuple(np.dtype(leaf.dtype) for leaf in leaves))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    @property
    def is_scalar(self) -> bool:
        return self.is_array and self.shapes == ((),)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def paths(self) -> list[tuple[Any, ...]]:
        """The key path of each leaf."""
        return [path for path, _ in jax.tree.leaves_with_path(self.build(range(len(self.shapes))))]

    def build(self, leaves: Any) -> Any:
        return self.structure.unflatten(leaves)

    def split(self, name: str, atoms: Any) -> dict[str, Any]:
        """The leaves of a user's atoms, which may be lists, by the names that errors give them."""
        if not self.is_array and hasattr(atoms, "columns"):
            atoms = dict(atoms.items())
        try:
            leaves = self.structure.flatten_up_to(atoms)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must have the structure of an atom, {self}, with the items along the "
                f"first axis of each array; got {jax.tree.structure(atoms)!s:.200}"
            ) from None
        names = (name + jax.tree_util.keystr(path) for path in self.paths)
        return dict(zip(names, leaves, strict=True))

    def __str__(self) -> str:
        shapes = zip(self.dtypes, self.shapes, strict=True)
        return str(self.build(f"{dtype}{list(shape)}" for dtype, shape in shapes))
