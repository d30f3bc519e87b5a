"""The drawing calls that priors and posteriors share."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    PROBABILITY,
    ShapeLike,
    as_count,
    checked_float,
    checked_points,
    is_traced,
)
from jaxbnp._support.shapes import broadcasts_to
from jaxbnp._xla.reuse import copy_to_device
from jaxbnp._xla.room import with_room_for_a_path
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.processes import draws, sequences
from jaxbnp.processes.law import Law
from jaxbnp.processes.request import Request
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
        request = Request.of(self, key, shape, n * (1 + self.base_measure.atom.size), n)
        weights, atoms = request.paths(draws.weights_and_atoms, method)
        # `from_weights` would check the atoms on the host, and compile a copy of them.
        return RandomMeasure(**vars(weights), atoms=atoms, _base=copy_to_device(self.base_measure))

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
        return Request.of(law, key, shape, n, n).paths(draws.weights, method)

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
        request = Request.of(self, key, shape, x.size, x.size)
        base = self.base_measure
        base.check_points(x)
        fixed = self.fixed_atoms
        if method is None:
            if not base.atom.is_scalar:
                raise ValueError(
                    "an exact cdf needs scalar atoms; pass a method, or use sample_masses"
                )
            base.require_cdf(NO_CDF_REMEDY)
            return request.cdf(draws.exact_cdf, x)
        method = self.checked_method(method)
        key = with_room_for_a_path(request.key, draws.slots(self, method), self.dtype)
        has_levels = fixed is None and base.atom.is_scalar and not base.why_no_cdf()
        kernel = draws.cdf_by_levels if has_levels else draws.cdf_by_atoms
        return replace(request, key=key).cdf(kernel, x, method)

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
        return Request.of(self, key, shape, numbers, slots).sequences(sequences.observations, n)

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
        table = (
            masses[None]
            if masses.ndim == 1
            else jnp.broadcast_to(masses, (*batch, k)).reshape(-1, k)
        )
        return Request.of(self._without_atoms(), key, shape, k, k).masses(table, cells)
