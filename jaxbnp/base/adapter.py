"""What a kind of source must supply to serve as a base."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp.base.marginals import Marginal, Unavailable
from jaxbnp.variates.stream import Stream


@dataclass(frozen=True)
class Adapter(ABC):
    """A view of one source. Defining a subclass registers it.

    Atoms come and go shaped (m,) + `batch_shape` + the shape of one atom.
    """

    source: Any

    kinds: ClassVar[list[type["Adapter"]]] = []
    """The latest first, so that a special kind of source goes before a general one."""

    def __init_subclass__(cls) -> None:
        Adapter.kinds.insert(0, cls)

    @staticmethod
    @abstractmethod
    def accepts(source: Any) -> bool: ...

    @staticmethod
    def prepare(source: Any) -> Any:
        """The source as it is kept: the arrays among its pytree leaves may then be traced."""
        return source

    @staticmethod
    def is_pytree(source: Any) -> bool:
        """Whether the source survives being flattened and rebuilt. If not, it is held whole."""
        return True

    @abstractmethod
    def draw(self, stream: Stream, shape: Shape) -> Any:
        """Independent atoms, with leading axes `shape + batch_shape`."""

    def batch_shape(self) -> Shape:
        return ()

    def has_atoms(self) -> bool:
        """Whether two draws are known to be equal with positive chance."""
        return False

    def is_reparameterized(self) -> bool:
        """Whether draws carry a pathwise gradient in the source's parameters."""
        return True

    def runs_users_code(self) -> bool:
        """Whether a draw may read values that are not among the source's leaves."""
        if not self.is_pytree(self.source):
            return _is_users_subclass(self.source)
        return any(map(_is_users_subclass, jax.tree.leaves(self.source, _is_users_subclass)))

    def describe(self) -> str:
        return repr(self.source)

    def marginal(self) -> Marginal:
        """The source's cdf and quantile function."""
        raise Unavailable("it only draws")

    def integrate(self, request: Any) -> Any:
        """An `Integral` for each member, if the source has its own way to find one; else None."""
        return None

    def select(self, members: Array) -> Any:
        """A source for these members of the flattened batch, if one is at hand; else None."""
        return None

    def site_order(self) -> list[int]:
        """The numbers of an atom's leaves, each after those that its law depends on."""
        return [0]

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        """The NumPyro or TFP distribution of one leaf of an atom, given the earlier ones."""
        raise Unavailable("it only draws")

    def log_prob(self, atom: Any) -> Array:
        """The log density of one atom for each member."""
        return self.conditional(0, {}).log_prob(atom)


def lineage(value: Any, package: str) -> list[str]:
    """The names of that package's classes of which `value` is an instance, the nearest first.

    This is `isinstance` without the import, which for TFP takes seconds.
    """
    own = (kind for kind in type(value).__mro__ if kind.__module__.partition(".")[0] == package)
    return [kind.__name__.lstrip("_") for kind in own]


def _is_users_subclass(value: Any) -> bool:
    libraries = "numpyro", "tensorflow_probability"
    is_foreign = type(value).__module__.partition(".")[0] not in (*libraries, "jaxbnp")
    return is_foreign and any(lineage(value, library) for library in libraries)
