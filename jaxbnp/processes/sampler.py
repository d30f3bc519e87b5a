"""The sampling calls that priors and posteriors share."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._measure_kernels import NO_STEP_GRADIENT
from jaxbnp._support.checks import (
    NUMBER,
    PROBABILITY,
    Shape,
    ShapeLike,
    as_shape,
    check_key,
    checked_float,
    is_traced,
    nan_unless,
)
from jaxbnp._support.memory import check_fits
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.sorts import mend_order
from jaxbnp.base import Base
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import FergusonKlass, Method
from jaxbnp.processes.batching import over_paths
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_SUM_TOLERANCE = 1e-4


class Sampler(ABC):
    """The law of a random probability measure: an immutable pytree.

    The underscored hooks run on a copy whose parameters are scalars or columns, with a row for
    each path of the block, and are NaN where invalid.
    """

    _base: Base

    @property
    @abstractmethod
    def batch_shape(self) -> Shape: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def base(self) -> Any:
        """H, as it was given."""
        return self._base.source

    @property
    @abstractmethod
    def _methods(self) -> tuple[type[Method], ...]: ...

    @abstractmethod
    def _parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        """The parameters, NaN where they are invalid or do not suit the method."""

    @abstractmethod
    def _with_parameters(self, *parameters: Array) -> Self: ...

    @abstractmethod
    def _weights(self, noise: Any, method: Any) -> Weights: ...

    @abstractmethod
    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        """Unnormalized. `cells` says which cell holds each fixed atom."""

    def _fixed_atoms(self) -> Array | None:
        """The atoms that every path has, which fill its first slots."""
        return None

    def _cdf(self, noise: KeyNoise, x: Array, method: Method) -> Array:
        return self._place(self._weights(noise, method), noise.stream).cdf(x)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__} is immutable; build a new one to change {name}"
        )

    def sample(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> RandomMeasure:
        """Random measures, with leading axes `shape + batch_shape`."""
        method = self._check_method(method)
        numbers = self._slots(method) * (1 + math.prod(self._base.event_shape))
        return _sample(self, key, self._check_request(key, shape, numbers), method)

    def sample_weights(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Weights:
        """The weights alone, with leading axes `shape + batch_shape`."""
        method = self._check_method(method)
        leading = self._check_request(key, shape, self._slots(method))
        return _sample_weights(self, key, leading, method)

    def sample_cdf(
        self, key: Array, x: ArrayLike, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Array:
        """P((-∞, x]), shaped `shape + batch_shape + x.shape`.

        With no method it is exact, at a cost that follows the number of points. With one, it
        holds the atoms of only a few paths at a time.
        """
        x = checked_float(self.dtype, "x", x, NUMBER)
        leading = self._check_request(key, shape, x.size)
        if method is None:
            return _exact_cdf(self, key, x, leading)
        method = self._check_method(method)
        check_fits(self._slots(method), self.dtype)
        return _method_cdf(self, key, x, leading, method)

    def _sample_masses(self, key: Array, base_masses: Any, shape: ShapeLike, cells: Any) -> Array:
        masses = checked_float(self.dtype, "base_masses", base_masses, PROBABILITY)
        if masses.ndim != 1:
            raise ValueError(f"base_masses must be a vector, got shape {masses.shape}")
        if not is_traced(masses) and abs(masses.sum() - 1) > _SUM_TOLERANCE:
            raise ValueError(f"base_masses must sum to 1, got {masses.sum()}")
        return _masses(self, key, masses, cells, self._check_request(key, shape, masses.size))

    def _slots(self, method: Method) -> int:
        fixed = self._fixed_atoms()
        return method.size + (0 if fixed is None else len(fixed))

    def _check_method(self, method: Method | None) -> Method:
        if method is None:
            return FergusonKlass()
        if isinstance(method, self._methods):
            return method
        if isinstance(method, type) and issubclass(method, Method):
            raise TypeError(f"method must be an instance: call {method.__name__} with its sizes")
        fitting = ", ".join(kind.__name__ for kind in self._methods)
        error = ValueError if isinstance(method, Method) else TypeError
        raise error(f"method for {type(self).__name__} must be one of {fitting}, got {method!r}")

    def _check_request(self, key: Array, shape: ShapeLike, numbers_per_path: int) -> Shape:
        check_key(key)
        if self._base.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")
        leading = as_shape(shape) + self.batch_shape
        check_fits(math.prod(leading) * numbers_per_path, self.dtype)
        return leading

    def _place(self, weights: Weights, stream: Stream) -> RandomMeasure:
        fixed, n = self._fixed_atoms(), weights.log_weights.shape[-1]
        atoms = self._base.sample(
            stream, (*weights.shape, n - (0 if fixed is None else len(fixed)))
        )
        if fixed is not None:
            dtype = np.promote_types(fixed.dtype, atoms.dtype)
            dtype = dtype if fixed.dtype.kind == atoms.dtype.kind else self.dtype
            seen = jnp.broadcast_to(fixed, weights.shape + fixed.shape)
            atoms = jnp.concatenate([seen.astype(dtype), atoms.astype(dtype)], len(weights.shape))
        return RandomMeasure.from_weights(weights, atoms, self._base)

    def _base_levels(self, x: Array) -> Array:
        levels = self._base.cdf(x)
        if levels is None:
            raise ValueError(
                "this needs the cdf of the base, which has none; give a TFP or NumPyro "
                "distribution with a cdf, or use sample_masses with the cells' base masses"
            )
        return levels


def _draw_weights(law: Sampler, stream: Stream, leading: Shape, method: Method) -> Weights:
    def draw(rows: Sampler, noise: KeyNoise) -> Weights:
        return rows._weights(noise, method)

    return over_paths(law, draw, stream, leading, law._slots(method), method)


@partial(jax.jit, static_argnums=(2, 3))
def _sample_weights(law: Sampler, key: Array, leading: Shape, method: Method) -> Weights:
    return _draw_weights(law, Stream.from_key(key, law.dtype), leading, method)


@partial(jax.jit, static_argnums=(2, 3))
def _sample(law: Sampler, key: Array, leading: Shape, method: Method) -> RandomMeasure:
    stream = Stream.from_key(key, law.dtype)
    return law._place(_draw_weights(law, stream, leading, method), stream)


@partial(jax.jit, static_argnums=(3, 4))
def _method_cdf(law: Sampler, key: Array, x: Array, leading: Shape, method: Method) -> Array:
    def draw(rows: Sampler, noise: KeyNoise) -> Array:
        return rows._cdf(noise, x, method)

    stream = Stream.from_key(key, law.dtype)
    return over_paths(law, draw, stream, leading, law._slots(method) + x.size, method)


@partial(jax.jit, static_argnums=4)
def _masses(law: Sampler, key: Array, base_masses: Array, cells: Any, leading: Shape) -> Array:
    total = base_masses.sum()
    valid = (base_masses >= 0).all() & (jnp.abs(total - 1) <= _SUM_TOLERANCE)

    def draw(rows: Sampler, noise: KeyNoise) -> Array:
        log_masses = rows._log_masses(noise, base_masses / total, cells)
        return nan_unless(valid, jax.nn.softmax(log_masses))

    atoms = base_masses.size + (0 if cells is None else cells.size)
    return over_paths(law, draw, Stream.from_key(key, law.dtype), leading, atoms)


@partial(jax.jit, static_argnums=3)
def _exact_cdf(law: Sampler, key: Array, x: Array, leading: Shape) -> Array:
    if law._base.event_shape:
        raise ValueError("an exact cdf needs scalar atoms; pass a method, or use sample_masses")
    points = constant(x.ravel())
    order = jnp.argsort(points)
    levels = constant(law._base_levels(points[order]))
    known = ~jnp.isnan(levels)
    edges = lax.cummax(jnp.clip(jnp.where(known, levels, 0), 0, 1))
    fixed = law._fixed_atoms()
    cells = None if fixed is None else jnp.searchsorted(points[order], fixed.astype(x.dtype))
    base_masses = jnp.diff(jnp.pad(edges, 1, constant_values=(0, 1)))
    sums = jnp.cumsum(_masses(law, key, base_masses, cells, leading), axis=-1)
    if sums.shape[-1] > 16:
        sums = -mend_order(-sums)  # XLA sums longer rows in blocks, which rounding can make dip.
    rank = jnp.argsort(order)
    values = (sums[..., :-1] / sums[..., -1:])[..., rank]
    values = nan_unless(jnp.broadcast_to(known[rank], values.shape), values)
    return refuse_gradient(
        values.reshape(leading + x.shape), (x, law._base, fixed), NO_STEP_GRADIENT
    )
