"""Normal approximations to each cluster's posterior, and the proposals made from them.

Metropolis and Hastings correct whatever these get wrong, so they need only be deterministic.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.shapes import align
from jaxbnp._xla.blocks import on_cpu
from jaxbnp._xla.matrices import one_at_a_time
from jaxbnp.mixture.targets.general import GeneralTarget, Members, sums

_STEP_LENGTHS = 4.0 ** -np.arange(5)
_OCTAVES = np.arange(-14, 12)
REACH = 5.0
"""The longest move of an atom, in the base's spreads. Far out, a likelihood may take hours."""


class Approximation(NamedTuple):
    """One for each cluster, along the leading axes."""

    centre: Array
    root: Array
    """From standard normals to deviations."""
    inverse_root: Array
    log_volume: Array

    def scaled(self, factor: Array) -> "Approximation":
        matrix, size = factor[..., None, None], self.centre.shape[-1]
        log_volume = self.log_volume + size * jnp.log(factor)
        return Approximation(
            self.centre, self.root * matrix, self.inverse_root / matrix, log_volume
        )


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def approximate(
    target: GeneralTarget, points: Array, members: Members, spread: Array
) -> Approximation:
    """Centred one Newton step from each point. Curvature of the wrong sign counts as its size."""

    def total(points: Array) -> Array:
        of_base, of_items = target.terms(points, members.of_item)
        return of_base.sum() + sums(of_items, members, len(points)).sum()

    # The clusters are independent, so one product gives a column of every cluster's Hessian.
    slope, product = jax.linearize(jax.grad(total), points)
    basis = jnp.eye(points.shape[1], dtype=points.dtype)
    columns = lax.map(lambda e: product(jnp.broadcast_to(e, points.shape)), basis, batch_size=4)
    curvature = -jnp.moveaxis(columns, 0, -1)
    usable = jnp.isfinite(curvature).all(axis=(1, 2)) & jnp.isfinite(slope).all(axis=1)
    curvature, slope = (
        jnp.where(usable[:, None, None], curvature, 0),
        jnp.where(usable[:, None], slope, 0),
    )
    floor = 0.05 / spread[None] ** 2
    unit = lax.rsqrt(abs(jnp.diagonal(curvature, axis1=1, axis2=2)) + floor)
    if len(basis) == 1:
        sizes, axes = jnp.ones_like(unit), jnp.ones_like(curvature)
    else:
        sizes, axes = one_at_a_time(
            jnp.linalg.eigh, curvature * unit[:, :, None] * unit[:, None, :]
        )
        sizes = abs(sizes) + jnp.sum(axes**2 * (floor * unit**2)[:, :, None], axis=1) + 1e-6
    root = unit[:, :, None] * axes * lax.rsqrt(sizes)[:, None, :]
    inverse_root = jnp.swapaxes(axes / unit[:, :, None] * jnp.sqrt(sizes)[:, None, :], 1, 2)
    step = _times(root, _times(jnp.swapaxes(root, 1, 2), slope))
    log_volume = jnp.sum(jnp.log(unit) - jnp.log(sizes) / 2, axis=1)
    return Approximation(points + step, root, inverse_root, log_volume)


def is_within_reach(new: Array, old: Array, spread: Array) -> Array:
    """It is symmetric in the two, so a move that refuses all others stays exact."""
    return jnp.all(jnp.divide(*align(abs(new - old), spread)) < REACH, axis=-1)


def climb(
    target: GeneralTarget, points: Array, members: Members, spread: Array, so_far: Any = 0
) -> Approximation:
    """The same, centred at the best of some shortened Newton steps, whose reach grows `so_far`."""
    normal, before = (
        approximate(target, points, members, spread),
        target.terms(points, members.of_item),
    )
    lengths = jnp.asarray(_STEP_LENGTHS, points.dtype)
    step = normal.centre - points
    step /= jnp.maximum(abs(step) / (REACH * spread[None] + so_far), 1).max(axis=1, keepdims=True)
    gains = lax.map(
        lambda length: target.gain(points + length * step, before, members),
        lengths,
        batch_size=None if on_cpu() else len(lengths),
    )
    length = jnp.where(gains.max(axis=0) > 0, lengths[gains.argmax(axis=0)], 0)
    return normal._replace(
        centre=jnp.where(length[:, None] > 0, points + length[:, None] * step, points)
    )


def blank(points: Array) -> Approximation:
    matrices = jnp.zeros((*points.shape, points.shape[-1]), points.dtype)
    return Approximation(points, matrices, matrices, jnp.zeros(points.shape[:-1], points.dtype))


class Scattered(NamedTuple):
    """A normal law at a random power of two times its scale.

    The wide scales let a chain return from far away, and the narrow ones serve where a likelihood
    has no curvature to go by.
    """

    normal: Approximation
    chances: Array
    """Of each octave, along the last axis."""

    @classmethod
    def mostly(cls, normal: Approximation, share: float, up_to: Array | None = None) -> "Scattered":
        """With this share at its own scale, or evenly from there up to a multiple of it."""
        scales = jnp.broadcast_to(_scales(normal.centre), (*normal.log_volume.shape, _OCTAVES.size))
        usual = (scales >= 1) & (scales <= (1 if up_to is None else up_to[..., None]))
        usual = usual.astype(scales.dtype)
        return cls(
            normal, share * usual / usual.sum(-1, keepdims=True) + (1 - share) / _OCTAVES.size
        )

    def draw(self, uniform: Array, z: Array) -> Array:
        octave = jnp.sum(jnp.cumsum(self.chances, axis=-1)[..., :-1] < uniform[..., None], axis=-1)
        return self.normal.centre + _scales(z)[octave][..., None] * _times(self.normal.root, z)

    def log_density(self, points: Array) -> Array:
        scales = jnp.broadcast_to(_scales(points), self.chances.shape)
        square = _square(self.normal, points)[..., None] / scales**2
        terms = jnp.log(self.chances) - square / 2 - points.shape[-1] * jnp.log(scales)
        return jax.nn.logsumexp(terms, axis=-1) - _log_constant(self.normal)


def _scales(like: Array) -> Array:
    return jnp.asarray(2.0**_OCTAVES, like.dtype)


def _square(normal: Approximation, points: Array) -> Array:
    return jnp.sum(_times(normal.inverse_root, points - normal.centre) ** 2, axis=-1)


def _log_constant(normal: Approximation) -> Array:
    return normal.log_volume + normal.centre.shape[-1] * math.log(2 * math.pi) / 2
