"""The drawing calls that priors and posteriors share."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    PROBABILITY,
    Shape,
    ShapeLike,
    as_count,
    as_shape,
    check_key,
    checked_float,
    checked_points,
    is_traced,
)
from jaxbnp._support.shapes import broadcasts_to
from jaxbnp._xla.room import with_room, with_room_for_a_path
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.processes import draws, sequences
from jaxbnp.processes.law import Law
from jaxbnp.processes.truncation import warn_if_truncated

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
            method: How to draw the weights; `FergusonKlass(1000)` by default, with a
                `TruncationWarning` if that loses over 1% of the variance.

        Returns:
            Paths with leading axes `shape + batch_shape`.
        """
        method = self.method_for_drawing(method)
        n = draws.slots(self, method)
        key, leading = self._check_request(key, shape, n * (1 + self.base_measure.atom.size), n)
        return draws.measures(self, key, leading, method)

    def sample_weights(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Weights:
        """Draw the weights alone.

        Args:
            key: A JAX random key.
            shape: How many paths to draw from each member of the batch.
            method: How to draw them; `FergusonKlass(1000)` by default, with a
                `TruncationWarning` if that loses over 1% of the variance.

        Returns:
            Weights with leading axes `shape + batch_shape`.
        """
        method, law = self.method_for_drawing(method), self._without_atoms()
        n = draws.slots(law, method)
        key, leading = self._check_request(key, shape, n, n)
        return draws.weights(law, key, leading, method)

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
        x = checked_points(self.dtype, x)
        key, leading = self._check_request(key, shape, x.size, x.size)
        base = self.base_measure
        base.check_points(x)
        fixed = self.fixed_atoms
        if method is None:
            if not base.atom.is_scalar:
                raise ValueError(
                    "an exact cdf needs scalar atoms; pass a method, or use sample_masses"
                )
            base.require_cdf(NO_CDF_REMEDY)
            return draws.exact_cdf(self, key, x, leading)
        method = self.checked_method(method)
        key = with_room_for_a_path(key, draws.slots(self, method), self.dtype)
        if fixed is None and base.atom.is_scalar and not base.why_no_cdf():
            return draws.cdf_by_levels(self, key, x, leading, method)
        return draws.cdf_by_atoms(self, key, x, leading, method)

    def sample_observations(self, key: Array, n: int, shape: ShapeLike = ()) -> Any:
        """Draw exact exchangeable observations, each sequence from a fresh path.

        No path is built, so their ties are right at any n.

        Args:
            key: A JAX random key.
            n: The number of observations in a sequence.
            shape: How many sequences to draw from each member of the batch.

        Returns:
            Atoms with leading axes `shape + batch_shape + (n,)`.
        """
        n = as_count("n", n, minimum=0)
        slots = n + (0 if self.fixed_atoms is None else len(jax.tree.leaves(self.fixed_atoms)[0]))
        numbers = (n + slots) * self.base_measure.atom.size + n
        key, leading = self._check_request(key, shape, numbers, slots)
        return sequences.observations(self, key, leading, n)

    def method_for_drawing(self, method: Method | None) -> Method:
        """Check a method, and warn if the default is taken and has too few atoms.

        Args:
            method: A method, or None for the default.

        Returns:
            The method to use.
        """
        if method is None and self._crowding is not None:
            warn_if_truncated(*self._crowding)
        return self.checked_method(method)

    @cached_property
    @abstractmethod
    def _crowding(self) -> tuple[Any, Any, Any] | None:
        """The arguments of `warn_if_truncated`, unless they are traced or plainly safe."""

    def _without_atoms(self) -> Self:
        """The same law of weights, for kernels that place no atoms."""
        return self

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
        key, leading = self._check_request(key, shape, k, k)
        return draws.masses(
            self._without_atoms(), key, rows_of_masses.reshape(-1, k), cells, leading
        )

    def _check_request(
        self, key: Array, shape: ShapeLike, numbers_per_path: int, path_size: int
    ) -> tuple[Array, Shape]:
        """The key to use, and the leading axes of the result."""
        check_key(key)
        if self.base_measure.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")
        leading = as_shape(shape) + self.batch_shape
        key = with_room(key, math.prod(leading) * numbers_per_path, self.dtype, self)
        key = with_room_for_a_path(key, path_size, self.dtype)
        if path_size >= 2**31:
            raise ValueError(f"a path must have under 2**31 atoms or items, got {path_size:,}")
        return key, leading
