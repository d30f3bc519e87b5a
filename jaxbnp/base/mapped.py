"""The law of a monotone function of a variable."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape, float_dtype
from jaxbnp._xla import loops
from jaxbnp._xla.derivative import constant
from jaxbnp.base.bisection import first_float
from jaxbnp.base.marginals import Function, IndependentCoordinates, Marginal, cast, interior, within

_SIZES = 2.0 ** np.arange(-12, 21)
_PROBES = np.concatenate([[-np.inf], -_SIZES[::-1], [0], _SIZES, [np.inf]])


@dataclass(frozen=True)
class Mapped(Marginal):
    """A library's word that a map rises holds only on that map's domain, so this tries it."""

    inner: Marginal
    forward: Function
    inverse: Function
    has_atoms: bool
    images: Array
    """Of points that ascend across the inner bounds."""

    @classmethod
    def of(
        cls, inner: Marginal, forward: Function, inverse: Function, shape: Shape, has_atoms: bool
    ) -> Marginal:
        """`shape` is that of one draw for each member."""
        if isinstance(inner, IndependentCoordinates):
            mapped = cls.of(inner.coordinates, forward, inverse, shape, has_atoms)
            return IndependentCoordinates(mapped, inner.event_rank)
        probes = jnp.asarray(_PROBES, float_dtype()).reshape(-1, *(1,) * len(shape))
        probes = jnp.broadcast_to(probes, (len(_PROBES), *shape))
        lower, upper = (constant(cast(bound, probes)) for bound in inner.bounds())
        images = constant(cast(forward(jnp.clip(probes, lower, upper)), probes))
        return cls(inner, forward, inverse, has_atoms, images)

    @property
    def _falls(self) -> Array:
        return jnp.any(self.images[1:] < self.images[:-1], axis=0)

    def is_sound(self) -> Array:
        rises = jnp.any(self.images[1:] > self.images[:-1], axis=0)
        defined = ~jnp.isnan(self.images[1:-1]).any(axis=0)
        return defined & ~(rises & self._falls) & jnp.all(self.inner.is_sound())

    def bounds(self) -> tuple[Any, Any]:
        first, last = self.images[0], self.images[-1]
        lower, upper = jnp.where(self._falls, last, first), jnp.where(self._falls, first, last)
        return jnp.where(lower == lower, lower, -jnp.inf), jnp.where(upper == upper, upper, jnp.inf)

    def cdf(self, x: Array) -> Array:
        lower, upper = (cast(bound, x) for bound in self.bounds())

        def between_bounds(x: Array) -> Array:
            falls = jnp.broadcast_to(self._falls, x.shape)
            level = self.inner.cdf(self._threshold(x, falls))
            return jnp.where(falls, 1 - level, level)

        is_below = (x < lower) | (x == -jnp.inf) if self.has_atoms else x <= lower
        level = within(between_bounds, x, is_below, x >= upper, interior(lower, upper))
        return jnp.where(jnp.broadcast_to(self.is_sound(), x.shape), level, jnp.nan)

    def _threshold(self, x: Array, falls: Array) -> Array:
        """The last y that maps to at most x or, if the map falls, to above x."""
        lower, upper = (constant(cast(bound, x)) for bound in self.inner.bounds())

        def is_past(y: Array) -> Array:
            return (cast(self.forward(jnp.clip(y, lower, upper)), x) > x) != falls

        def search() -> Array:
            return first_float(is_past, constant(x))[0]

        # The inverse may round to the wrong side of an atom, or take another branch than the draws.
        if self.has_atoms:
            return self._with_slope(search(), x)
        y = constant(cast(self.inverse(x), x))
        astray = ~((y >= lower) & (y <= upper))
        y = loops.cond(astray.any(), lambda: jnp.where(astray, search(), y), lambda: y)
        return self._with_slope(y, x)

    def _with_slope(self, y: Array, x: Array) -> Array:
        """Newton's steps from the answer move it nowhere, but two carry three derivatives."""
        moved = jnp.where(jnp.isfinite(y), y, 1)
        for _ in range(2):
            image, slope = jax.jvp(
                lambda y: cast(self.forward(y), x), (moved,), (jnp.ones_like(y),)
            )
            usable = jnp.isfinite(image) & jnp.isfinite(slope) & (slope != 0)
            miss = jnp.where(usable, image - x, 0)
            moved -= (miss - constant(miss)) / jnp.where(usable, slope, 1)
        return y + (moved - constant(moved))

    @property
    def has_smooth_quantile(self) -> bool:
        return self.inner.has_smooth_quantile

    def quantile(self, q: Array) -> Array:
        if not self.has_smooth_quantile:
            return super().quantile(q)
        y = self.inner.quantile(jnp.where(jnp.broadcast_to(self._falls, q.shape), 1 - q, q))
        sound = jnp.broadcast_to(self.is_sound(), q.shape)
        return jnp.where(sound, cast(self.forward(y), q), jnp.nan)
