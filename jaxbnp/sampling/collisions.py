"""Clusters whose atoms round to one float, and so would show as ties that the process lacks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import float_dtype, is_traced, nan_unless
from jaxbnp._support.precision import USE_64_BITS
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp.base import Base
from jaxbnp.variates.stream import Stream

_TOLERANCE, _FEW = 0.01, 3
_DRAWS, _LAG = 256, 8
_REMEDY = f"work in float64 ({USE_64_BITS}), or use sample_partition for the ties alone"


@kernel()
def _chance_by_spacing(base: Base) -> Array:
    """The mean mass of one float, from the density that some draws on a fixed seed show."""
    stream = Stream.from_key(jax.random.key(0), float_dtype())
    atoms = jnp.sort(base.sample(stream, base.batch_shape, _DRAWS))
    low, high = atoms[..., :-_LAG], atoms[..., _LAG:]
    floats = (high - low) / jnp.spacing(jnp.maximum(abs(low), abs(high)))
    return jnp.mean(jnp.where(floats > 1, 1 / floats, 1), axis=-1) * (_LAG / _DRAWS)


def _chance(base: Base, dtype: np.dtype) -> Any:
    """That two atoms are equal."""
    step = float(jnp.finfo(dtype).eps)
    if base.is_default:
        return step / 3
    # JAX's own uniforms are this coarse. A user's function may well be discrete on purpose.
    return step if base.adapter.runs_users_code() else step + _chance_by_spacing(constant(base))


def require_apart(values: Any, dtype: np.dtype) -> None:
    """Of a posterior's own values, which stay on the host in full if rounding would merge some."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        distinct = np.unique(values)
        lost = distinct.size - np.unique(distinct.astype(dtype)).size
        if lost > _TOLERANCE * len(values):
            raise ValueError(f"{lost:,} of the seen values would round to others; {USE_64_BITS}")


def without_false_ties(drawn: Any, clusters: Array, base: Base) -> Any:
    """Sequences with these numbers of new clusters, if rounding leaves their ties about right."""
    if base.has_atoms or not base.atom.is_scalar or drawn.dtype.itemsize >= 8:
        return drawn
    n, chance = drawn.shape[-1], _chance(base, drawn.dtype)
    if not is_traced(chance) and n * n * np.max(chance) / 2 <= _FEW:
        return drawn
    if is_traced(clusters, chance):
        return nan_unless(~_is_spoilt(jnp, n, clusters, chance)[..., None], drawn)
    if _is_spoilt(np, n, np.asarray(clusters), np.asarray(chance)).any():
        raise ValueError(
            f"{drawn.dtype} is too coarse to keep the atoms of {np.max(clusters):,} clusters "
            f"apart, so these observations would have false ties; {_REMEDY}"
        )
    return drawn


def _is_spoilt(xp: Any, n: int, clusters: Any, chance: Any) -> Any:
    """Whether the number of distinct values, or of repeats, is off by more than the tolerance."""
    clusters, chance = xp.broadcast_arrays(clusters.astype(np.float32), xp.float32(chance))
    allowed = xp.maximum(_TOLERANCE * xp.minimum(clusters, float(n) - clusters), _FEW)
    return clusters * clusters * chance / 2 > allowed
