"""Integrals against paths."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import float_dtype
from jaxbnp.base import Base
from jaxbnp.measure.paths import Paths
from jaxbnp.measure.weights import require_no_residual


def _base_expectation(base: Base, f: Callable[[Array], ArrayLike], dtype: np.dtype) -> Array | None:
    """∫ f dH by the tanh-sinh rule, whose nodes crowd where a quantile function is singular."""
    reach = 3.1 if np.dtype(base.atom_dtype or dtype).itemsize == dtype.itemsize == 8 else 2.3
    t = np.linspace(-reach, reach, 2**14)
    q = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = q * (1 - q) * np.cosh(t)
    atoms = base.quantile(jnp.asarray(q, dtype))
    if atoms is None:
        return None
    values = jnp.asarray(jax.vmap(f)(atoms.astype(base.atom_dtype or dtype))).astype(dtype)
    return jnp.tensordot(
        jnp.asarray(weights / weights.sum(), dtype), values, 1, precision="highest"
    )


def expect(measure: Paths, f: Callable[[Array], ArrayLike], share: Any) -> Array:
    weights, residual, atoms = measure.rows()
    values = jnp.asarray(jax.vmap(jax.vmap(f))(atoms))
    dtype, value_shape = float_dtype(weights, values), values.shape[2:]
    values = values.astype(dtype).reshape(*weights.shape, math.prod(value_shape))
    used = measure.log_weights.reshape(*weights.shape, 1) != -jnp.inf
    total = jnp.sum(weights.astype(dtype)[..., None] * jnp.where(used, values, 0), axis=1)
    if share is None and not measure.closed:
        share = _base_expectation(measure.base, f, dtype)
        if share is None:
            require_no_residual(measure, "it has no quantile function, so pass base_expectation")
    if share is not None:
        share = jnp.broadcast_to(jnp.asarray(share, dtype), value_shape)
        total += residual.astype(dtype) * share.reshape(1, -1)
    return measure.base.guard(total.reshape(measure.shape + value_shape))
