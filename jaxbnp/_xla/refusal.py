"""Refusing derivatives that would be wrong."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbnp._xla.derivative import with_derivative


def _raise(*_: Any, reason: str) -> NoReturn:
    raise TypeError(reason)


def _transpose(cotangent: Any, _: Any, *, reason: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(reason=reason)


# A tangent that raises only when it is used, so that a model may record a value,
# such as a cdf, beside the log density that it differentiates.
_refused_tangent = Primitive("refused_tangent")
_refused_tangent.def_impl(_raise)
_refused_tangent.def_abstract_eval(lambda tangent, *, reason: tangent)
mlir.register_lowering(_refused_tangent, _raise)
ad.deflinear2(_refused_tangent, _transpose)
batching.defvectorized(_refused_tangent)


def _guarded_zero(value: Array, reason: str) -> Array:
    def refuse(_: Array, inputs: Any, tangents: Any) -> Array:
        return _refused_tangent.bind(tangents[0].sum(), reason=reason)

    return with_derivative(jnp.zeros_like(value, shape=()), refuse, value)


def refuse_gradient(output: Array, inputs: Any, reason: str) -> Array:
    """Return `output`, whose derivative in any leaf of `inputs` raises TypeError(reason)."""
    if not jnp.issubdtype(output.dtype, jnp.floating):
        return output
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            output = output + _guarded_zero(leaf, reason).astype(output.dtype)
    return output
