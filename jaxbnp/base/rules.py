"""Quadrature rules: from a function's values at fixed points, its integral and the error.

The points do not depend on the function, so each rule compiles once for all functions.
Points are shaped (copies, m) + batch, with a copy for each component of a mixture. Values
have one more axis, for the function's outputs.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.derivative import constant
from jaxbnp._xla.pytrees import pytree

# On each panel, Gauss's three-point rule is the answer. Simpson's rule checks it, and sees a step
# anywhere in the panel because it reads the ends.
_PLACES = np.array([0, 0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15), 1])
_GAUSS, _SIMPSON = np.array([0, 5, 8, 5, 0]) / 18, np.array([1, 0, 4, 0, 1]) / 6
_BULK_PANELS, _TAIL_PANELS = 4096, 1024
_PANELS_FOR_A_RATE = 16


class Integral(NamedTuple):
    value: Array
    size: Array
    """The integral of the absolute value."""
    error: Array


def _places(panels: int) -> np.ndarray:
    return ((np.arange(panels)[:, None] + _PLACES) / panels).ravel()


def bulk_places() -> np.ndarray:
    return _places(_BULK_PANELS)


def tail_times(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Logs of distances, out to where floats end, and their derivative in the place."""
    stretch = math.log(math.log(np.finfo(dtype).max) + 40)
    times = np.expm1(stretch * _places(_TAIL_PANELS))
    return times, stretch * (times + 1)


def _along(vector: np.ndarray, like: Array, axis: int) -> Array:
    return jnp.asarray(vector, like.dtype).reshape(
        [-1 if i == axis else 1 for i in range(like.ndim)]
    )


def _by_panel(terms: Array) -> Array:
    return terms.reshape(len(terms), -1, len(_PLACES), *terms.shape[2:])


def _panel_sums(panels: Array, height: Array) -> Integral:
    """The error is in full for a pole, but for a step it counts only against the step's height."""
    width = 1 / panels.shape[1]
    value = width * jnp.sum(panels * _along(_GAUSS, panels, 2), axis=(1, 2))
    panels = constant(panels)
    size = width * jnp.sum(abs(panels) * _along(_GAUSS, panels, 2), axis=(1, 2))
    gaps = width * jnp.sum(panels * _along(_GAUSS - _SIMPSON, panels, 2), axis=2)
    gap = jnp.maximum(abs(gaps.sum(axis=1)), abs(gaps).max(axis=1))
    # A pole stands above the panels on both sides of it, as a step does not.
    tops = abs(panels).max(axis=2)
    spikes = jnp.maximum(tops[:, 2:-2] - jnp.maximum(tops[:, :-4], tops[:, 4:]), 0).max(axis=1)
    return Integral(
        value, size, gap * jnp.where(height > size, size / height, 1) + width * spikes / 8
    )


@dataclass(frozen=True)
class Rule:
    points: Array
    share: Array
    """What each copy's integral is multiplied by, shaped (copies,) + batch."""

    def apply(self, values: Array) -> Integral:
        raise NotImplementedError


@pytree
@dataclass(frozen=True)
class Sum(Rule):
    """For atoms of the base."""

    masses: Array

    def apply(self, values: Array) -> Integral:
        masses = self.masses[..., None]
        terms = masses * jnp.where(masses == 0, 0, values)
        size = constant(abs(terms).sum(axis=1))
        return Integral(terms.sum(axis=1), size, jnp.zeros_like(size))


@pytree
@dataclass(frozen=True)
class Bulk(Rule):
    """For quantiles at `bulk_places`."""

    def apply(self, values: Array) -> Integral:
        panels = _by_panel(values)
        sizes = constant(abs(values))
        # A height that holds over several stretches of the points, as a pole's does not.
        stretches = sizes.reshape(len(sizes), 512, -1, *sizes.shape[2:]).min(axis=2)
        height = jnp.maximum(jnp.sort(stretches, axis=1)[:, -4], jnp.minimum(sizes.max(axis=1), 1))
        found = _panel_sums(panels, height)
        ends = (_error_of_ties(self.points[:, ::way], values[:, ::way]) for way in (1, -1))
        return found._replace(error=found.error + constant(sum(ends)))


def _error_of_ties(points: Array, values: Array) -> Array:
    """Quantiles that round to the first one, as by underflow, hide how f moves before the next."""
    is_tied = (points == points[:, :1])[..., None]
    ties, after = is_tied.sum(axis=1, keepdims=True), is_tied.argmin(axis=1, keepdims=True)
    jump = abs(jnp.take_along_axis(values, after, axis=1) - values[:, :1])
    return jnp.where(ties > 1, jump * ties.astype(jump.dtype) / points.shape[1], 0)[:, 0]


@pytree
@dataclass(frozen=True)
class Tail(Rule):
    """For points at `tail_times`. Past the last usable one, it continues a power law."""

    log_weights: Array
    """For each unit of time, and -inf where a point is beyond the floats."""
    normalized: bool = field(metadata={"static": True})
    """Whether the weights should be scaled to sum to 1."""

    def apply(self, values: Array) -> Integral:
        if not self.normalized:
            return self._unscaled(values)
        first, outputs = values[:, 0], values.shape[-1]
        parts = values, values - first[:, None], jnp.ones_like(values[..., :1])
        together = self._unscaled(jnp.concatenate(parts, axis=-1))
        found, changes, (mass, *_) = (
            Integral(*(x[..., i * outputs : (i + 1) * outputs] for x in together)) for i in range(3)
        )
        # For a nearly constant function, scaling cancels the weights' own error.
        level = changes.error < found.error
        value = jnp.where(level, first * mass + changes.value, found.value)
        found = Integral(value, found.size, jnp.where(level, changes.error, found.error))
        # The whole tail may lie within rounding of its first point. Its last is then a little
        # further in, and shows whether the function still moves there.
        spread = mass > 0.5
        scaled = (x / jnp.where(spread, mass, 1) for x in found)
        lumped = first, abs(first), 4 * constant(abs(first - values[:, -1]))
        return Integral(*(jnp.where(spread, x, y) for x, y in zip(scaled, lumped, strict=True)))

    def _unscaled(self, values: Array) -> Integral:
        times, speeds = tail_times(values.dtype)
        log_weights = _by_panel(jnp.broadcast_to(self.log_weights[..., None], values.shape))
        values = _by_panel(values)
        in_range, finite = (log_weights > -jnp.inf).all(axis=2), jnp.isfinite(values).all(axis=2)
        count = jnp.argmin(in_range & finite, axis=1, keepdims=True)
        count = jnp.where((in_range & finite).all(axis=1, keepdims=True), _TAIL_PANELS, count)
        usable = (_along(np.arange(_TAIL_PANELS), count, 1) < count)[:, :, None]
        # In two halves, since a weight may underflow where its term does not.
        root = jnp.exp(jnp.where(usable, log_weights, 0) / 2)
        terms = jnp.where(usable, values, 0) * root * root

        def at_end(array: Array, steps_back: int = 0) -> Array:
            panel = jnp.maximum(count - 1 - steps_back * _PANELS_FOR_A_RATE, 0)
            return jnp.take_along_axis(array[:, :, -1], panel, axis=1)[:, 0]

        ends = jnp.broadcast_to(_by_panel(_along(times, values[:, :, 0], 1)), terms.shape)
        rest = _continuation(
            [at_end(terms, i) for i in range(3)], [at_end(ends, i) for i in range(3)]
        )
        height = jnp.minimum(jnp.where(usable, constant(abs(values)), 0).max(axis=(1, 2)), 1)
        total = _panel_sums(terms * _by_panel(_along(speeds, values[:, :, 0], 1)), height)
        # A value that is not finite is an overflow only after huge values, or very far out.
        failed = jnp.take_along_axis(in_range & ~finite, count, axis=1, mode="clip")[:, 0]
        early = (abs(at_end(values)) < jnp.finfo(values.dtype).max ** 0.25) & (at_end(root) > 1e-8)
        value = total.value + rest.value + jnp.where(failed & early, jnp.nan, 0)
        error = jnp.minimum(total.error + rest.error, 10 * total.size)
        return Integral(value, total.size + rest.size, error)


def _continuation(terms: list[Array], times: list[Array]) -> Integral:
    """What lies beyond `terms[0]`, if the decay from `terms[2]` and `terms[1]` goes on."""
    positive = (terms[0] != 0) & (terms[1] != 0) & (terms[2] != 0) & (times[1] > times[2])
    logs = [jnp.log(abs(jnp.where(positive, term, 1))) for term in terms]
    rate, earlier = (
        (logs[i + 1] - logs[i]) / jnp.where(positive, times[i] - times[i + 1], 1) for i in (0, 1)
    )
    decays = positive & (rate > 1e-3)
    value = jnp.where(decays, terms[0], 0) / jnp.where(decays, rate, 1)
    size = constant(abs(value))
    drift = constant(abs(earlier - rate) / jnp.where(decays, rate, 1))
    return Integral(value, size, jnp.where(decays, 4 * drift * size, 1e6 * constant(abs(terms[0]))))
