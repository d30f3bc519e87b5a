"""Refusing derivatives that would be wrong."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.checks import is_traced
from jaxbnp._xla.derivative import with_derivative
from jaxbnp._xla.unpromised import passing_through


def _raise(*_: Any, reason: str) -> NoReturn:
    raise TypeError(reason)


# A tangent that raises only when it is used, so that a model may record a value,
# such as a cdf, beside the log density that it differentiates.
_refused_tangent = passing_through("refused_tangent", _raise, transpose=_raise)


def _guarded_zero(value: Array, reason: str) -> Array:
    def refuse(_: Array, inputs: Any, tangents: Any) -> Array:
        return _refused_tangent(tangents[0].sum(), reason=reason)

    return with_derivative(jnp.zeros_like(value, shape=()), refuse, value)


def refuse_gradient(output: Array, inputs: Any, reason: str) -> Array:
    """Return `output`, whose derivative in any leaf of `inputs` raises TypeError(reason)."""
    if not jnp.issubdtype(output.dtype, jnp.floating):
        return output
    for leaf in jax.tree.leaves(inputs):
        if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            output = output + _guarded_zero(leaf, reason).astype(output.dtype)
    return output
