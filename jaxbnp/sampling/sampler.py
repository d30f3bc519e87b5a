"""The drawing calls that priors and posteriors share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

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
from jaxbnp.sampling import draws, sequences
from jaxbnp.sampling.law import Law
from jaxbnp.sampling.truncation import warn_if_truncated

NO_CDF_REMEDY = "give a distribution that has one, or use sample_masses with the cells' base masses"


def checked_call(
    law: Law, key: Array, shape: ShapeLike, numbers: int, path_size: int
) -> tuple[Array, Shape]:
    """The key and shape of a draw whose result has this many numbers for each path."""
    check_key(key)
    law.base_measure.require_unstacked()
    shape, dtype = as_shape(shape), law.dtype
    key = with_room(key, math.prod(shape + law.batch_shape) * numbers, dtype, law)
    key = with_room_for_a_path(key, path_size, dtype)
    if path_size >= 2**31:
        raise ValueError(f"a path must have under 2**31 atoms or items, got {path_size:,}")
    return key, shape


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
        key, shape = checked_call(self, key, shape, n * (1 + self.base_measure.atom.size), n)
        return self._draw_paths(draws.measures, key, shape, method)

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
        method = self.method_for_drawing(method)
        law: Sampler = self._without_atoms
        n = draws.slots(law, method)
        return law._draw_paths(draws.weights, *checked_call(law, key, shape, n, n), method)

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
        key, shape = checked_call(self, key, shape, x.size, x.size)
        base = self.base_measure
        base.check_points(x)
        fixed = self.fixed_atoms
        if method is None:
            if not base.atom.is_scalar:
                raise ValueError(
                    "an exact cdf needs scalar atoms; pass a method, or use sample_masses"
                )
            base.require_cdf(NO_CDF_REMEDY)
            return draws.exact_cdf(self._padded(), key, x, shape)
        method = self.checked_method(method)
        key = with_room_for_a_path(key, draws.slots(self, method), self.dtype)
        has_levels = fixed is None and base.atom.is_scalar and not base.why_no_cdf()
        kernel = draws.cdf_by_levels if has_levels else draws.cdf_by_atoms
        return kernel(self._padded(), key, x, shape, method)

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
        slots = n + draws.num_fixed(self)
        numbers = (n + slots) * self.base_measure.atom.size + n
        key, shape = checked_call(self, key, shape, numbers, slots)
        return sequences.observations(self._padded(), key, shape, n)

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

    @property
    def _without_atoms(self) -> Self:
        """The same law of weights, for kernels that place no atoms."""
        return self

    def _padded(self) -> Self:
        """The same law, with its `fixed_atoms` rounded up to a number that others share."""
        return self

    def _draw_paths(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel whose result has a slot for each of `fixed_atoms`."""
        return kernel(self, *arguments)

    def _sample_masses(self, key: Array, base_masses: Any, shape: ShapeLike, cells: Any) -> Array:
        masses = checked_float(self.dtype, "base_masses", base_masses, PROBABILITY)
        batch = self.base_measure.batch_shape
        if masses.ndim == 0 or not broadcasts_to(masses.shape[:-1], batch):
            rows = f", or one for each base of the batch {batch}" if batch else ""
            raise ValueError(f"base_masses must be a vector{rows}, got shape {masses.shape}")
        k = masses.shape[-1]
        totals = 1 if is_traced(masses) else np.asarray(masses).sum(-1)
        if np.any(abs(totals - 1) > draws.SUM_TOLERANCE):
            raise ValueError(f"base_masses must sum to 1, got {totals}")
        key, shape = checked_call(self, key, shape, k, k)
        return draws.masses(self._without_atoms, key, masses, cells, shape)
