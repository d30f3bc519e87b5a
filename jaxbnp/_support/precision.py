"""Data that the device's types would change."""

from typing import Any

import jax
import numpy as np

USE_64_BITS = 'call jax.config.update("jax_enable_x64", True) first'
# Rounding that merges values is harmless while it is this small beside their spread.
_HARMLESS = 1e-4


def as_float64(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def device_dtype(values: Any) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(values.dtype))


def _cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(all="ignore"):
        return values.astype(dtype)


def merged_pair(values: np.ndarray, dtype: np.dtype) -> tuple[Any, Any] | None:
    """Two distinct finite entries that this dtype cannot tell apart."""
    distinct = np.unique(values[np.isfinite(values)])
    rounded = _cast(distinct, dtype)
    same = np.flatnonzero(rounded[1:] == rounded[:-1])
    if distinct.dtype.kind == "f":  # 0.1 + 0.2 and 0.3 were never meant to differ.
        same = same[distinct[same + 1] - distinct[same] > 1e-14 * abs(distinct[same])]
    return (distinct[same[0]], distinct[same[0] + 1]) if same.size else None


def only_rounds(values: np.ndarray, dtype: np.dtype) -> bool:
    """A quick test that most arrays pass. They then hold no NaN, and would take no `damage`."""
    if not values.size:
        return True
    low, high, limits = float(values.min()), float(values.max()), np.finfo(dtype)
    size = max(-low, high) + float(limits.tiny / limits.eps)
    is_spread = values.size == 1 or float(limits.eps) * size <= _HARMLESS * (high - low)
    return is_spread and size < float(limits.max)


def damage(
    name: str, values: np.ndarray, dtype: np.dtype, may_overflow: bool = False
) -> str | None:
    """A sentence on how this dtype would wrap or merge the values, or None if it only rounds."""
    if values.dtype == dtype or values.dtype == np.bool_ or not values.size:
        return None
    cast, narrow = _cast(values, dtype), dtype.itemsize < 8
    remedy = f"subtract an origin or rescale{f', or {USE_64_BITS}' if narrow else ''}"
    is_whole = np.issubdtype(dtype, np.integer)
    lost = cast != values if is_whole else np.isinf(cast) & np.isfinite(values)
    if lost.any() and not may_overflow:
        return f"{name} holds {values[lost][0]!s}, which does not fit in {dtype}; {remedy}"
    kept = np.isfinite(cast)
    if is_whole or not kept.any():
        return None
    exact = values[kept].astype(np.longdouble if values.dtype.kind in "iu" else float)
    if np.abs(cast[kept] - exact).max() <= _HARMLESS * np.ptp(exact):
        return None
    pair = merged_pair(values[kept], dtype)
    return pair and f"{name} holds {pair[0]!s} and {pair[1]!s}, which are one {dtype}; {remedy}"


def require_undamaged(
    name: str, values: Any, dtype: Any = None, may_overflow: bool = False
) -> None:
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "iuf":
        target = device_dtype(values) if dtype is None else np.dtype(dtype)
        if message := damage(name, np.asarray(values), target, may_overflow):
            raise ValueError(message)
