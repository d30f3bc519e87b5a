"""The drawing calls that priors and posteriors share."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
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
from jaxbnp._support.shapes import broadcasts_to
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.processes import draws
from jaxbnp.processes.law import Law

NO_CDF_REMEDY = "give a distribution that has one, or use sample_masses with the cells' base masses"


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
        numbers = draws.slots(self, method) * (1 + self.base_measure.atom.size)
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
        base = self.base_measure
        base.check_points(x)
        if method is None:
            if not base.atom.is_scalar:
                raise ValueError(
                    "an exact cdf needs scalar atoms; pass a method, or use sample_masses"
                )
            base.require_cdf(NO_CDF_REMEDY)
            return draws.exact_cdf(self, key, x, leading)
        method = self.checked_method(method)
        check_fits(draws.slots(self, method), self.dtype)
        if self.fixed_atoms is None and base.atom.is_scalar and not base.why_no_cdf():
            return draws.cdf_by_levels(self, key, x, leading, method)
        return draws.cdf_by_atoms(self, key, x, leading, method)

    def _sample_masses(self, key: Array, base_masses: Any, shape: ShapeLike, cells: Any) -> Array:
        masses = checked_float(self.dtype, "base_masses", base_masses, PROBABILITY)
        batch = self.base_measure.batch_shape
        if masses.ndim == 0 or not broadcasts_to(masses.shape[:-1], batch):
            rows = f", or one for each base of the batch {batch}" if batch else ""
            raise ValueError(f"base_masses must be a vector{rows}, got shape {masses.shape}")
        k = masses.shape[-1]
        if not is_traced(masses) and np.any(abs(masses.sum(-1) - 1) > draws.SUM_TOLERANCE):
            raise ValueError(f"base_masses must sum to 1, got {masses.sum(-1)}")
        rows_of_masses = masses if masses.ndim == 1 else jnp.broadcast_to(masses, (*batch, k))
        leading = self._check_request(key, shape, k)
        return draws.masses(self, key, rows_of_masses.reshape(-1, k), cells, leading)

    def _check_request(self, key: Array, shape: ShapeLike, numbers_per_path: int) -> Shape:
        check_key(key)
        if self.base_measure.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")
        leading = as_shape(shape) + self.batch_shape
        check_fits(math.prod(leading) * numbers_per_path, self.dtype)
        return leading
