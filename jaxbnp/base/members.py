"""Moving between the axes of paths and the members of a batch of bases.

Paths have leading axes `shape`, to which the batch broadcasts. An adapter wants the values of
all paths that share a member together, shaped (m,) + batch.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape


def _axes(shape: Shape, batch: Shape) -> list[int]:
    """The axes of paths and of their values, with those that tell members apart last."""
    padded = (1,) * (len(shape) - len(batch)) + batch + (1,)
    return sorted(range(len(padded)), key=lambda axis: padded[axis] != 1)


def by_member(values: Array, shape: Shape, batch: Shape) -> Array:
    """From shape + (n,) + any further axes, to (m,) + batch + those axes."""
    rank = len(shape) + 1
    m, rest = math.prod(values.shape[:rank]) // math.prod(batch), values.shape[rank:]
    return values.transpose(*_axes(shape, batch), *range(rank, values.ndim)).reshape(
        m, *batch, *rest
    )


def by_path(values: Array, shape: Shape, batch: Shape, n: int) -> Array:
    """The inverse of `by_member`."""
    axes, rest = _axes(shape, batch), values.shape[1 + len(batch) :]
    values = values.reshape(*((*shape, n)[axis] for axis in axes), *rest)
    return values.transpose(*np.argsort(axes), *range(len(axes), values.ndim))


def member_numbers(shape: Shape, batch: Shape) -> Array:
    """Which member of the flattened batch each path has."""
    return jnp.broadcast_to(jnp.arange(math.prod(batch), dtype=jnp.int32).reshape(batch), shape)
