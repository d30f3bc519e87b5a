"""A conjugate likelihood for some columns, and the product of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.pytrees import pytree
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


class Factor(ABC):
    """An exponential family with its conjugate base. A subclass is a pytree.

    A row has a vector of *statistics*, an atom is a vector of the same size, and their product is
    the log likelihood, up to a term that is the same for all atoms. A cluster is known by the
    *totals* of its members' statistics. All three lie along the last axis.
    """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def statistics(self, rows: Any) -> Array: ...

    @abstractmethod
    def log_evidence(self, totals: Array) -> Array:
        """log ∫ exp(atom · totals) H(d atom)."""

    @abstractmethod
    def gamma_shapes(self, totals: Array) -> Array:
        """Of the gamma variables from which `atoms` builds a draw."""

    @abstractmethod
    def atoms(self, totals: Array, log_gammas: Array, normals: Array) -> Array:
        """A draw from each posterior. `normals` has the shape of `totals`."""

    def log_alone(self, rows: Any) -> Array:
        """Each row's evidence as a cluster of its own, with any latent values as they are."""
        return self.log_evidence(self.statistics(rows))

    def log_predictive(self, rows: Any) -> Array:
        """The same of what was seen, with latent values integrated out."""
        return self.log_alone(rows)

    @property
    def has_quick_evidence(self) -> bool:
        return False

    def quick_evidence(self, most: int) -> Callable[[Array], Array]:
        """`log_evidence` plus a constant, for totals of up to `most` rows along the first axis."""
        raise NotImplementedError

    def has_latent_values(self, rows: Any) -> bool:
        """Whether the statistics use values that were not seen, which `redrawn` must move."""
        return False

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        """Of what was seen, with a row for each atom. Latent values are integrated out."""
        return atoms @ self.statistics(rows).T

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        """The rows, with latent values drawn anew given an atom for each."""
        return rows

    def draw(self, stream: Stream, totals: Array, shapes: Array) -> tuple[Array, Array]:
        """Atoms, and the logs of other gamma variables, which share their rejection loop."""
        every = jnp.concatenate([shapes[..., None], self.gamma_shapes(totals)], axis=-1)
        logs = draw_log_gamma(stream, every, every.shape)
        return self.atoms(totals, logs[..., 1:], stream.normal(totals.shape)), logs[..., 0]

    def typical_atoms(self, totals: Array) -> Array:
        return self.atoms(totals, jnp.log(self.gamma_shapes(totals)), jnp.zeros_like(totals))


@pytree
@dataclass(frozen=True)
class Joint(Factor):
    """Independent factors. Its rows are a tuple of theirs."""

    factors: tuple[Factor, ...]

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def split(self, vectors: Any) -> list[tuple[Factor, Any]]:
        ends = np.cumsum([factor.size for factor in self.factors])
        return [
            (factor, vectors[..., end - factor.size : end])
            for factor, end in zip(self.factors, ends, strict=True)
        ]

    def statistics(self, rows: Any) -> Array:
        parts = [factor.statistics(own) for factor, own in zip(self.factors, rows, strict=True)]
        return jnp.concatenate(parts, axis=-1)

    def log_evidence(self, totals: Array) -> Array:
        return jnp.asarray(sum(factor.log_evidence(own) for factor, own in self.split(totals)))

    def log_alone(self, rows: Any) -> Array:
        return jnp.asarray(sum(f.log_alone(own) for f, own in zip(self.factors, rows, strict=True)))

    @property
    def has_quick_evidence(self) -> bool:
        return all(factor.has_quick_evidence for factor in self.factors)

    def quick_evidence(self, most: int) -> Callable[[Array], Array]:
        rows = self.split(np.arange(self.size))
        parts = [(factor.quick_evidence(most), slice(own[0], own[-1] + 1)) for factor, own in rows]
        return lambda totals: jnp.asarray(sum(part(totals[own]) for part, own in parts))

    def gamma_shapes(self, totals: Array) -> Array:
        parts = [factor.gamma_shapes(own) for factor, own in self.split(totals)]
        return jnp.concatenate(parts, axis=-1)

    def atoms(self, totals: Array, log_gammas: Array, normals: Array) -> Array:
        parts, start = [], 0
        for (factor, own), (_, noise) in zip(self.split(totals), self.split(normals), strict=True):
            end = start + factor.gamma_shapes(own).shape[-1]
            parts.append(factor.atoms(own, log_gammas[..., start:end], noise))
            start = end
        return jnp.concatenate(parts, axis=-1)

    def has_latent_values(self, rows: Any) -> bool:
        return any(f.has_latent_values(own) for f, own in zip(self.factors, rows, strict=True))

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        parts = zip(self.split(atoms), rows, strict=True)
        return jnp.asarray(sum(factor.log_likelihoods(own, seen) for (factor, own), seen in parts))

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        parts = zip(self.split(atoms), rows, strict=True)
        return tuple(factor.redrawn(stream, own, seen) for (factor, own), seen in parts)
