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
    NON_NEGATIVE,
    PROBABILITY,
    Shape,
    ShapeLike,
    as_count,
    as_shape,
    check_key,
    checked_float,
    checked_points,
    is_traced,
    nan_unless,
)
from jaxbnp._support.padding import padded_size
from jaxbnp._support.shapes import align, broadcasts_to
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.room import with_room, with_room_for_a_path
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import FergusonKlass, Method
from jaxbnp.sampling import collisions, draws, sequences
from jaxbnp.sampling.law import Law
from jaxbnp.sampling.truncation import Crowding, default_atoms, fewest_atoms_suffice

NO_CDF_REMEDY = "give a distribution that has one, or use sample_masses with the cells' base masses"


def checked_call(
    law: Law, key: Array, shape: ShapeLike, numbers: int, path_size: int, remedy: str | None = None
) -> tuple[Array, Shape]:
    """The key and shape of a draw whose result has this many numbers for each path."""
    check_key(key)
    law.base_measure.require_unstacked()
    shape, dtype = as_shape(shape), law.dtype
    key = with_room(key, math.prod(shape + law.batch_shape) * numbers, dtype, law, remedy)
    key = with_room_for_a_path(key, path_size, dtype, remedy)
    if path_size >= 2**31:
        limit = f"a path must have under 2**31 atoms or items, got {path_size:,}"
        raise ValueError(f"{limit}; {remedy}" if remedy else limit)
    return key, shape


def _why_so_many(default: Method) -> str:
    return (
        f"the default method needs {default.n:.3g} atoms in each path to keep this process's "
        "variance. An exact cdf needs none, as from sample_cdf, simulate's x, or --method exact"
    )


def default_that_fits(law: Law) -> Method:
    """For callers that go on to name it, after which a refusal could not say why it is so large."""
    method = law.checked_method(None)
    with_room_for_a_path(np.zeros(()), method.n, law.dtype, _why_so_many(method))
    return method


class Sampler(Law):
    """A law with checked calls to draw from it."""

    def sample(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> RandomMeasure:
        """Draw random measures.

        Args:
            key: A JAX random key.
            shape: How many paths to draw from each member of the batch.
            method: How to draw the weights. The default is `FergusonKlass` with enough atoms to
                lose under 1% of the variance, and at least 1000. Traced parameters get 1000, and
                NaN where those are too few.

        Returns:
            Paths with leading axes `shape + batch_shape`.
        """
        return self._draw_atoms(draws.measures, key, shape, method, 1 + self.base_measure.atom.size)

    def sample_weights(
        self, key: Array, shape: ShapeLike = (), *, method: Method | None = None
    ) -> Weights:
        """Draw the weights alone.

        Args:
            key: A JAX random key.
            shape: How many paths to draw from each member of the batch.
            method: How to draw them, with the default of `sample`.

        Returns:
            Weights with leading axes `shape + batch_shape`.
        """
        law: Sampler = self._without_atoms
        return law._draw_atoms(draws.weights, key, shape, method, 1)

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

        No path is built, so their ties are right at any n. If float32 would round too many atoms
        to others, this raises ValueError, or gives NaN under `jit`.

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
        drawn, clusters = sequences.observations(self._padded(), key, shape, n)
        if self.base_measure.atom.is_scalar:
            collisions.require_apart(self.fixed_atoms, drawn.dtype)
        return collisions.without_false_ties(drawn, clusters, self.base_measure)

    def sample_diversity(self, key: Array, order: ArrayLike, shape: ShapeLike = ()) -> Array:
        """Draw the Hill number (Σ wᵢ^q)^(1 / (1 - q)) of all of a path's atoms, however small.

        It is the number of equal atoms that would be as diverse. Order 0 counts the atoms, 1 gives
        the exponential of the entropy, and 2 the inverse of Simpson's index. Unless the atoms are
        finite in number, an order at or below the discount gives infinity.

        Args:
            key: A JAX random key.
            order: q, from 0 to infinity. Several are read from the same paths.
            shape: How many paths to draw from each member of the batch.

        Returns:
            An array shaped `shape + batch_shape + order.shape`.
        """
        if self.base_measure.has_atoms:
            raise ValueError(
                "atoms from a discrete base coincide, so they are not its species; for a finite "
                "list of species, compute the diversity of sample_masses"
            )
        orders, seen = checked_float(self.dtype, "order", order, NON_NEGATIVE), self._num_seen
        key, shape = checked_call(self, key, shape, orders.size, seen)
        law: Sampler = self._without_atoms
        return draws.diversity(law._padded(), key, orders, shape, padded_size(seen))

    @property
    def _num_seen(self) -> int:
        return 0

    def _draw_atoms(
        self, draw: Any, key: Array, shape: ShapeLike, method: Method | None, numbers: int
    ) -> Any:
        """By a kernel whose result has this many numbers for each atom."""
        chosen = self.checked_method(method)
        n, is_grown = draws.slots(self, chosen), method is None and chosen != FergusonKlass()
        remedy = _why_so_many(chosen) if is_grown else None
        key, shape = checked_call(self, key, shape, n * numbers, n, remedy)
        law: Sampler = self._fit_for(method)
        return law._draw_paths(draw, key, shape, chosen)

    @cached_property
    def _default_method(self) -> Method:  # type: ignore[override]
        if self._is_crowding_traced or self._is_plainly_safe():
            return FergusonKlass()
        return FergusonKlass(default_atoms(self._crowding()))

    def _fit_for(self, method: Method | None) -> Self:
        """The law to draw from. The default's shape cannot follow traced parameters."""
        if method is not None or not self._is_crowding_traced:
            return self
        bare: Sampler = self._without_atoms
        return self.with_parameters(*bare._nan_if_crowded())

    @kernel()
    def _nan_if_crowded(self) -> list[Array]:
        """The parameters. The largest array takes the NaN, so that what paths share stays so."""
        parameters = list(self.masked_parameters())
        place = max(range(len(parameters)), key=lambda i: (parameters[i].size, i))
        suffice = fewest_atoms_suffice(constant(self._crowding()))
        parameters[place] = nan_unless(*align(suffice, parameters[place]))
        return parameters

    @property
    @abstractmethod
    def _is_crowding_traced(self) -> bool: ...

    @abstractmethod
    def _is_plainly_safe(self) -> bool: ...

    @abstractmethod
    def _crowding(self) -> Crowding:
        """In NumPy, unless it is traced."""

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
