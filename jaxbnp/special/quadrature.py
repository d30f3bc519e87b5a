"""Means over a law, by the trapezoid rule in its normal score, where integrands are smooth."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp.special.inversion import Family, signed_log_quantile, signed_normal_probability

_SCORES = np.linspace(-8, 8, 65)


def log_nodes(family: Family, *parameters: Array) -> Array:
    """Log quantiles at equally spaced normal scores, a row for each parameter, for `average`."""
    column = jnp.stack(parameters)[:, None]
    signed = signed_normal_probability(jnp.asarray(_SCORES, column.dtype))
    return signed_log_quantile(family, jnp.tile(signed, (column.size, 1)), column)


def average(values: Array) -> Array:
    """The mean of a function given at `log_nodes`, with an axis for each independent variable."""
    weights = np.exp(-(_SCORES**2) / 2)
    for _ in range(values.ndim):
        values = jnp.matmul(
            values, (weights / weights.sum()).astype(values.dtype), precision="highest"
        )
    return values
