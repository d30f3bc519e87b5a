"""A prior on a factor's base, with the moves that sample it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.matrices import solve_by_root
from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.conjugate.factor import Joint
from jaxbnp.mixture.conjugate.items import Clusters
from jaxbnp.mixture.conjugate.wishart import Shrunk
from jaxbnp.variates.stream import Stream


class NormalBase(NamedTuple):
    """What is learned of a normal base, for each group of columns."""

    log_spare: Any
    """Of the degrees of freedom, past their least."""
    weight: Any
    root: Any
    """A lower triangle R. RᵀR is the matrix that is shrunk."""
    shrunk: Shrunk
    log_spread: Any = None
    """Of the logs of the clusters' sizes, if they have them."""
    centre: Any = None
    """Of the clusters' means, for the one group, if it is learned."""


def drawn_centre(stream: Stream, precision: Array, pull: Array) -> Array:
    """Under a standard normal prior, from its likelihood's precision, and that times its mode."""
    identity = np.eye(len(pull))
    inverse = solve_by_root(precision + identity, identity)[0]
    return inverse.T @ (inverse @ pull + stream.normal(pull.shape))


class Learner(ABC):
    """A subclass is a pytree, and so is a *base*, which is the state of what it learns."""

    first: Any
    """The base from which a chain starts."""

    @property
    def whitens(self) -> bool:
        """Whether the statistics, and so the meaning of an atom, depend on the base."""
        return False

    @abstractmethod
    def at(self, factor: Any, base: Any) -> Any:
        """The factor with this base."""

    @abstractmethod
    def moved(self, stream: Stream, factor: Any, base: Any, clusters: Clusters, rows: Any) -> Any:
        """A new base, by moves that keep its posterior given the partition."""


@dataclass(frozen=True)
class NormalLearner(Learner):
    first: NormalBase
    least_dof: Any
    is_free: Any
    """For the degrees of freedom and the weight: 1 if it is learned, and 0 if it was given."""
    most_weight: Any

    def dof(self, log_spare: Array) -> Array:
        return self.least_dof + jnp.exp(log_spare)

    def traces(self, bases: NormalBase, log_unit: float) -> dict[str, np.ndarray]:
        """For a stack of bases, as geometric means over the columns. The unit is a column's."""
        log_dof = np.log(self.least_dof + np.exp(bases.log_spare)).mean(axis=1)
        log_squares = np.log(np.einsum("...ij,...ij->...j", bases.root, bases.root))
        log_scale = log_dof + bases.shrunk.power * log_squares.mean(axis=(1, 2)) + 2 * log_unit
        logs = {"dof": log_dof, "weight": np.log(bases.weight).mean(axis=1), "scale": log_scale}
        logs |= {} if bases.log_spread is None else {"spread": bases.log_spread[:, 0]}
        is_shown = dict(zip(("dof", "weight"), self.is_free, strict=True))
        return {name: np.exp(trace) for name, trace in logs.items() if is_shown.get(name, True)}


@pytree
@dataclass(frozen=True)
class Learners(Learner):
    """For a `Joint` factor. A fixed base has None for its learner, and for its state."""

    learners: tuple[Any, ...]

    @property
    def first(self) -> Any:  # type: ignore[override]
        return tuple(learner and learner.first for learner in self.learners)

    @property
    def whitens(self) -> bool:
        return any(learner and learner.whitens for learner in self.learners)

    def at(self, factor: Joint, base: Any) -> Joint:
        parts = zip(self.learners, factor.factors, base, strict=True)
        return Joint(tuple(learner.at(own, b) if learner else own for learner, own, b in parts))

    def moved(self, stream: Stream, factor: Any, base: Any, clusters: Clusters, rows: Any) -> Any:
        parts = zip(self.learners, factor.split(clusters.totals), base, rows, strict=True)
        return tuple(
            learner and learner.moved(stream, own, b, clusters._replace(totals=totals), seen)
            for learner, (own, totals), b, seen in parts
        )
