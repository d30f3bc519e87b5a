"""From jumps to weights."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.logs import log
from jaxbnp._xla.sorts import mend_order
from jaxbnp.measure import Weights


def without_residual(log_weights: Array) -> Weights:
    return Weights(log_weights, jnp.full_like(log_weights[:, 0], -jnp.inf), closed=True)


def normalize_ranked(log_jumps: Array) -> Array:
    """Log weights from descending log jumps, which may all lie far below 0."""
    relative = mend_order(log_jumps - lax.stop_gradient(log_jumps[..., :1]))
    return relative - log(jnp.exp(relative).sum(axis=-1, keepdims=True))
