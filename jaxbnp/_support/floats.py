"""The limits of an array's float type."""

import jax.numpy as jnp
from jax import Array


def is_double(x: Array) -> bool:
    return x.dtype.itemsize == 8


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def surely_concentrated(x: Array) -> float:
    """A gamma shape or a tilt at which a draw rounds to its mean, and nothing yet overflows."""
    return float(jnp.finfo(x.dtype).max) ** 0.8
