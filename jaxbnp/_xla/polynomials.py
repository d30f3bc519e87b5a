"""Evaluating polynomials."""

from collections.abc import Sequence
from typing import Any

from jax import Array


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ coefficients[k] x^k, as even and odd Horner chains that a core can overlap."""
    square = x * x

    def horner(terms: Sequence[Any]) -> Array:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])
