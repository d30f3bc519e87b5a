"""Reading the data that a process is conditioned on."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import as_real, is_traced, require
from jaxbnp.base import Base
from jaxbnp.partitions.counts import as_counts


def _as_atoms(name: str, values: Any, base: Base) -> Any:
    values = as_real(name, values)
    if np.size(values) == 0:
        values = np.zeros((0, *base.event_shape), base.atom_dtype or np.float32)
    if np.ndim(values) == 0 or values.shape[1:] != base.event_shape:
        expected = ", ".join(map(str, ("k", *base.event_shape)))
        raise ValueError(
            f"{name} must have shape ({expected}) to match the base, got {np.shape(values)}"
        )
    return values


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


def read_table(values: Any, counts: Any, base: Base, dtype: np.dtype) -> tuple[Array, Array]:
    """Checked distinct values, and their counts."""
    atoms = _as_atoms("values", values, base)
    counts = as_counts(counts)[_order_of(atoms, counts)]
    if counts.shape != atoms.shape[:1]:
        raise ValueError(
            f"counts must have shape {atoms.shape[:1]}, one for each value, got {counts.shape}"
        )
    if not is_traced(atoms, counts):
        seen = counts > 0
        finite = np.isfinite(atoms) | ~seen.reshape(-1, *(1,) * (atoms.ndim - 1))
        require(finite, "values", atoms, "finite")
        distinct, repeats = np.unique(atoms[seen], axis=0, return_counts=True)
        if np.any(repeats > 1):
            raise ValueError(
                f"values must be distinct, got {distinct[repeats.argmax()]} more than once; "
                "use condition for raw observations"
            )
    atoms, counts = jnp.asarray(atoms), jnp.asarray(counts, dtype)
    finite = jnp.isfinite(atoms).all(axis=tuple(range(1, atoms.ndim)), keepdims=True)
    # Padding may be anything, but a NaN atom would reach a likelihood even at weight 0.
    placeholder = atoms[jnp.argmax(finite)][None] if len(atoms) else atoms
    counts = jnp.where(finite.ravel() | (counts == 0), counts, jnp.nan)
    return jnp.where(finite, atoms, jnp.nan_to_num(placeholder)), counts


def count_ties(observations: Any, base: Base) -> tuple[Any, Any]:
    """The distinct observations in order, and their counts; padded if they are traced."""
    atoms = _as_atoms("observations", observations, base)
    if is_traced(atoms):
        return jnp.unique(atoms, axis=0, return_counts=True, size=len(atoms))
    require(np.isfinite(atoms), "observations", atoms, "finite")
    return np.unique(atoms, axis=0, return_counts=True)
