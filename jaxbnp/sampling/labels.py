"""Data that are names rather than numbers: strings, booleans, dates and categories."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np

from jaxbnp._support.checks import is_masked, is_missing, is_traced


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "__array__"):
        return np.asarray(values)
    # As objects, since NumPy would turn 1 and "1" into the same string.
    listed = list(values)
    return np.fromiter(listed, object, len(listed))


def are_labels(values: Any, booleans: bool = True) -> bool:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return False
    if hasattr(values, "dtype") and is_traced(values):
        return False
    if not hasattr(values, "__array__") and not isinstance(values, list | tuple):
        return False
    array = _as_array(values)
    if array.dtype != object:
        return array.dtype.kind in "USMm" + "b" * booleans
    kinds = set(map(type, array.flat))
    if kinds and kinds <= {bool, np.bool_}:
        return booleans
    if kinds == {tuple}:
        return are_labels(list(array.flat[0]), booleans=False)
    # Integers that no array of numbers would hold exactly.
    if kinds == {int}:
        return max(map(abs, array.flat)) >= 2**63
    if kinds == {int, float}:
        return any(type(x) is int and abs(x) > 2**53 for x in array.flat)
    numeric = (Number, list, tuple, type(None))
    return any(
        not issubclass(kind, numeric) and not hasattr(kind, "dtype") for kind in kinds
    ) or any(issubclass(kind, str | bytes | np.datetime64) for kind in kinds)


def as_labels(name: str, values: Any) -> np.ndarray:
    if is_masked(values):
        raise ValueError(f"{name} has masked entries; pass {name}.compressed()")
    array = _as_array(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column of labels, got shape {array.shape}")
    if array.dtype == object:
        array = _as_array(None if label is np.ma.masked else label for label in array)
    if array.dtype.kind in "OMm" and any(map(is_missing, set(array))):
        index = next(i for i, label in enumerate(array) if is_missing(label))
        raise ValueError(f"{name}[{index}] is missing; drop it, or give it a label of its own")
    if array.dtype == object and len(array) and isinstance(array[0], bool | np.bool_):
        return array.astype(bool) if set(map(type, array)) <= {bool, np.bool_} else array
    return array


def own_order(values: Any) -> list[Any] | None:
    """The categories of a pandas categorical."""
    categories = getattr(getattr(values, "dtype", None), "categories", None)
    return None if categories is None else list(categories)


def count(labels: np.ndarray, order: list[Any] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels and their counts: in the given order, or else sorted if they can be."""
    if labels.dtype != object:
        return np.unique(labels, return_counts=True)
    counts = Counter(labels)
    distinct = list(counts) if order is None else [label for label in order if label in counts]
    if order is None:
        with suppress(TypeError):
            distinct = sorted(distinct)
    return _as_array(distinct), np.array([counts[label] for label in distinct], int)


def why_not_atoms(labels: np.ndarray) -> str:
    example = f" such as {labels[:1].tolist()[0]!r}" if len(labels) else ""
    return f"the values are labels{example}; to draw atoms, condition on a number for each label"
