"""The laws of a normal cell: on its own scale, transformed, or folded into an interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp.mixture.encoding.laws import CellLaw
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.encoding.transforms import Transform

# The trapezoid rule's nodes: in normal deviations, and in those of the log of Student's χ².
_DEVIATIONS, _LOG_CHI_SQUARES = np.linspace(-9, 9, 121), np.arange(-14, 3.5, 0.75)
# Transformed means are tabulated at these steps in asinh(2 · centre) and asinh(10 · scale).
_STEP, _MOST_STEPS = 0.06, 160
# A censored mean sums so many nodes, which reach this many deviations past an open end.
_NODES, _FAR = 129, 8.0


@jax.jit
def _normal_cdf(z: Array, centre: Array, scale: Array) -> Array:
    return lax.erfc((centre - z) / scale * 0.5**0.5) / 2


class Bell(NamedTuple):
    """Normal laws; or Student's, with a first axis for the terms of a mixture in these shares."""

    centre: np.ndarray
    scale: np.ndarray
    dof: Any = None
    shares: Any = None

    def averaged(self, values: np.ndarray) -> np.ndarray:
        return values if self.dof is None else np.sum(self.shares * values, axis=0)

    def _law(self) -> Any:
        from scipy.stats import norm, t  # Deferred: SciPy is slow to import.

        return norm if self.dof is None else t(self.dof)

    def density(self, z: np.ndarray) -> np.ndarray:
        return self._law().pdf((z - self.centre) / self.scale) / self.scale

    def cdf(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        if self.dof is None:
            return np.asarray(_normal_cdf(z, self.centre, self.scale))
        return stdtr(self.dof, (z - self.centre) / self.scale)

    def mass(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between two points, by the nearer tail, since a cdf near 1 has no digits left."""
        signs = np.where(np.minimum(first, second) > self.centre, -1.0, 1.0)
        mirrored = self._replace(scale=signs * self.scale)
        return abs(mirrored.cdf(first) - mirrored.cdf(second))

    def require_mean(self) -> None:
        if self.dof is not None and np.any(self.dof <= 1):
            raise ValueError(
                "there is no mean, since a new cluster's tails are too heavy; ask for a quantile, "
                "or fit with a larger dof"
            )

    def excess(self, z: np.ndarray) -> np.ndarray:
        """The integral of the density times the distance past the centre, from z on."""
        is_finite = np.isfinite(z)
        z = np.where(is_finite, z, 0)
        spread = self.scale**2
        if self.dof is not None:
            spread = (self.dof * spread + (z - self.centre) ** 2) / (self.dof - 1)
        return is_finite * spread * self.density(z)


def _by_quadrature(
    scaling: Standardization, transform: Transform, centre: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    weights = np.exp(-(_DEVIATIONS**2) / 2)
    terms = zip(weights / weights.sum(), _DEVIATIONS, strict=True)
    return np.asarray(
        sum(w * transform.inverse(scaling.restored(centre + t * scale)) for w, t in terms)
    )


@lru_cache(maxsize=64)
def _spline_of_means(scaling: Any, transform: Transform) -> np.ndarray:
    from scipy.ndimage import spline_filter

    steps = np.sinh(_STEP * np.arange(-_MOST_STEPS, _MOST_STEPS + 1))
    half = _by_quadrature(scaling, transform, steps[:, None] / 2, steps[_MOST_STEPS:] / 10)
    return spline_filter(np.hstack([half[:, :0:-1], half]), order=2)


@jax.jit
def _on_the_spline(coefficients: Array, centre: Array, scale: Array) -> Array:
    """It is quadratic in each coordinate, and NaN near its edges and past them."""

    def piece(x: Array) -> tuple[Array, list[Array]]:
        steps = materialize(jnp.sign(x) * log(abs(x) + jnp.sqrt(1 + x * x)) / _STEP)
        t = jnp.where(abs(steps) < _MOST_STEPS - 10, steps - steps.round(), jnp.nan)
        weights = [(0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2]
        return steps.round().astype(jnp.int32) + _MOST_STEPS - 1, weights

    (row, down), (column, across) = piece(2 * centre), piece(10 * scale)
    first, width = row * len(coefficients) + column, len(coefficients)

    def near(i: int, j: int) -> Array:
        return (
            coefficients.ravel()
            .at[first + i * width + j]
            .get(mode="clip", wrap_negative_indices=False)
        )

    return jnp.asarray(sum(down[i] * across[j] * near(i, j) for i, j in np.ndindex(3, 3)))


def _transformed_means(
    scaling: Any, transform: Transform, centre: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Of normal laws. There are too many for a quadrature each."""
    means = np.asarray(_on_the_spline(_spline_of_means(scaling, transform), centre, scale))
    if (is_far := np.isnan(means)).any():
        means, scale = means.copy(), np.broadcast_to(scale, means.shape)
        means[is_far] = _by_quadrature(scaling, transform, centre[is_far], scale[is_far])
    return means


@dataclass(frozen=True)
class Transformed(CellLaw):
    """As in a sample, whatever lies past the transform's limits is moved to them."""

    bell: Bell
    scaling: Standardization
    transform: Transform

    @property
    def jumps(self) -> np.ndarray:
        return np.array([end for end in self.transform.limits if np.isfinite(end)])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        (low, high), z = self.transform.limits, replace(self.transform, masses=())(x)[0]
        is_below = x <= low if self.transform.is_strict else x < low
        z = np.select([is_below, x >= high], [-np.inf, np.inf], self.scaling.standardized(z))
        return self.bell.averaged(self.bell.cdf(z))

    def mean(self) -> np.ndarray:
        from scipy.special import polygamma

        centre, scale, dof, _ = bell = self.bell
        bell.require_mean()
        if self.transform.is_straight and self.transform.limits[1] == np.inf:
            if np.isfinite(low := self.scaling.standardized(np.array(self.transform.limits[0]))):
                centre = centre + (low - centre) * bell.cdf(low) + bell.excess(low)
            return self.scaling.restored(bell.averaged(centre))
        if dof is None:
            return _transformed_means(self.scaling, self.transform, centre, scale)
        # Student's law is a normal one whose precision is a χ² over its degrees of freedom.
        spread, total, means = np.sqrt(polygamma(1, dof / 2)), 0 * dof, 0 * dof
        for log_precision in (node * spread for node in _LOG_CHI_SQUARES):
            weight = np.exp(dof / 2 * (log_precision - np.expm1(log_precision)))
            own = _transformed_means(
                self.scaling, self.transform, centre, scale * np.exp(-log_precision / 2)
            )
            total, means = total + weight, means + weight * own
        return bell.averaged(means / total)


@dataclass(frozen=True)
class Folded(CellLaw):
    """A value that has mirror images, and is known to lie between two ends."""

    unfolded: Transformed
    images: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray

    def _intervals(self, x: np.ndarray) -> Any:
        """The images of the stretch from `lower` to x."""
        return zip(*(self.images(end[:, None]).T for end in (self.lower, x)), strict=True)

    def _mass_below(self, x: np.ndarray) -> np.ndarray:
        bell = self.unfolded.bell
        return bell.averaged(np.asarray(sum(bell.mass(*ends) for ends in self._intervals(x))))

    @cached_property
    def _total(self) -> np.ndarray:
        return np.maximum(self._mass_below(self.upper), np.finfo(float).tiny)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        low, high = self._limits
        inner = self._mass_below(x.clip(self.lower, self.upper)) / self._total
        return np.where(x < low, 0, np.where(x >= high, 1, inner))

    @property
    def jumps(self) -> np.ndarray:
        return self.unfolded.jumps

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The transform's, for each row. They give way to a row that is known to lie past them."""
        least, most = self.unfolded.transform.limits
        low = np.where(self.upper > least, least, np.minimum(self.upper / 2, 3 * self.upper))
        high = np.where(self.lower < most, most, np.maximum(self.lower / 2, 3 * self.lower))
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    def _summed_mean(self) -> np.ndarray:
        """By Simpson's rule for the survival curve, at steps that are even on the changed scale."""
        from scipy.integrate import simpson  # Deferred: SciPy is slow to import.

        transform = replace(self.unfolded.transform, limits=(-np.inf, np.inf), masses=())
        far = transform.inverse(self.unfolded.scaling.restored(np.array([-_FAR, _FAR])))
        low, high = (np.where(np.isinf(x), y, x) for x, y in zip(self._limits, far, strict=True))
        grid = transform.inverse(z := np.linspace(transform(low)[0], transform(high)[0], _NODES))
        weights = simpson(np.eye(_NODES), axis=1)[:, None] * (z[1] - z[0]) / transform(grid)[1]
        return (
            high
            - sum(w * self._mass_below(x) for w, x in zip(weights, grid, strict=True)) / self._total
        )

    def mean(self) -> np.ndarray:
        bell, scaling = self.unfolded.bell, self.unfolded.scaling
        bell.require_mean()
        if not self.unfolded.transform.is_straight:
            return self._summed_mean()
        origins, moments = self.images(np.full((1, 1), scaling.origin))[0], 0
        for (start, end), origin in zip(self._intervals(self.upper), origins, strict=True):
            # An image that runs backward has its distances from the origin reversed too.
            of_centre = np.sign(end - start) * (bell.centre - origin) * bell.mass(start, end)
            moments = moments + of_centre + bell.excess(start) - bell.excess(end)
        return scaling.restored(bell.averaged(np.asarray(moments)) / self._total)
