"""Metropolis random walks in a few coordinates."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp.variates.stream import Stream

LONGEST_STEP = 2.5


def walk(stream: Stream, log_target: Callable[[Array], Array], start: Array, steps: Array) -> Array:
    """Try each step in turn. Coordinates lie along the first axis, and later axes are a batch."""

    def tried(here: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple, None]:
        point = here[0] + noise[0]
        height = log_target(point)
        moves = jnp.log(noise[1]) < height - here[1]
        return (jnp.where(moves, point, here[0]), jnp.where(moves, height, here[1])), None

    # The first step has no length, and only finds the target where the chain is.
    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    uniforms = stream.uniform((len(steps), *start.shape[1:]))
    return lax.scan(tried, (start, jnp.full_like(start[0], -jnp.inf)), (steps, uniforms))[0][0]


def steps_in_turn(
    stream: Stream, is_free: Array, batch: int, shortest: float, tries: int = 2
) -> Array:
    """A few for each coordinate, of random lengths, since the target's width is not known."""
    turns = np.tile(np.eye(len(is_free)), (tries, 1))
    shape = len(turns), 1, batch
    lengths = LONGEST_STEP * (shortest / LONGEST_STEP) ** stream.uniform(shape)
    return (is_free * turns)[..., None] * lengths * stream.normal(shape)
