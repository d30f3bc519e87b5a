"""A process's exact moments, and how much of its variance a method keeps."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    OPEN_UNIT,
    POSITIVE,
    as_real,
    checked_float,
    checked_points,
    is_traced,
)
from jaxbnp._support.shapes import align
from jaxbnp._xla.kernels import kernel
from jaxbnp.methods import FergusonKlass, Method
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.law import Law
from jaxbnp.sampling.prior import Prior
from jaxbnp.sampling.sampler import NO_CDF_REMEDY
from jaxbnp.weights.ferguson_klass import Jumps
from jaxbnp.weights.lost_ties import ON_HOST

_MAX_ATOMS, _FEW_MEMBERS = 2**40, 8


def checked_cdf_points(law: Law, x: ArrayLike) -> Array:
    x, base = checked_points(law.dtype, x), law.base_measure
    base.require_unstacked()
    base.check_points(x)
    base.require_cdf(NO_CDF_REMEDY)
    return x


class MomentCalls(Prior):
    """The part of `Process` that deals in moments."""

    def cdf_mean(self, x: ArrayLike) -> Array:
        """E P((-∞, x]), which is H((-∞, x]).

        Args:
            x: The points.

        Returns:
            An array shaped `batch_shape + x.shape`.
        """
        return _cdf_mean(self, checked_cdf_points(self, x))

    def cdf_variance(self, x: ArrayLike) -> Array:
        """Var P((-∞, x]) = H (1 - H) E Σ wᵢ², with H the base's cdf at x.

        Args:
            x: The points.

        Returns:
            An array shaped `batch_shape + x.shape`.
        """
        return _cdf_variance(self, checked_cdf_points(self, x))

    def deviation_bound(self, x: ArrayLike, epsilon: ArrayLike) -> Array:
        """Chebyshev's bound on Pr(|P((-∞, x]) - H((-∞, x])| > ε).

        Args:
            x: The points.
            epsilon: The deviation ε, which is positive and broadcasts with the result.

        Returns:
            The variance over ε², capped at 1, shaped `batch_shape + x.shape`.
        """
        epsilon = checked_float(self.dtype, "epsilon", epsilon, POSITIVE)
        spread, radius = align(self.cdf_variance(x), POSITIVE.or_nan(jnp.asarray(epsilon)))
        return jnp.minimum(spread / radius**2, 1)

    def variance_ratio(self, method: Method | None = None) -> Array:
        """The variance of P(A) under a method, over the true variance.

        It comes from quadrature, except under the epsilon rule, where it is simulated.

        Args:
            method: The method to judge; by default, the one that `sample` takes.

        Returns:
            An array shaped `batch_shape`, which is 1 for a method that loses nothing.
        """
        prior, method = self._fit_for(method), self.checked_method(method)
        if isinstance(method, FergusonKlass) and _is_few_and_concrete(self):
            return jax.device_put((1 - _lost_on_host(self, method.n)).astype(self.dtype))
        return _variance_ratio(prior, method)

    def num_atoms(self, tolerance: float) -> int:
        """Choose n for `FergusonKlass(n)`. The parameters must be concrete.

        Args:
            tolerance: The share of the variance that may be lost, in (0, 1).

        Returns:
            The least n that serves every member of the batch.
        """
        if is_traced(self.parameters, tolerance):
            raise TypeError("num_atoms returns a static size, so call it outside jit and vmap")
        OPEN_UNIT.check("tolerance", as_real("tolerance", tolerance))

        def suffices(n: int) -> bool:
            if _is_few_and_concrete(self):
                return bool(np.all(_lost_on_host(self, n) <= tolerance))
            with jax.ensure_compile_time_eval():
                return bool(np.all(_lost_share(self, np.asarray(n, self.dtype)) <= tolerance))

        if not suffices(_MAX_ATOMS):
            raise ValueError(f"no n up to 2**40 meets tolerance {tolerance} for {self!r}")
        low, high = 0, _MAX_ATOMS
        while high - low > 1:
            middle = max(math.isqrt(max(low, 1) * high), low + 1)
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return high


@kernel()
def true_squares(prior: Prior) -> Array:
    """E Σ wᵢ²."""
    return for_each(prior, lambda p: p.partition_law.tie_chance())


def _levels_and_squares(prior: Prior, x: Array) -> list[Array]:
    levels, squares = prior.base_measure.cdf(x), true_squares(prior)
    points = levels.ndim - len(prior.base_measure.batch_shape)
    return align(levels, squares.reshape(squares.shape + (1,) * points))


@kernel()
def _cdf_mean(prior: Prior, x: Array) -> Array:
    levels, squares = _levels_and_squares(prior, x)
    return levels + 0 * squares


@kernel()
def _cdf_variance(prior: Prior, x: Array) -> Array:
    levels, squares = _levels_and_squares(prior, x)
    return levels * (1 - levels) * squares


def _is_few_and_concrete(prior: Prior) -> bool:
    """Whether compiling would take longer than the work."""
    return not is_traced(prior.parameters) and math.prod(prior.batch_shape) <= _FEW_MEMBERS


def _lost_on_host(prior: Prior, n: int) -> np.ndarray:
    on_host: list[Any] = list(map(np.asarray, prior.parameters.values()))
    jumps = prior.with_parameters(*on_host).construction(FergusonKlass())

    def one(*fields: Any) -> float:
        own = cast(Jumps, type(jumps)(jumps.method, *map(np.float64, fields)))
        return own.lost_share(np.float64(n), ON_HOST)

    fields = (np.broadcast_to(getattr(jumps, name), prior.batch_shape) for name in jumps.reads())
    return np.vectorize(one, [float])(*fields)


@kernel()
def _lost_share(prior: Prior, n: Array) -> Array:
    return for_each(prior, lambda p: cast(Jumps, p.construction(FergusonKlass())).lost_share(n))


@kernel(1)
def _variance_ratio(prior: Prior, method: Method) -> Array:
    def ratio(p: Prior) -> Array:
        return p.construction(method).variance_ratio(p.partition_law.tie_chance())

    return for_each(prior, ratio, method=method)
