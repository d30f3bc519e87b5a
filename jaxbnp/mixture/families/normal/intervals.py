"""A normal value that is known only to lie in one of some intervals, or at one of some points.

Censoring gives one interval. Bounds reflect the line into them, so each value has mirror images.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.normal.full import Gaussian
from jaxbnp.mixture.families.normal.missing import IncompleteGaussian, emptied, pull_of, whitening
from jaxbnp.variates.stream import Stream

# Further out than this the normal cdf underflows, and the tail is all but exponential.
_FAR = -35.0


class Intervals(NamedTuple):
    values: Any
    """As for `Gaussian`, with one response, which is latent."""
    blur: Any
    lower: Any
    """Shaped (n, images)."""
    upper: Any
    """None if every interval is a point."""


def _on_the_left(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The mirror image, where that is further left, since a cdf near 1 has no digits left."""
    flipped = low > -high
    return jnp.where(flipped, -high, low), jnp.where(flipped, -low, high), jnp.where(flipped, -1, 1)


def _log_masses(mean: Array, deviation: Array, rows: Any) -> Array:
    low = (rows.lower - mean) / deviation
    of_points = -low * low / 2 - jnp.log(deviation) - math.log(2 * math.pi) / 2
    if rows.upper is None:
        return of_points
    low, high = log_ndtr(jnp.stack(_on_the_left(low, (rows.upper - mean) / deviation)[:2]), 8)
    of_intervals = high + jnp.log(-jnp.expm1(jnp.minimum(low - high, 0)))
    return jnp.where(rows.lower == rows.upper, of_points, of_intervals)


def _truncated_normal(uniform: Array, low: Array, high: Array) -> Array:
    low, high, sign = _on_the_left(low, high)
    below, up_to = log_ndtr(jnp.stack([low, high]), 8)
    log_share = jnp.log1p(uniform * jnp.expm1(below - up_to))
    drawn = jnp.where(high > _FAR, ndtri(jnp.exp(up_to + log_share)), high - log_share / high)
    return sign * drawn.clip(low, high)


@pytree
@dataclass(frozen=True)
class GaussianInIntervals(Gaussian):
    def has_latent_values(self, rows: Any) -> bool:
        return True

    @staticmethod
    def _moments(atoms: Array) -> tuple[Array, Array]:
        variance = -0.5 / atoms[..., 2:]
        return atoms[..., 1:2] * variance, jnp.sqrt(variance)

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        seen, blur = rows.values[:, 0, 0], 0 if rows.blur is None else rows.blur[:, 0, 1]
        logs = jax.nn.logsumexp(_log_masses(*self._moments(atoms[:, None]), rows), axis=-1)
        return seen * (logs + atoms[:, 2:] * (blur + self.floor[0, 1, 1]))

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        mean, deviation = self._moments(atoms)
        race = _log_masses(mean, deviation, rows) - jnp.log(stream.exponential(rows.lower.shape))
        image = race.argmax(axis=1, keepdims=True)
        value = jnp.take_along_axis(rows.lower, image, axis=1)
        if rows.upper is not None:
            end = jnp.take_along_axis(rows.upper, image, axis=1)
            low, high = (value - mean) / deviation, (end - mean) / deviation
            drawn = mean + deviation * _truncated_normal(stream.uniform(value.shape), low, high)
            value = jnp.where(value == end, value, drawn)
        seen = rows.values[..., 0]
        return rows._replace(values=jnp.stack([seen, seen * value], axis=-1))


class CensoredRows(NamedTuple):
    """As `IncompleteRows`. The last of a row's missing cells lies between two ends."""

    values: Any
    blur: Any
    missing: Any
    lower: Any
    upper: Any


@jax.vmap
def _last_cell(form: Array, z: Array, missing: Array) -> tuple[Array, Array]:
    """Its mean and deviation, with the other missing cells integrated out."""
    row = whitening(form, missing)[0][-1]
    deviation = jnp.where(missing[-1:] > 0, row[-1:], 1)
    return deviation * (row @ pull_of(form, z, missing)), deviation


@pytree
@dataclass(frozen=True)
class CensoredGaussian(IncompleteGaussian):
    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        z = emptied(rows).values[:, 0]

        def of_atom(form: Array) -> Array:
            forms = jnp.broadcast_to(form, (len(z), *form.shape))
            return z[:, 0] * _log_masses(*_last_cell(forms, z, rows.missing), rows)[:, 0]

        of_intervals = jax.vmap(of_atom)(self.quadratic_forms(atoms)[:, 0])
        return super().log_likelihoods(atoms, rows) + of_intervals

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        """The root is triangular, so the last cell depends on the last normal alone."""
        forms, z = self.quadratic_forms(atoms)[:, 0], emptied(rows).values[:, 0]
        mean, deviation = _last_cell(forms, z, rows.missing)
        low, high = (rows.lower - mean) / deviation, (rows.upper - mean) / deviation
        last = jnp.where(low == high, low, _truncated_normal(stream.uniform(low.shape), low, high))
        return self._filled(atoms, rows, stream.normal(rows.missing.shape).at[:, -1:].set(last))
