"""What samplers return: weights, and random measures."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jaxbnp import _measure_kernels
from jaxbnp._support.checks import (
    NUMBER,
    PROBABILITY,
    Shape,
    ShapeLike,
    as_shape,
    check_key,
    checked_float,
    float_dtype,
    is_traced,
)
from jaxbnp._support.memory import check_fits
from jaxbnp._support.shapes import align
from jaxbnp.base import Base


@register_dataclass
@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of one or many paths. With the residual they sum to 1."""

    log_weights: Array
    """Shaped (..., n). Unused slots hold -inf."""
    log_residual: Array
    """The log of the mass of the atoms that were not drawn, shaped (...)."""
    _: KW_ONLY
    exhausted: Array | None = None
    """Under a stopping rule, whether each path ran out of slots before it stopped."""
    closed: bool = field(default=False, metadata={"static": True})
    """Whether the method leaves no residual."""

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def residual(self) -> Array:
        return jnp.exp(self.log_residual)

    @property
    def count(self) -> Array:
        """The number of slots that each path uses."""
        return jnp.sum(self.log_weights > -jnp.inf, axis=-1)

    @property
    def shape(self) -> Shape:
        """The leading axes, which index paths."""
        return jnp.shape(self.log_residual)

    def __getitem__(self, index: Any) -> Self:
        """Select paths, as in `paths[0]` or `paths[:10]`."""
        if not is_traced(index):
            np.broadcast_to(0, self.shape)[index]  # JAX would clamp an index that is out of range.
        index = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        exhausted = None if self.exhausted is None else self.exhausted[index[:-1]]
        return replace(
            self,
            log_weights=self.log_weights[index],
            log_residual=self.log_residual[index[:-1]],
            exhausted=exhausted,
        )

    def mixture_log_prob(self, components: ArrayLike, residual: ArrayLike | None = None) -> Array:
        """log(Σᵢ wᵢ f(y | atomᵢ) + residual · ∫ f(y | a) H(da)), for each observation y.

        `components` holds log f(y | atomᵢ), shaped (..., observations, n). `residual` holds the
        log of the integral, the prior predictive density, shaped (..., observations). Only a
        closed method may leave it out.
        """
        components = jnp.asarray(components)
        n = self.log_weights.shape[-1]
        if components.ndim < 2 or components.shape[-1] != n:
            raise ValueError(
                f"components must be shaped (..., observations, {n}), got {components.shape}"
            )
        terms = jnp.add(*align(components, self.log_weights[..., None, :]))
        if residual is None:
            self._require_no_residual("pass the prior predictive log density as residual")
            return jax.nn.logsumexp(terms, axis=-1)
        rest = jnp.add(*align(jnp.asarray(residual), self.log_residual[..., None]))
        return jnp.logaddexp(*align(jax.nn.logsumexp(terms, axis=-1), rest))

    def _require_no_residual(self, remedy: str) -> None:
        if not self.closed and (
            is_traced(self.log_residual) or np.any(self.log_residual > -np.inf)
        ):
            raise ValueError(
                f"the residual's share must come from the base measure: {remedy}, or use a "
                "method that leaves no residual, such as StickBreaking(n, close=True), if its "
                "variance_ratio is near 1"
            )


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
        return _measure_kernels.cdf(self._known_closed(), x, base_cdf)

    def quantile(self, q: ArrayLike) -> Array:
        """The least x with P((-∞, x]) ≥ q, shaped (...) + q.shape."""
        if self._base.event_shape:
            raise ValueError(f"quantile needs scalar atoms, got shape {self._base.event_shape}")
        q = checked_float(float_dtype(self.log_weights, self.atoms), "q", q, PROBABILITY)
        check_fits(math.prod(self.shape) * q.size, q.dtype)
        return _measure_kernels.quantile(self._known_closed(), q)

    def expect(
        self, f: Callable[[Array], ArrayLike], *, base_expectation: ArrayLike | None = None
    ) -> Array:
        """∫ f dP, shaped (...) + the shape of f's value. f takes one atom.

        `base_expectation` is ∫ f dH. Without it, that is found by quadrature on H's quantile
        function: near rounding for a smooth f and H, and within 2e-4 for each unit step.
        """
        return _measure_kernels.per_base(
            lambda measure: _measure_kernels.expect(measure, f, base_expectation), self
        )

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent observations from each path, shaped `shape + (...)` + an atom's shape.

        One that falls in the residual is a fresh draw from H.
        """
        check_key(key)
        shape = as_shape(shape)
        check_fits(math.prod(shape + self.shape + self._base.event_shape), self.atoms.dtype)
        return _measure_kernels.sample(self, key, shape)

    def _known_closed(self) -> "RandomMeasure":
        """Mark a residual that is visibly zero, before `jit` hides it."""
        if self.closed or is_traced(self.log_residual):
            return self
        return replace(self, closed=bool(np.all(np.isneginf(self.log_residual))))
