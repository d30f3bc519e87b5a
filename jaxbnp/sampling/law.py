"""What the kernels need to know of a prior or a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp.base import Base
from jaxbnp.methods import Method
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.noise import KeyNoise

Constructions = Mapping[type[Method], type[Construction]]


def look_up(table: Constructions, method: Method) -> type[Construction]:
    return next(table[kind] for kind in type(method).__mro__ if kind in table)


class Law(ABC):
    """The law of a random probability measure: an immutable pytree.

    Kernels draw from a copy whose parameters are scalars, or columns with a row for each path.
    """

    @property
    @abstractmethod
    def batch_shape(self) -> Shape:
        """The shape of the batch of laws that this object holds."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The float type of the parameters, and so of the weights."""

    @property
    @abstractmethod
    def base_measure(self) -> Base:
        """H, behind the interface that every kind of base shares."""

    @property
    def base(self) -> Any:
        """H, as it was given."""
        return self.base_measure.source

    @property
    @abstractmethod
    def constructions(self) -> Constructions:
        """The construction that serves each method that fits."""

    @property
    def fixed_atoms(self) -> Any:
        """The atoms that fill the first slots of every path, or None."""
        return None

    @abstractmethod
    def construction(self, method: Method) -> Construction:
        """Apply a method to these parameters.

        Args:
            method: A method whose class is in `constructions`.

        Returns:
            The object that draws the weights.
        """

    @abstractmethod
    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        """Draw the exact masses of a partition's cells.

        Args:
            noise: The source of randomness.
            base_masses: H of each cell: a row for each path, or one row for all.
            cells: The cell that holds each of `fixed_atoms`.

        Returns:
            Their logs, not yet normalized, with a row for each of the noise's paths.
        """

    @abstractmethod
    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        """Draw every jump, however small, for sums over them.

        Args:
            noise: The source of randomness.

        Returns:
            The jumps, not yet normalized, with a row for each of the noise's paths.
        """

    @abstractmethod
    def draw_labels(self, noise: KeyNoise, n: int) -> Array:
        """Draw the ties among further observations.

        Args:
            noise: The source of randomness.
            n: The number of observations.

        Returns:
            Each one's cluster, with a row for each path. Those of `fixed_atoms` come first.
        """

    @abstractmethod
    def masked_parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        """Read the parameters so that a traced fault spreads to its own results.

        Args:
            method: A method that may need a narrower domain.

        Returns:
            The parameters in order, NaN where they are invalid.
        """

    @abstractmethod
    def with_parameters(self, *parameters: Array) -> Self:
        """Replace the parameters, with no check.

        Args:
            *parameters: In the order of `masked_parameters`.

        Returns:
            A copy that has them.
        """

    @property
    @abstractmethod
    def _default_method(self) -> Method: ...

    def checked_method(self, method: Method | None) -> Method:
        """Raise an error unless a method fits.

        Args:
            method: A method, or None for the default.

        Returns:
            The method to use.
        """
        if method is None:
            return self._default_method
        if isinstance(method, tuple(self.constructions)):
            return method
        if isinstance(method, type) and issubclass(method, Method):
            raise TypeError(f"method must be an instance: call {method.__name__} with its sizes")
        fitting = ", ".join(kind.__name__ for kind in self.constructions)
        error = ValueError if isinstance(method, Method) else TypeError
        raise error(f"method for {type(self).__name__} must be one of {fitting}, got {method!r}")

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__} is immutable; build a new one to change {name}"
        )
