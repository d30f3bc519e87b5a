"""The laws on the line that adapters translate distributions into.

A library's own cdf may assume a point of the support, or interpolate between atoms, so it is
trusted only for a plain law inside its bounds. Anything built from other laws is rebuilt here.
Arguments are shaped (m,) + the batch, and results have their dtype.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.floats import tiny
from jaxbnp._xla.derivative import constant
from jaxbnp.base.bisection import count_before, first_float, pick

Function = Callable[[Array], Array]


class Unavailable(ValueError):
    """The base cannot do this. The message says why, as a clause."""


class Marginal(ABC):
    @abstractmethod
    def cdf(self, x: Array) -> Array:
        """P(X ≤ x), anywhere on the line."""

    def bounds(self) -> tuple[Any, Any]:
        """An interval that holds the support."""
        return -jnp.inf, jnp.inf

    @property
    def has_smooth_quantile(self) -> bool:
        """Whether `quantile` can be differentiated."""
        return False

    def quantile(self, q: Array) -> Array:
        """The least x with P(X ≤ x) ≥ q."""
        before, least = first_float(lambda x: self.cdf(x) >= jnp.maximum(q, tiny(q)), q)
        # A cdf that is NaN on the way would have misled the search.
        return jnp.minimum(least, cast(self.bounds()[1], q)) + 0 * self.cdf(before)

    def is_sound(self) -> Any:
        """False where the parameters rule out this cdf, which is then NaN."""
        return True


def cast(value: Any, like: Array) -> Array:
    """In the dtype and shape of `like`."""
    return jnp.broadcast_to(jnp.asarray(value).astype(like.dtype), like.shape)


def interior(lower: Array, upper: Array) -> Array:
    """Some point between the bounds."""
    one_sided = jnp.where(lower > -jnp.inf, lower + 1 + abs(lower), upper - 1 - abs(upper))
    point = jnp.where((lower > -jnp.inf) & (upper < jnp.inf), lower / 2 + upper / 2, one_sided)
    return constant(jnp.where(jnp.isfinite(point), point, 0))


def within(cdf: Function, x: Array, is_below: Array, is_above: Array, inside: Array) -> Array:
    """Extend a cdf that is right only between its bounds, and may overflow near them."""
    # In one call, since a library's cdf may take seconds to compile.
    points = jnp.concatenate([inside[:1], jnp.where(is_below | is_above, inside, x)])
    usual, level = jnp.split(cast(cdf(points), points), [len(inside[:1])])
    usual = constant(usual)
    remote = jnp.isnan(level) & ((abs(x) > 1e6 * (1 + abs(inside))) | (abs(x) < 1e-6 * abs(inside)))
    is_limit, limit = is_below | is_above | remote, is_above | (~is_below & (x > inside))
    # Invalid parameters must show outside the support too.
    level = jnp.where(is_limit, limit.astype(x.dtype) + 0 * usual, level)
    # Rounding may pass the ends by an ulp; a clip would also cut the gradient there.
    level -= constant(level - jnp.clip(level, 0, 1))
    return jnp.where(jnp.isnan(x), jnp.nan, level)


def works(function: Function, *shapes: Any) -> bool:
    """Whether a library has really implemented a method."""
    try:
        jax.eval_shape(function, *shapes)
    except (NotImplementedError, ImportError):
        return False
    return True


@dataclass(frozen=True)
class Continuous(Marginal):
    inner_cdf: Function
    inner_quantile: Function | None
    log_density: Function
    lower: Any
    upper: Any

    def bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def cdf(self, x: Array) -> Array:
        lower, upper = cast(self.lower, x), cast(self.upper, x)
        return within(self.inner_cdf, x, x <= lower, x >= upper, interior(lower, upper))

    @property
    def has_smooth_quantile(self) -> bool:
        return self.inner_quantile is not None

    def quantile(self, q: Array) -> Array:
        if self.inner_quantile is None:
            return super().quantile(q)
        x = cast(self.inner_quantile(jnp.where((q == 0) | (q == 1), 0.5, q)), q)
        lower, upper = cast(self.lower, q), cast(self.upper, q)
        # A library's rounding may pass a bound.
        return jnp.where((q == 0) | (x < lower), lower, jnp.where((q == 1) | (x > upper), upper, x))


@dataclass(frozen=True)
class Counting(Marginal):
    """A law on the integers."""

    cdf_at_integers: Function
    log_mass: Function
    lower: Any
    upper: Any

    def bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def cdf(self, x: Array) -> Array:
        k, lower, upper = jnp.floor(x), cast(self.lower, x), cast(self.upper, x)
        is_below, inside = (k < lower) | (k == -jnp.inf), jnp.floor(interior(lower, upper))
        return within(self.cdf_at_integers, k, is_below, k >= upper, inside)


@dataclass(frozen=True)
class Finite(Marginal):
    """Ascending values and their masses, each along the last axis."""

    values: Array
    masses: Array

    @classmethod
    def on_indices(cls, masses: Array) -> "Finite":
        return cls(jnp.arange(masses.shape[-1]), masses)

    @classmethod
    def point(cls, value: Any) -> "Finite":
        return cls(jnp.asarray(value)[..., None], jnp.ones(1))

    def bounds(self) -> tuple[Any, Any]:
        return self.values[..., 0], self.values[..., -1]

    def _levels(self, dtype: Any) -> Array:
        sums = jnp.cumulative_sum(self.masses.astype(dtype), axis=-1, include_initial=True)
        return sums / sums[..., -1:]

    def cdf(self, x: Array) -> Array:
        count = count_before(self.values.astype(x.dtype), lambda value: value <= x, x.shape)
        return jnp.where(jnp.isnan(x), jnp.nan, pick(self._levels(x.dtype), count))

    def quantile(self, q: Array) -> Array:
        levels, target = self._levels(q.dtype)[..., 1:], jnp.maximum(q, tiny(q))
        count = count_before(levels, lambda level: level < target, q.shape)
        return pick(self.values.astype(q.dtype), count) + 0 * (q + cast(levels[..., -1], q))


@dataclass(frozen=True)
class Mixed(Marginal):
    """A mixture of laws of any kinds, with their weights along the last axis."""

    weights: Array
    components: Sequence[Marginal]

    def bounds(self) -> tuple[Any, Any]:
        lowers, uppers = zip(*(part.bounds() for part in self.components), strict=True)
        return _extreme(jnp.minimum, lowers), _extreme(jnp.maximum, uppers)

    def cdf(self, x: Array) -> Array:
        levels = jnp.stack([part.cdf(x) for part in self.components], axis=-1)
        return _average(levels, self.weights)

    def is_sound(self) -> Any:
        return jnp.stack([jnp.all(part.is_sound()) for part in self.components]).all()


@dataclass(frozen=True)
class MixedFamily(Marginal):
    """A mixture of the members along the last batch axis of one law."""

    weights: Array
    components: Marginal
    event_rank: int = 0

    def bounds(self) -> tuple[Any, Any]:
        lower, upper = map(jnp.atleast_1d, self.components.bounds())
        return lower.min(axis=-1), upper.max(axis=-1)

    def cdf(self, x: Array) -> Array:
        axis = x.ndim - self.event_rank
        each = jnp.repeat(jnp.expand_dims(x, axis), self.weights.shape[-1], axis)
        return _average(self.components.cdf(each), self.weights)

    def is_sound(self) -> Any:
        return self.components.is_sound()


def _extreme(choose: Callable[[Array, Array], Array], bounds: Sequence[Any]) -> Array:
    return reduce(choose, jnp.broadcast_arrays(*(jnp.asarray(b).astype(float) for b in bounds)))


def _average(levels: Array, weights: Array) -> Array:
    weights = cast(weights, levels)
    return jnp.sum(weights * levels, axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True)
class IndependentCoordinates(Marginal):
    """Vectors with independent coordinates, whose cdf compares them all."""

    coordinates: Marginal
    event_rank: int

    def cdf(self, x: Array) -> Array:
        return self.coordinates.cdf(x).prod(axis=tuple(range(-self.event_rank, 0)))

    def is_sound(self) -> Any:
        return self.coordinates.is_sound()
