"""Exact masses of the cells of a partition, as logs that are not yet normalized.

`cells` holds their base masses: a row for each path, or one row for all.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.exps import exp_once
from jaxbnp._xla.logs import log
from jaxbnp.variates.stable import draw_log_stable, draw_log_tilted_stable
from jaxbnp.weights.mixing import off_zero, stick_and_mass
from jaxbnp.weights.noise import KeyNoise


def _on_positive_cells(
    noise: KeyNoise, draw: Callable[[KeyNoise, Array], Array], cells: Array
) -> Array:
    positive = cells > 0
    return jnp.where(positive, draw(noise.only(positive), jnp.where(positive, cells, 1)), -jnp.inf)


def draw_cell(noise: KeyNoise, cells: Array) -> Array:
    """For each path, whether each cell holds one atom of the base."""
    edges = lax.cummax(jnp.where(cells > 0, jnp.cumsum(cells, axis=1), 0), axis=1)
    point = noise.stream.uniform((noise.paths, 1)) * edges[:, -1:]
    return (jnp.pad(edges[:, :-1], ((0, 0), (1, 0))) < point) & (point <= edges)


def gamma(noise: KeyNoise, concentration: Array, cells: Array) -> Array:
    tiny = jnp.finfo(cells.dtype).tiny ** 0.9

    def draw(noise: KeyNoise, cell: Array) -> Array:
        return noise.log_gamma(jnp.maximum(concentration * cell, tiny), cells.shape[1])

    return _on_positive_cells(noise, draw, cells)


def stable(noise: KeyNoise, discount: Array, cells: Array) -> Array:
    def draw(noise: KeyNoise, cell: Array) -> Array:
        shape = (noise.paths, cells.shape[1])
        return log(cell) / discount + draw_log_stable(noise.stream, discount, shape)

    return _on_positive_cells(noise, draw, cells)


def inverse_gaussian(noise: KeyNoise, concentration: Array, cells: Array) -> Array:
    def draw(noise: KeyNoise, cell: Array) -> Array:
        return log(cell) + noise.log_inverse_gaussian(
            log(concentration) + log(cell), cells.shape[1]
        )

    return _on_positive_cells(noise, draw, cells)


def generalized_gamma(noise: KeyNoise, discount: Array, log_mass: Array, cells: Array) -> Array:
    alpha = off_zero(discount)
    # As for the jumps: below this mass the process is stable, and the cells would lose digits.
    log_mass = jnp.maximum(log_mass, log(alpha) - 40)

    def draw(noise: KeyNoise, cell: Array) -> Array:
        shape = (noise.paths, cells.shape[1])
        return draw_log_tilted_stable(noise.stream, alpha, log_mass + log(cell), shape)

    return _on_positive_cells(noise, draw, cells)


def pitman_yor(noise: KeyNoise, discount: Array, concentration: Array, cells: Array) -> Array:
    """These are normalized."""
    log_stick, log_left, log_mass = stick_and_mass(noise, discount, concentration)
    logs = generalized_gamma(noise, discount, log_mass, cells)
    logs -= lax.stop_gradient(logs.max(axis=1, keepdims=True))
    log_rest = logs + (log_left - log(exp_once(logs).sum(axis=1, keepdims=True)))
    holds_stick = draw_cell(noise, cells)
    log_held = jnp.where(holds_stick, log_rest, -jnp.inf).max(axis=1, keepdims=True)
    return jnp.where(holds_stick, jnp.logaddexp(log_held, log_stick), log_rest)
