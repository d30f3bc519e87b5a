"""The drawing calls that priors and posteriors share."""

import math
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    NUMBER,
    PROBABILITY,
    Shape,
    ShapeLike,
    as_shape,
    check_key,
    checked_float,
    is_traced,
)
from jaxbnp._support.memory import check_fits
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.processes import draws
from jaxbnp.processes.law import Law


class Sampler(Law):
    """A law with checked calls to draw from it."""

    def sample(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> RandomMeasure:
        """Draw random measures.

        Args:
            key: A JAX random key.
            shape: How many paths to draw from each member of the batch.
            method: How to draw the weights; `FergusonKlass(1000)` by default.

        Returns:
            Paths with leading axes `shape + batch_shape`.
        """
        method = self.checked_method(method)
        numbers = draws.slots(self, method) * (1 + math.prod(self.base_measure.event_shape))
        return draws.measures(self, key, self._check_request(key, shape, numbers), method)

    def sample_weights(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Weights:
        """Draw the weights alone.

        Args:
            key: A JAX random key.
            shape: How many paths to draw from each member of the batch.
            method: How to draw them; `FergusonKlass(1000)` by default.

        Returns:
            Weights with leading axes `shape + batch_shape`.
        """
        method = self.checked_method(method)
        leading = self._check_request(key, shape, draws.slots(self, method))
        return draws.weights(self, key, leading, method)

    def sample_cdf(
        self, key: Array, x: ArrayLike, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Array:
        """Draw the cdf P((-∞, x]) of random measures.

        Args:
            key: A JAX random key.
            x: The points, in any order.
            shape: How many paths to draw from each member of the batch.
            method: With none the draw is exact, at a cost that follows the number of points.
                With one, the atoms of only a few paths are held at a time.

        Returns:
            An array shaped `shape + batch_shape + x.shape`.
        """
        x = checked_float(self.dtype, "x", x, NUMBER)
        leading = self._check_request(key, shape, x.size)
        if method is None:
            return draws.exact_cdf(self, key, x, leading)
        method = self.checked_method(method)
        check_fits(draws.slots(self, method), self.dtype)
        return draws.method_cdf(self, key, x, leading, method)

    def _sample_masses(self, key: Array, base_masses: Any, shape: ShapeLike, cells: Any) -> Array:
        masses = checked_float(self.dtype, "base_masses", base_masses, PROBABILITY)
        if masses.ndim != 1:
            raise ValueError(f"base_masses must be a vector, got shape {masses.shape}")
        if not is_traced(masses) and abs(masses.sum() - 1) > draws.SUM_TOLERANCE:
            raise ValueError(f"base_masses must sum to 1, got {masses.sum()}")
        return draws.masses(self, key, masses, cells, self._check_request(key, shape, masses.size))

    def _check_request(self, key: Array, shape: ShapeLike, numbers_per_path: int) -> Shape:
        check_key(key)
        if self.base_measure.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")
        leading = as_shape(shape) + self.batch_shape
        check_fits(math.prod(leading) * numbers_per_path, self.dtype)
        return leading
