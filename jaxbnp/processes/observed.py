"""Reading the data that a process is conditioned on. Atoms are handled as lists of leaves."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import as_real, is_traced, require
from jaxbnp.base.atoms import AtomType
from jaxbnp.partitions.counts import as_counts


def _as_leaves(name: str, values: Any, atom: AtomType) -> dict[str, Any]:
    if isinstance(values, list | tuple) and not values:
        values = atom.build([] for _ in atom.shapes)
    leaves = {}
    for (label, given), event, dtype in zip(
        atom.split(name, values).items(), atom.shapes, atom.dtypes, strict=True
    ):
        leaf = as_real(label, given)
        if np.size(leaf) == 0:
            leaf = np.zeros((0, *event), dtype)
        if np.ndim(leaf) == 0 or leaf.shape[1:] != event:
            expected = ", ".join(map(str, ("k", *event)))
            raise ValueError(
                f"{label} must have shape ({expected}) to match the base, got {np.shape(leaf)}"
            )
        leaves[label] = leaf
    if len({len(leaf) for leaf in leaves.values()}) > 1:
        lengths = ", ".join(f"{label} {len(leaf)}" for label, leaf in leaves.items())
        raise ValueError(f"the arrays of {name} must have one length, got {lengths}")
    return leaves


def _order_of(atoms: Any, counts: Any) -> Any:
    """Where each value's count is. A mapping or labelled Series is matched by its keys."""
    if is_traced(atoms) or not hasattr(counts, "keys") or hasattr(counts, "columns"):
        return slice(None)
    keys = np.asarray(list(counts.keys()))
    if keys.dtype.kind in "iuf" and keys.shape == atoms.shape and keys.size:
        dtype = atoms.dtype if atoms.dtype.kind == "f" else float
        position = {key.tobytes(): i for i, key in enumerate(keys.astype(dtype) + 0)}
        found = [position.get(atom.tobytes(), -1) for atom in atoms.astype(dtype) + 0]
        if -1 not in found:
            return np.array(found)
        if isinstance(counts, Mapping):
            raise ValueError(f"counts has no entry for the value {atoms[found.index(-1)]!s}")
    return slice(None)


def _per_item(flags: Any, like: Any) -> Any:
    return flags.reshape(-1, *(1,) * (like.ndim - 1))


def _ties(leaves: list[Any]) -> tuple[Any, Any]:
    """An item of each distinct value, in sorted order, and its count; padded if traced."""
    xp: Any = jnp if is_traced(leaves) else np
    n = len(leaves[0])
    columns = [c for leaf in leaves for c in leaf.reshape(n, math.prod(leaf.shape[1:])).T]
    order = xp.lexsort(columns[::-1])
    changes = sum(column[order][1:] != column[order][:-1] for column in columns) > 0
    starts = xp.concatenate([xp.ones(min(n, 1), bool), changes])
    places = jnp.flatnonzero(starts, size=n, fill_value=n) if xp is jnp else np.flatnonzero(starts)
    return order[xp.minimum(places, n - 1)], xp.diff(places, append=n)


def read_table(values: Any, counts: Any, atom: AtomType, dtype: np.dtype) -> tuple[Any, Array]:
    """Checked distinct values, and their counts."""
    named = _as_leaves("values", values, atom)
    leaves, given = list(named.values()), counts
    counts = as_counts(counts)[_order_of(leaves[0], given) if atom.is_array else slice(None)]
    if counts.shape != (expected := leaves[0].shape[:1]):
        raise ValueError(
            f"counts must have shape {expected}, one for each value, got {counts.shape}"
        )
    if not is_traced(leaves, counts):
        seen = counts > 0
        for name, leaf in named.items():
            require(np.isfinite(leaf) | ~_per_item(seen, leaf), name, leaf, "finite")
        items, repeats = _ties([leaf[seen] for leaf in leaves])
        if np.any(repeats > 1):
            repeated = atom.build(leaf[seen][items[repeats.argmax()]] for leaf in leaves)
            raise ValueError(
                f"values must be distinct, got {repeated!s} more than once; "
                "use condition for raw observations"
            )
    leaves, counts = _mend_padding(list(map(jnp.asarray, leaves)), jnp.asarray(counts, dtype))
    return atom.build(leaves), counts


@jax.jit
def _mend_padding(leaves: list[Array], counts: Array) -> tuple[list[Array], Array]:
    """Padding may be anything, but a NaN atom would reach a likelihood even at weight 0."""
    if not counts.size:
        return leaves, counts
    finite = jnp.stack([jnp.isfinite(x).reshape(len(x), -1).all(axis=1) for x in leaves]).all(0)
    mended = [
        jnp.where(_per_item(finite, leaf), leaf, jnp.nan_to_num(leaf[jnp.argmax(finite)])[None])
        for leaf in leaves
    ]
    return mended, jnp.where(finite | (counts == 0), counts, jnp.nan)


def count_ties(observations: Any, atom: AtomType) -> tuple[Any, Any]:
    """The distinct observations in order, and their counts; padded if they are traced."""
    named = _as_leaves("observations", observations, atom)
    if is_traced(named):
        named = {name: jnp.asarray(leaf) for name, leaf in named.items()}
    else:
        for name, leaf in named.items():
            require(np.isfinite(leaf), name, leaf, "finite")
    items, counts = _ties(list(named.values()))
    return atom.build(leaf[items] for leaf in named.values()), counts
