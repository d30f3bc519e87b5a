"""The user's view of random measures. Each operation checks, then calls its own file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    NUMBER,
    PROBABILITY,
    ShapeLike,
    as_shape,
    check_key,
    checked_float,
    float_dtype,
    is_traced,
)
from jaxbnp._support.memory import check_fits
from jaxbnp.base import Base
from jaxbnp.measure import cdf, choosing, expectation
from jaxbnp.measure.paths import Paths, per_base
from jaxbnp.measure.weights import Weights


@register_dataclass
@dataclass(frozen=True, eq=False)
class RandomMeasure(Weights):
    """Σ wᵢ δ(atomᵢ) + residual · H, for one or many paths."""

    atoms: Array
    """Shaped (..., n) + the shape of one atom."""
    _base: Base

    @classmethod
    def from_weights(cls, weights: Weights, atoms: ArrayLike, base: Any = None) -> "RandomMeasure":
        """Place weights on atoms. `base` is H, as for a process."""
        base, atoms = Base.wrap(base), jnp.asarray(atoms)
        expected = weights.log_weights.shape + base.event_shape
        if atoms.shape != expected:
            raise ValueError(f"atoms must have shape {expected}, got {atoms.shape}")
        flags: dict[str, Any] = {"exhausted": weights.exhausted, "closed": weights.closed}
        return cls(weights.log_weights, weights.log_residual, atoms, base, **flags)

    @property
    def base(self) -> Any:
        return self._base.source

    @property
    def base_measure(self) -> Base:
        """H, behind the interface that every kind of base shares."""
        return self._base

    def __getitem__(self, index: Any) -> Self:
        selected = super().__getitem__(index)
        path = jnp.arange(math.prod(self.shape)).reshape(self.shape)[index]

        def pick(leaf: Array, leading: int) -> Array:
            flat = jnp.reshape(leaf, (-1, *jnp.shape(leaf)[leading:]))
            return flat[path // math.prod(self.shape[leading:])]

        stacked = self._base.stacked_axes
        base = jax.tree.map(partial(pick, leading=stacked), self._base) if stacked else self._base
        return replace(selected, atoms=pick(self.atoms, len(self.shape)), _base=base)

    def map(self, function: Callable[["RandomMeasure"], Any]) -> Any:
        """`jax.vmap(function)` along the first axis of paths, which may share one base."""
        if self._base.stacked_axes:
            return jax.vmap(function)(self)
        shared = self._base
        return jax.vmap(lambda path: function(replace(path, _base=shared)))(
            replace(self, _base=Base.wrap(None))
        )

    def cdf(self, x: ArrayLike, *, base_cdf: ArrayLike | None = None) -> Array:
        """P((-∞, x]), shaped (...) + x.shape. Vector atoms take points shaped like them.

        `base_cdf` is H((-∞, x]), needed only if there is a residual and the base has no cdf.
        """
        x = checked_float(float_dtype(self.log_weights, self.atoms), "x", x, NUMBER)
        event = self._base.event_shape
        if x.shape[x.ndim - len(event) :] != event:
            raise ValueError(f"x must end in the shape of an atom, {event}, got {x.shape}")
        check_fits(math.prod(self.shape) * x.size, x.dtype)
        return cdf.cdf(self._paths(), x, base_cdf)

    def quantile(self, q: ArrayLike) -> Array:
        """The least x with P((-∞, x]) ≥ q, shaped (...) + q.shape."""
        if self._base.event_shape:
            raise ValueError(f"quantile needs scalar atoms, got shape {self._base.event_shape}")
        q = checked_float(float_dtype(self.log_weights, self.atoms), "q", q, PROBABILITY)
        check_fits(math.prod(self.shape) * q.size, q.dtype)
        return cdf.quantile(self._paths(), q)

    def expect(
        self, f: Callable[[Array], ArrayLike], *, base_expectation: ArrayLike | None = None
    ) -> Array:
        """∫ f dP, shaped (...) + the shape of f's value. f takes one atom.

        `base_expectation` is ∫ f dH. Without it, that is found by quadrature on H's quantile
        function: near rounding for a smooth f and H, and within 2e-4 for each unit step.
        """
        return per_base(
            lambda measure: expectation.expect(measure, f, base_expectation), self._paths()
        )

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent observations from each path, shaped `shape + (...)` + an atom's shape.

        One that falls in the residual is a fresh draw from H.
        """
        check_key(key)
        shape = as_shape(shape)
        check_fits(math.prod(shape + self.shape + self._base.event_shape), self.atoms.dtype)
        return choosing.sample(self._paths(), key, shape)

    def _paths(self) -> Paths:
        """Mark a residual that is visibly zero, before `jit` hides it."""
        closed = self.closed or (
            not is_traced(self.log_residual) and bool(np.all(np.isneginf(self.log_residual)))
        )
        return Paths(self.log_weights, self.log_residual, self.atoms, self._base, closed=closed)
