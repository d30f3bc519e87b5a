"""Horner's rule, unrolled, for NumPy or JAX arrays."""

from collections.abc import Sequence
from typing import Any


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Σ coefficients[k] x^k."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
