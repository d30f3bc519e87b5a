"""Reading counts in the forms that users hold them."""

from collections.abc import Iterable, Mapping, ValuesView
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbnp._support.checks import COUNT, is_traced, require
from jaxbnp._support.memory import check_fits_on_host


def _as_number(entry: Any) -> float:
    """NaN for anything but a number."""
    if getattr(entry, "shape", None) == ():
        entry = entry.item()
    return float(entry) if isinstance(entry, Real) and not isinstance(entry, bool) else np.nan


def is_sparse(counts: Any) -> bool:
    """Whether it is one of SciPy's sparse arrays, without importing SciPy."""
    return type(counts).__module__.startswith("scipy.sparse")


def as_counts(counts: Any, name: str = "counts") -> Any:
    """An array of counts from a sequence, an array, a pandas column or a mapping's values."""
    if isinstance(counts, ValuesView):
        counts = list(counts)
    if is_traced(counts):
        return jnp.asarray(list(counts.values()) if isinstance(counts, Mapping) else counts)
    if is_sparse(counts):
        counts = counts.toarray().ravel() if 1 in counts.shape else counts.toarray()
    if hasattr(counts, "columns"):
        if len(counts.columns) != 1:
            raise TypeError(f"{name} must be one column, got a table of {list(counts.columns)}")
        counts = counts[counts.columns[0]]
    if isinstance(counts, str | bytes | set) or not isinstance(counts, Iterable):
        raise TypeError(f"{name} must be a sequence, array or mapping of counts, got {counts!r}")
    labelled = counts if hasattr(counts, "keys") else None
    if np.ma.is_masked(counts):
        counts = np.ma.filled(np.ma.asarray(counts, float), np.nan)
    elif not hasattr(counts, "__array__"):
        listed = list(counts.values() if isinstance(counts, Mapping) else counts)
        counts = np.array(listed, object) if listed else np.zeros(0)
    entries = np.asarray(counts)
    if entries.ndim == 0:
        raise TypeError(f"{name} must have an entry for each cluster, got the scalar {entries}")
    numeric = entries.dtype.kind in "iuf"
    numbers = entries.astype(float) if numeric else np.vectorize(_as_number, [float])(entries)
    valid = COUNT.contains(numbers)
    if not valid.all():
        index = np.unravel_index(np.argmin(valid), valid.shape)
        label = ", ".join(map(str, index))
        if labelled is not None:
            label = repr(list(labelled.keys())[index[0]])
        found = entries[index].item() if isinstance(entries[index], np.generic) else entries[index]
        raise ValueError(f"{name}[{label}] must be a whole number, at least 0, got {found!r}")
    return numbers


def counts_in(dtype: np.dtype, counts: Any) -> Any:
    """Cast counts, unless they add up to so many that one item's share would round to 0."""
    if not is_traced(counts):
        with np.errstate(over="ignore"):
            total, most = counts.sum(axis=-1), 0.5 / float(np.finfo(dtype).tiny)
        require(total <= most, "the sum of counts", total, f"at most {most:.3g} in {dtype}")
    return counts.astype(dtype)


def counts_from_frequencies(frequencies: Any, num_species: ArrayLike | None = None) -> np.ndarray:
    """Expand a table of how many species were seen once, twice, and so on.

    Args:
        frequencies: A mapping or Series `{frequency: number of species}`, or a column of
            frequencies.
        num_species: Beside such a column, the number of species with each frequency.

    Returns:
        A vector with a count for each species.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.counts_from_frequencies({1: 3, 4: 2}).tolist()
        [1, 1, 1, 4, 4]
    """
    if num_species is None:
        if not hasattr(frequencies, "keys") or hasattr(frequencies, "columns"):
            raise TypeError(
                "give a mapping {frequency: number of species}, or two columns, "
                f"got one {type(frequencies).__name__}"
            )
        frequencies, num_species = list(frequencies.keys()), frequencies
    times, species = as_counts(frequencies, "frequencies"), as_counts(num_species, "num_species")
    if times.ndim != 1 or times.shape != species.shape:
        raise ValueError(
            f"frequencies and num_species must be columns of one length, got shapes "
            f"{times.shape} and {species.shape}"
        )
    require(times < 2**53, "frequencies", times, "below 2**53")
    check_fits_on_host(int(species.sum()), np.dtype(np.int64), "the table has too many species")
    return np.repeat(times.astype(np.int64), species.astype(np.int64))
