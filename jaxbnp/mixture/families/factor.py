"""A conjugate likelihood for some columns, and the product of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


class Clusters(NamedTuple):
    """They fill the first slots."""

    labels: Array
    counts: Array
    statistics: Array
    atoms: Array


class Factor(ABC):
    """An exponential family with its conjugate base. A subclass is a pytree.

    A row has a vector of sufficient statistics, and a cluster has the sum of its rows'. An atom is
    a vector of natural parameters, whose product with them is the log likelihood, up to a term that
    is the same for all atoms. Both lie along the last axis.

    If the base is learned, the factor is of use only `at` a value of its hyperparameters.
    """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def row_size(self) -> int:
        """The numbers that a row's statistics take, in time and in memory."""
        return self.size

    @property
    def cost(self) -> float:
        """Roughly the microseconds that a draw of one atom takes."""
        return 0.08 * self.size

    @abstractmethod
    def sufficient_statistics(self, rows: Any) -> Statistics: ...

    @abstractmethod
    def log_marginal(self, statistics: Array) -> Array:
        """log ∫ exp(atom · statistics) H(d atom)."""

    @abstractmethod
    def gamma_shapes(self, statistics: Array) -> Array:
        """Of the gamma variables from which `atoms` builds a draw."""

    @abstractmethod
    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        """A draw from each posterior. `normals` has the shape of `statistics`."""

    def log_prior_predictive(self, rows: Any) -> Array:
        """Each row's density in a cluster of its own, with any latent values as they are."""
        return self.log_marginal(self.sufficient_statistics(rows).dense)

    def log_predictive(self, rows: Any) -> Array:
        """The same of what was seen, with latent values integrated out."""
        return self.log_prior_predictive(rows)

    @property
    def has_quick_marginal(self) -> bool:
        return False

    def quick_marginal(self, most: int) -> Callable[[Array], Array]:
        """`log_marginal` plus a constant, for sums of up to `most` rows along the first axis."""
        raise NotImplementedError

    def drawn_offsets(self, stream: Stream, atoms: Array | None, count: int) -> Any:
        """If the base is a mixture: the statistics that turn its first term into a drawn one.

        The draw is given each of the atoms, or else from the prior. A plain base gives None.
        """
        return None

    @property
    def first_base(self) -> Any:
        """The hyperparameters from which a chain starts, or None if the base is fixed."""
        return None

    @property
    def whitens(self) -> bool:
        """Whether the statistics, and so the meaning of an atom, depend on the base."""
        return False

    def at(self, base: Any) -> Self:
        return self

    def first_base_for(self, statistics: Array) -> Any:
        """`first_base`, moved to suit some clusters if updates would be slow to get there."""
        return self.first_base

    def updated_base(self, stream: Stream, base: Any, clusters: Clusters, rows: Any) -> Any:
        """By moves that keep its posterior given the partition. The atoms must then be redrawn."""
        return base

    def log_occam_factor(self, base: Any, counts: Array) -> Any:
        """About what integrating the base out adds to the log posterior at a draw of it."""
        return 0.0

    def has_latent_values(self, rows: Any) -> bool:
        """Whether the statistics use values that were not seen, which `redrawn` must move."""
        return False

    def integration_cost(self, rows: Any) -> float:
        """Roughly the time of `log_likelihoods` for some clusters, over that of a whole step."""
        return 0.0

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        """Of what was seen, with a row for each atom. Latent values are integrated out."""
        return self.sufficient_statistics(rows).products(atoms)

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        """The rows, with latent values drawn anew given an atom for each."""
        return rows

    def draw(self, stream: Stream, statistics: Array) -> Array:
        return self.draw_with_gammas(stream, statistics, statistics[..., :0])[0]

    def draw_with_gammas(self, stream: Stream, statistics: Array, shapes: Array) -> list[Array]:
        """Atoms, and the logs of other gamma variables, which share their rejection loop."""
        every = jnp.concatenate([shapes, self.gamma_shapes(statistics)], axis=-1)
        others, own = jnp.split(draw_log_gamma(stream, every, every.shape), shapes.shape[-1:], -1)
        return [self.atoms(statistics, own, stream.normal(statistics.shape)), others]

    def typical_atoms(self, statistics: Array) -> Array:
        """Near the middle of each posterior."""
        log_gammas = jnp.log(self.gamma_shapes(statistics))
        return self.atoms(statistics, log_gammas, jnp.zeros_like(statistics))


@pytree
@dataclass(frozen=True)
class Joint(Factor):
    """Independent factors. Its rows are a tuple of theirs, and so is its base."""

    factors: tuple[Factor, ...]

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    @property
    def row_size(self) -> int:
        return sum(factor.row_size for factor in self.factors)

    @property
    def cost(self) -> float:
        return sum(factor.cost for factor in self.factors)

    def split(self, vectors: Any) -> list[tuple[Factor, Any]]:
        ends = np.cumsum([factor.size for factor in self.factors])
        return [
            (factor, vectors[..., end - factor.size : end])
            for factor, end in zip(self.factors, ends, strict=True)
        ]

    def sufficient_statistics(self, rows: Any) -> Statistics:
        pairs = zip(self.factors, rows, strict=True)
        return Statistics.joined([factor.sufficient_statistics(own) for factor, own in pairs])

    def log_marginal(self, statistics: Array) -> Array:
        return jnp.asarray(sum(factor.log_marginal(own) for factor, own in self.split(statistics)))

    def log_prior_predictive(self, rows: Any) -> Array:
        return jnp.asarray(
            sum(f.log_prior_predictive(own) for f, own in zip(self.factors, rows, strict=True))
        )

    @property
    def has_quick_marginal(self) -> bool:
        return all(factor.has_quick_marginal for factor in self.factors)

    def quick_marginal(self, most: int) -> Callable[[Array], Array]:
        rows = self.split(np.arange(self.size))
        parts = [(factor.quick_marginal(most), slice(own[0], own[-1] + 1)) for factor, own in rows]
        return lambda statistics: jnp.asarray(sum(part(statistics[own]) for part, own in parts))

    def gamma_shapes(self, statistics: Array) -> Array:
        parts = [factor.gamma_shapes(own) for factor, own in self.split(statistics)]
        return jnp.concatenate(parts, axis=-1)

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        parts, start = [], 0
        for (factor, own), (_, noise) in zip(
            self.split(statistics), self.split(normals), strict=True
        ):
            end = start + factor.gamma_shapes(own).shape[-1]
            parts.append(factor.atoms(own, log_gammas[..., start:end], noise))
            start = end
        return jnp.concatenate(parts, axis=-1)

    def has_latent_values(self, rows: Any) -> bool:
        return any(f.has_latent_values(own) for f, own in zip(self.factors, rows, strict=True))

    def integration_cost(self, rows: Any) -> float:
        return sum(f.integration_cost(own) for f, own in zip(self.factors, rows, strict=True))

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        parts = zip(self.split(atoms), rows, strict=True)
        return jnp.asarray(sum(factor.log_likelihoods(own, seen) for (factor, own), seen in parts))

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        parts = zip(self.split(atoms), rows, strict=True)
        return tuple(factor.redrawn(stream, own, seen) for (factor, own), seen in parts)

    def typical_atoms(self, statistics: Array) -> Array:
        return jnp.concatenate([f.typical_atoms(own) for f, own in self.split(statistics)], axis=-1)

    def drawn_offsets(self, stream: Stream, atoms: Array | None, count: int) -> Any:
        parts = [(f, None) for f in self.factors] if atoms is None else self.split(atoms)
        found = [(factor.drawn_offsets(stream, own, count), factor.size) for factor, own in parts]
        if all(own is None for own, _ in found):
            return None
        return jnp.hstack([jnp.zeros((count, size)) if own is None else own for own, size in found])

    @property
    def first_base(self) -> Any:
        bases = tuple(factor.first_base for factor in self.factors)
        return bases if any(bases) else None

    @property
    def whitens(self) -> bool:
        return any(factor.whitens for factor in self.factors)

    def at(self, base: Any) -> Any:
        if base is None:
            return self
        return Joint(tuple(f.at(own) for f, own in zip(self.factors, base, strict=True)))

    def first_base_for(self, statistics: Array) -> Any:
        return self.first_base and tuple(f.first_base_for(own) for f, own in self.split(statistics))

    def updated_base(self, stream: Stream, base: Any, clusters: Clusters, rows: Any) -> Any:
        parts = zip(self.split(clusters.statistics), self.split(clusters.atoms), strict=True)
        shares = [clusters._replace(statistics=own[1], atoms=atoms[1]) for own, atoms in parts]
        given = zip(self.factors, base, shares, rows, strict=True)
        return tuple(factor.updated_base(stream, *own) for factor, *own in given)

    def log_occam_factor(self, base: Any, counts: Array) -> Any:
        return sum(
            f.log_occam_factor(own, counts)
            for f, own in zip(self.factors, base or (), strict=False)
        )
