"""Means over a law, by the trapezoid rule in its normal score, where integrands are smooth."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp.special.inversion import InvertibleLaw, signed_log_quantile, signed_normal_probability

_SCORES = np.linspace(-8, 8, 65)


def log_nodes(family: InvertibleLaw, *parameters: Array) -> Array:
    """Log quantiles at equally spaced normal scores, a row for each parameter, for `average`."""
    column = jnp.stack(parameters)[:, None]
    signed = signed_normal_probability(jnp.asarray(_SCORES, column.dtype))
    return signed_log_quantile(family, jnp.tile(signed, (column.size, 1)), column)


def log_gamma_nodes_on_host(*shapes: float) -> list[np.ndarray]:
    """`log_nodes` of gamma laws, in NumPy."""
    from scipy import special  # Deferred: SciPy is slow to import.

    def nodes(a: float) -> np.ndarray:
        if a > 1e7:  # Wilson and Hilferty's cube is then as good.
            return np.log(a) + 3 * np.log1p(_SCORES / np.sqrt(9 * a) - 1 / (9 * a))
        tails = special.ndtr(-abs(_SCORES))
        found = np.where(_SCORES < 0, special.gammaincinv(a, tails), special.gammainccinv(a, tails))
        return np.log(np.maximum(found, 1e-300))

    return list(map(nodes, shapes))


def average(values: Any) -> Any:
    """The mean of a function given at `log_nodes`, with an axis for each independent variable."""
    weights = np.exp(-(_SCORES**2) / 2)
    product = reduce(np.multiply.outer, [weights / weights.sum()] * values.ndim)
    return (values * product.astype(values.dtype)).sum()
