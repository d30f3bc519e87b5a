"""Reading the data that a process is conditioned on. Atoms are handled as lists of leaves.

Data stay exactly as they were given. Where the device cannot hold them, they stay on the host,
with a note that is raised as an error if numbers are ever needed.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import as_device_array, as_real, is_masked, is_traced, require
from jaxbnp._support.precision import damage, device_dtype, merged_pair
from jaxbnp.base import Base
from jaxbnp.base.atoms import AtomType
from jaxbnp.partitions.counts import as_counts, counts_in
from jaxbnp.sampling import labels


class Observed(NamedTuple):
    values: Any
    counts: Array
    why_not_atoms: str | None
    """Why the values cannot be placed among a path's atoms, if they cannot."""


def atom_dtype(given: np.dtype, drawn: np.dtype, of_weights: np.dtype) -> np.dtype:
    """That of the atoms of a path which holds both data and draws from the base."""
    return np.promote_types(given, drawn) if given.kind == drawn.kind else of_weights


def _as_leaves(name: str, named: dict[str, Any], atom: AtomType) -> dict[str, Any]:
    leaves = {}
    for (label, given), event, dtype in zip(named.items(), atom.shapes, atom.dtypes, strict=True):
        leaf = as_real(label, given, booleans=True)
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


def _split(name: str, values: Any, atom: AtomType) -> dict[str, Any]:
    if isinstance(values, list | tuple) and not values:
        values = atom.build([] for _ in atom.shapes)
    return atom.split(name, values)


def _without_masked(named: dict[str, Any]) -> dict[str, Any]:
    """Leave out the items that are masked throughout."""
    arrays = list(named.values())
    if not all(is_masked(x) and x.ndim and len(x) == len(arrays[0]) for x in arrays):
        return named
    absent = np.all([x.mask.reshape(len(x), -1).all(axis=1) for x in arrays], axis=0)
    return {name: x[~absent] for name, x in named.items()}


def _order_of(values: Any, counts: Any) -> Any:
    """Where each value's count is. A mapping or labelled Series is matched by its keys."""
    if is_traced(values) or not hasattr(counts, "keys") or hasattr(counts, "columns"):
        return slice(None)
    keys = list(counts.keys())
    if values.ndim != 1 or len(keys) != len(values):
        return slice(None)
    if np.asarray(keys, object).ndim != 1 or labels.are_labels(keys) != labels.are_labels(values):
        return slice(None)
    rounded = np.asarray(keys).astype(values.dtype) if values.dtype.kind in "fMm" else keys
    position = {key: i for i, key in enumerate(rounded)}
    found = [position.get(value, -1) for value in values]
    if -1 not in found:
        return np.array(found, int)
    if isinstance(counts, Mapping):
        raise ValueError(f"counts has no entry for the value {values[found.index(-1)]!s}")
    return slice(None)


def _counts_of(values: Any, counts: Any, by_key: bool) -> Any:
    counts = as_counts(counts)[_order_of(values, counts) if by_key else slice(None)]
    if counts.shape != (expected := values.shape[:1]):
        raise ValueError(
            f"counts must have shape {expected}, one for each value, got {counts.shape}"
        )
    return counts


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


def _repeated(value: Any) -> ValueError:
    return ValueError(
        f"values must be distinct, got {value!s} more than once; use condition for raw observations"
    )


def _are_labels(values: Any, base: Base) -> bool:
    """Booleans are numbers only to a discrete base, such as a Bernoulli law."""
    return base.atom.is_array and labels.are_labels(values, booleans=not base.has_atoms)


def read_table(values: Any, counts: Any, base: Base, dtype: np.dtype) -> Observed:
    """Checked distinct values, and their counts."""
    if _are_labels(values, base):
        values = labels.as_labels("values", values)
        counts = _counts_of(values, counts, by_key=True)
        distinct, repeats = labels.count(values if is_traced(counts) else values[counts > 0])
        if np.any(repeats > 1):
            raise _repeated(distinct[repeats.argmax()])
        return Observed(
            values, jax.device_put(counts_in(dtype, counts)), labels.why_not_atoms(values)
        )
    named = _as_leaves("values", _split("values", values, base.atom), base.atom)
    leaves = list(named.values())
    counts = _counts_of(leaves[0], counts, by_key=base.atom.is_array)
    if not is_traced(leaves, counts):
        seen = counts > 0
        for name, leaf in named.items():
            require(np.isfinite(leaf) | ~_per_item(seen, leaf), name, leaf, "finite")
        items, repeats = _ties([leaf[seen] for leaf in leaves])
        if np.any(repeats > 1):
            raise _repeated(base.atom.build(x[seen][items[repeats.argmax()]] for x in leaves))
    counts = jax.device_put(counts_in(dtype, counts))
    if not is_traced(leaves) and (kept := _kept_on_host(named, counts, base, dtype)):
        return kept
    if is_traced(leaves) or not all(np.isfinite(leaf).all() for leaf in leaves):
        leaves, counts = _mend_padding(list(map(jnp.asarray, leaves)), counts)
    leaves = [jax.device_put(leaf) for leaf in leaves]
    return Observed(base.atom.build(leaves), counts, None)


def _kept_on_host(
    named: dict[str, Any], counts: Array, base: Base, dtype: np.dtype
) -> Observed | None:
    """The table, if the dtype of a path's atoms would wrap or merge its values."""
    kept, merged = base.atom.build(named.values()), None
    for (name, leaf), drawn in zip(named.items(), base.atom.dtypes, strict=True):
        own = device_dtype(leaf)
        for target in (own, atom_dtype(own, dtype if base.is_default else drawn, dtype)):
            if reason := damage(name, leaf, target):
                return Observed(kept, counts, reason)
            if len(named) == leaf.ndim == 1 and target != leaf.dtype and np.isfinite(leaf).all():
                merged = merged or merged_pair(leaf, target)
    # Values that only round together stay separate clusters.
    return None if merged is None else Observed(kept, counts, None)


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


def count_ties(observations: Any, base: Base) -> tuple[Any, Any]:
    """The distinct observations in order, and their counts; padded if they are traced."""
    named = _without_masked(_split("observations", observations, base.atom))
    if _are_labels(only := next(iter(named.values())), base):
        return labels.count(labels.as_labels("observations", only), labels.own_order(only))
    named = _as_leaves("observations", named, base.atom)
    for name, leaf in named.items():
        if not is_traced(leaf):
            require(np.isfinite(leaf), name, leaf, "finite")
    if is_traced(named):
        named = {name: as_device_array(name, leaf) for name, leaf in named.items()}
    items, counts = _ties(list(named.values()))
    return base.atom.build(leaf[items] for leaf in named.values()), counts
