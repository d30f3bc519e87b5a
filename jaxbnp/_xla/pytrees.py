"""Dataclasses as pytrees.

Under JAX's `register_dataclass`, two classes with as many fields have equal tree structures. Now
and then `jit` then runs what it compiled for one of them on the other.
"""

from dataclasses import fields
from typing import Any, TypeVar

from jax.tree_util import GetAttrKey, register_pytree_with_keys

Kind = TypeVar("Kind", bound=type)


def pytree(kind: Kind) -> Kind:
    """Register a dataclass. A field with `static` in its metadata is part of the structure."""
    static = [field.name for field in fields(kind) if field.metadata.get("static")]
    children = [field.name for field in fields(kind) if field.name not in static]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, x) for x in children], tuple(getattr(node, x) for x in static)

    def with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, structure = flatten(node)
        return list(zip(map(GetAttrKey, children), leaves, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], leaves: Any) -> Any:
        return kind(**dict(zip(static + children, (*structure, *leaves), strict=True)))

    register_pytree_with_keys(kind, with_keys, unflatten, flatten)
    return kind
