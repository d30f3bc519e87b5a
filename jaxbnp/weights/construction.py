"""The interface that every way of drawing weights has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxbnp._support.checks import Domain
from jaxbnp.base import Base
from jaxbnp.measure import Weights
from jaxbnp.measure.cdf import cdf_of_rows
from jaxbnp.measure.random_measure import as_paths, placed
from jaxbnp.methods import Method
from jaxbnp.weights.noise import KeyNoise, Noise


@dataclass(frozen=True)
class Construction(ABC):
    """One method, applied to one process. A subclass's fields name the parameters that it reads."""

    method: Method

    domains: ClassVar[dict[str, Domain]] = {}
    """The parameters for which it needs a narrower domain than the process has."""
    is_heavy: ClassVar[bool] = False
    """Whether it needs several times the usual scratch space, and so smaller blocks."""

    @classmethod
    def reads(cls) -> list[str]:
        """The names of its parameters."""
        return [field.name for field in fields(cls)[1:]]

    @classmethod
    def of(cls, method: Method, process: Any) -> Self:
        """Fill each field from the process's attribute of that name."""
        return cls(method, *(getattr(process, name) for name in cls.reads()))

    @abstractmethod
    def draw(self, noise: Noise) -> Weights:
        """A row of `method.size` weights for each of the noise's paths."""

    def variance_ratio(self, true_squares: Array) -> Array:
        """This construction's E Σ wᵢ² over the true one, for scalar parameters."""
        raise NotImplementedError(f"the variance under {self.method!r} is not known")

    def uniform_cdf(self, noise: KeyNoise, levels: Array) -> Array:
        """The mass below each level, for each path, when the base is uniform.

        `levels` has a row for each path, or one row for all.
        """
        weights = self.draw(noise)
        atoms = noise.stream.uniform(weights.log_weights.shape)
        return cdf_of_rows(as_paths(placed(weights, atoms, Base.wrap(None))), levels, levels)

    def require_smooth(self) -> None:
        """Raise ValueError if the weights jump as the noise moves."""
        return


class Prepared(NamedTuple):
    columns: Any = None
    """A pytree of scalars, and of columns with a row for each path."""
    table: Array | None = None


class Staged(Construction):
    """One that does its work of fixed cost first, so that the rest can go in small blocks."""

    def prepare(self, noise: Noise) -> Prepared:
        """Once for many paths: a few draws for each, and any table that they share."""
        return Prepared()

    @abstractmethod
    def finish(self, noise: Noise, prepared: Prepared) -> Weights:
        """For some of those paths, given their rows of the columns."""

    def draw(self, noise: Noise) -> Weights:
        return self.finish(noise, self.prepare(noise))


@dataclass(frozen=True)
class Resumed(Construction):
    """A staged construction, from where `prepare` left it."""

    staged: Staged
    prepared: Prepared

    def draw(self, noise: Noise) -> Weights:
        return self.staged.finish(noise, self.prepared)
