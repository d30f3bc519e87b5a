"""Horner's rule, unrolled, for NumPy or JAX arrays."""

from collections.abc import Sequence
from typing import Any

from jax import Array, lax


def multiply_add(total: Any, x: Any, term: Any) -> Any:
    """total x + term. Where nothing needs promoting, `lax` traces it in a third of the time."""
    if not isinstance(x, Array) or x.weak_type:
        return total * x + term
    total, term = (x.dtype.type(y) if isinstance(y, float) else y for y in (total, term))
    is_plain = all(
        not isinstance(y, int) and y.dtype == x.dtype and y.shape in ((), x.shape)
        for y in (total, term)
    )
    return lax.add(lax.mul(total, x), term) if is_plain else total * x + term


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Σ coefficients[k] x^k."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = multiply_add(total, x, coefficient)
    return total
