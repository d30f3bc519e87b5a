"""The calls that all five processes offer."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey, register_pytree_with_keys
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    NUMBER,
    OPEN_UNIT,
    POSITIVE,
    Domain,
    Shape,
    ShapeLike,
    as_count,
    checked_float,
    checked_floats,
    common_shape,
    is_traced,
)
from jaxbnp._support.shapes import align
from jaxbnp.base import Base
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import FergusonKlass, Method, StickBreaking
from jaxbnp.partitions.counts import as_counts
from jaxbnp.processes import process_kernels
from jaxbnp.processes.posterior import Posterior
from jaxbnp.processes.sampler import Sampler
from jaxbnp.weights import stick_breaking
from jaxbnp.weights.noise import KeyNoise, Noise

_MAX_ATOMS = 2**40


def fixed(value: float, dtype: np.dtype) -> Array:
    """A parameter that a process holds constant; concrete even under `jit`."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value, dtype)


class Process(Sampler):
    """The base class of the five priors. Parameters are leaves, and broadcast to `batch_shape`."""

    _domains: ClassVar[dict[str, Domain]]
    discount: Array

    def __init__(self, base: Any, *parameters: ArrayLike) -> None:
        named = zip(self._domains.items(), parameters, strict=True)
        arrays = checked_floats(**{name: (value, domain) for (name, domain), value in named})
        self._check_jointly(*arrays)
        with jax.ensure_compile_time_eval():
            self._fill(*map(jnp.asarray, arrays), Base.wrap(base))

    def __init_subclass__(cls) -> None:
        def flatten(process: Process) -> tuple[list[tuple[GetAttrKey, Any]], None]:
            names = (*cls._domains, "_base")
            return [(GetAttrKey(name), getattr(process, name)) for name in names], None

        register_pytree_with_keys(cls, flatten, lambda _, leaves: cls._unchecked(*leaves))

    def _fill(self, *fields: Any) -> None:
        vars(self).update(zip((*self._domains, "_base"), fields, strict=True))

    @classmethod
    def _unchecked(cls, *fields: Any) -> Self:
        process = object.__new__(cls)
        process._fill(*fields)
        return process

    def __repr__(self) -> str:
        listed = [f"{name}={getattr(self, name)}" for name in self._domains]
        base = [] if self._base.kind == "uniform" else [f"base={self._base.describe()}"]
        return f"{type(self).__name__}({', '.join(listed + base)})"

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(*(jnp.shape(getattr(self, name)) for name in self._domains))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(jnp.result_type(*(getattr(self, name) for name in self._domains)))

    def _check_jointly(self, *parameters: Any) -> None:
        """Raise if concrete parameters, each in its domain, do not fit together."""

    def _parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        return tuple(domain.or_nan(getattr(self, name)) for name, domain in self._domains.items())

    def _with_parameters(self, *parameters: Array) -> Self:
        return self._unchecked(*parameters, self._base)

    # The hooks from here to `_opens_cluster` run on scalar parameters.

    @abstractmethod
    def _squared_weights(self) -> Array:
        """E Σ wᵢ²."""

    @abstractmethod
    def _lost_share(self, n: Array) -> Array:
        """The share of E Σ wᵢ² beyond the n largest weights."""

    def _method_squared_weights(self, method: Any) -> Array:
        """E Σ wᵢ² under one of the paper's algorithms."""
        raise NotImplementedError

    def _stick_leftover(self, n: int) -> tuple[Array, Array]:
        raise NotImplementedError

    @abstractmethod
    def _log_v(self, n: Array, k: Array, capacity: int) -> Array:
        """log V(n, k), for 1 ≤ k ≤ capacity."""

    @abstractmethod
    def _log_odds(self, n: Array, k: Array) -> Array:
        """log V(n, k + 1) / V(n, k), for a vector of k ≥ 1."""

    def _expected_num_clusters(self, n: int) -> Array:
        return jnp.sum(
            process_kernels.num_clusters_pmf(self, n) * jnp.arange(n + 1, dtype=self.dtype)
        )

    @abstractmethod
    def _opens_cluster(self, noise: KeyNoise, n: int) -> Array: ...

    def _sticks(self, noise: Noise, n: int) -> stick_breaking.Sticks:
        raise NotImplementedError

    @property
    def _posterior_methods(self) -> tuple[type[Method], ...]:
        return (FergusonKlass,)

    @abstractmethod
    def _unseen_weights(
        self, noise: KeyNoise, n: Array, k: Array, method: Method
    ) -> tuple[Weights, Array]:
        """The unseen part given data, and its log mass beside Gamma(nⱼ - α) jumps, a column."""

    @abstractmethod
    def _unseen_log_masses(self, noise: KeyNoise, n: Array, k: Array, base_masses: Array) -> Array:
        """The unseen part's cells, on that same scale."""

    def _cdf(self, noise: KeyNoise, x: Array, method: Method) -> Array:
        levels = None if self._base.event_shape else self._base.cdf(x)
        if levels is None:
            return super()._cdf(noise, x, method)
        # An atom lies below x exactly when its uniform lies below H(x), so H is never drawn.
        return self._uniform_cdf(noise, levels.ravel(), method).reshape(-1, *x.shape)

    def _uniform_cdf(self, noise: KeyNoise, levels: Array, method: Method) -> Array:
        weights = self._weights(noise, method)
        atoms = noise.stream.uniform(weights.log_weights.shape)
        return RandomMeasure.from_weights(weights, atoms).cdf(levels)

    def sample_masses(self, key: Array, base_masses: ArrayLike, shape: ShapeLike = ()) -> Array:
        """Exact (P(A₁), …, P(A_k)) for a partition with H(Aⱼ) = `base_masses[j]`."""
        return self._sample_masses(key, base_masses, shape, None)

    def cdf_mean(self, x: ArrayLike) -> Array:
        """E P((-∞, x]) = H((-∞, x]), shaped `batch_shape + x.shape`."""
        levels, squares = self._levels_and_squares(x)
        return levels + 0 * squares

    def cdf_variance(self, x: ArrayLike) -> Array:
        """Var P((-∞, x]) = H (1 - H) E Σ wᵢ², shaped `batch_shape + x.shape`."""
        levels, squares = self._levels_and_squares(x)
        return levels * (1 - levels) * squares

    def deviation_bound(self, x: ArrayLike, epsilon: ArrayLike) -> Array:
        """Chebyshev's bound on Pr(|P((-∞, x]) - H((-∞, x])| > ε): variance / ε², at most 1."""
        epsilon = checked_float(self.dtype, "epsilon", epsilon, POSITIVE)
        spread, radius = align(self.cdf_variance(x), POSITIVE.or_nan(jnp.asarray(epsilon)))
        return jnp.minimum(spread / radius**2, 1)

    def _levels_and_squares(self, x: ArrayLike) -> list[Array]:
        x = checked_float(self.dtype, "x", x, NUMBER)
        levels = self._base_levels(jnp.asarray(x))
        squares = process_kernels.true_squared_weights(self)
        return align(levels, squares.reshape(squares.shape + (1,) * levels.ndim))

    def variance_ratio(self, method: Method | None = None) -> Array:
        """The variance of P(A) under `method` over the true variance, shaped `batch_shape`.

        It is computed by quadrature, except under the epsilon rule, where it is simulated.
        """
        return process_kernels.variance_ratio(self, self._check_method(method))

    def num_atoms(self, tolerance: float) -> int:
        """The least n for which `FergusonKlass(n)` loses at most this share of the variance.

        For a batch, it is the least n that serves every member. Parameters must be concrete.
        """
        if is_traced(self._leaves(), tolerance):
            raise TypeError("num_atoms returns a static size, so call it outside jit and vmap")
        OPEN_UNIT.check("tolerance", tolerance)

        def suffices(n: int) -> bool:
            with jax.ensure_compile_time_eval():
                return bool(
                    np.all(process_kernels.lost_share(self, np.asarray(n, self.dtype)) <= tolerance)
                )

        if not suffices(_MAX_ATOMS):
            raise ValueError(f"no n up to 2**40 meets tolerance {tolerance} for {self!r}")
        low, high = 0, _MAX_ATOMS
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high

    def _leaves(self) -> list[Any]:
        return [getattr(self, name) for name in self._domains]

    def latent_size(self, method: Method | None = None) -> int:
        """How many standard normals `weights_from_normal` takes for one path."""
        method = self._check_method(method)
        if isinstance(method, StickBreaking) and method.epsilon is not None:
            raise ValueError(stick_breaking.NO_STOPPING_GRADIENT)
        return process_kernels.latent_size(type(self), method, self.dtype)

    def weights_from_normal(self, z: ArrayLike, *, method: Method | None = None) -> Weights:
        """The weights as a differentiable function of z, shaped (..., `latent_size(method)`).

        For standard normal z they have the law of `sample_weights`. The leading axes of z
        broadcast with `batch_shape`.
        """
        method = self._check_method(method)
        z, size = checked_float(self.dtype, "z", z, NUMBER), self.latent_size(method)
        if z.shape[-1:] != (size,):
            raise ValueError(f"z must have shape (..., {size}) for {method!r}, got {z.shape}")
        leading = common_shape(z=z.shape[:-1], batch_shape=self.batch_shape)
        return process_kernels.weights_from_normal(self, z, leading, method)

    def log_eppf(self, counts: Any) -> Array:
        """The log probability of one partition with these block sizes. Zeros are padding.

        Leading axes of `counts` broadcast with `batch_shape`.
        """
        counts = as_counts(counts).astype(self.dtype)
        common_shape(counts=counts.shape[:-1], batch_shape=self.batch_shape)
        return process_kernels.log_eppf(self, counts)

    def num_clusters_pmf(self, n: int) -> Array:
        """P(Kₙ = k) for k = 0 … n along the last axis. Time is quadratic in n, memory linear."""
        return process_kernels.num_clusters_pmf(self, as_count("n", n, minimum=0))

    def expected_num_clusters(self, n: int) -> Array:
        """E Kₙ, the mean number of clusters among n draws."""
        return process_kernels.expected_num_clusters(self, as_count("n", n, minimum=0))

    def sample_partition(self, key: Array, n: int, shape: ShapeLike = ()) -> Array:
        """The cluster of each of n draws, numbered from 0 in order of appearance.

        A path whose traced parameters are invalid is -1 throughout.
        """
        n = as_count("n", n)
        return process_kernels.sample_partition(self, key, self._check_request(key, shape, n), n)

    def posterior(self, values: ArrayLike, counts: Any) -> Posterior:
        """The process given distinct `values` seen `counts` times. Zero counts are padding."""
        return Posterior.build(self, values, counts)

    def condition(self, observations: ArrayLike) -> Posterior:
        """The posterior given raw observations along the first axis; ties are counted here."""
        return Posterior.from_observations(self, observations)
