"""Whether draws from a path would miss the ties inside its residual."""

import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import is_traced
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp.measure.paths import Paths

_TOLERANCE = 0.01


def _typical_hidden_weight(weights: Array, residual: Array) -> Array:
    """The weight of the atom that a draw in the residual would really have hit."""
    place = jnp.cumsum(weights > 0, axis=-1, dtype=jnp.int32)
    used = place[..., -1:]
    tenth = jnp.maximum(used // 10, 1)
    is_late = (weights > 0) & (place > used - tenth)
    last = jnp.sum(weights, axis=-1, where=place == used)
    used, tenth = (count[..., 0].astype(weights.dtype) for count in (used, tenth))
    is_ranked = (tenth > 1) & (last <= jnp.min(weights, axis=-1, where=is_late, initial=1))
    # Ranked weights go on falling, as a power that shows in how much is left.
    if_ranked = last / (2 + jnp.minimum(residual / (used * last), 4))
    # In size-biased order, the next is like the last few.
    otherwise = jnp.sum(weights, axis=-1, where=is_late) / tenth
    return jnp.minimum(jnp.where(is_ranked, if_ranked, otherwise), residual)


@kernel(2)
def _misses_ties(log_weights: Array, log_residual: Array, size: int) -> Array:
    weights, residual, draws = jnp.exp(log_weights), jnp.exp(log_residual), float(size)
    repeats = (draws - 1) * _typical_hidden_weight(weights, residual)
    missed = draws * residual * repeats / (2 + repeats)
    distinct = draws * residual - jnp.expm1(-draws * weights).sum(axis=-1)
    return missed > jnp.maximum(_TOLERANCE * distinct, 1)


def misses_ties(paths: Paths, size: int) -> Array | None:
    """For each path, whether so many draws hold too many distinct values; None if none can."""
    # Fresh draws from a base with atoms tie by themselves.
    if paths.closed or paths.base.has_atoms or size < 2 or not paths.log_weights.size:
        return None
    flags = _misses_ties(*constant((paths.log_weights, paths.log_residual)), size)
    if is_traced(flags):
        return flags
    if flags.any():
        raise ValueError(
            f"up to {size * paths.residual.max():,.0f} of these {size:,} draws would fall in a "
            "path's residual, where they never tie, and so hold too many distinct values; use the "
            "process's sample_observations, which is exact, or draw the path with more atoms"
        )
    return None
