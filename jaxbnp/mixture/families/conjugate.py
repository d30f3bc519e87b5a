"""A model made of conjugate parts, each for some columns. It always works in float64.

Its statistics are sums of squares, whose differences float32 could not resolve in a large cluster.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.padding import padded, padded_size
from jaxbnp._xla.settings import in_float64
from jaxbnp.mixture.conjugate import collapsed
from jaxbnp.mixture.conjugate.factor import Factor, Joint
from jaxbnp.mixture.conjugate.items import Items
from jaxbnp.mixture.conjugate.kernel import ConjugateKernel
from jaxbnp.mixture.conjugate.plan import chance_of_splitting, plan_moves
from jaxbnp.mixture.families.family import Family, Model, host_generator
from jaxbnp.mixture.kernel import Kernel
from jaxbnp.mixture.tables.table import Table
from jaxbnp.variates.stream import Stream

Columns = dict[Hashable, np.ndarray]
_TABLE_CELLS = 2**20


class Encoded(NamedTuple):
    factor: Factor
    rows: Any
    log_offsets: np.ndarray
    """What each row's log likelihood has beyond the factor's, such as the change of units."""


class Part(ABC):
    @property
    def whole_columns(self) -> list[Hashable]:
        return []

    @property
    def predictors(self) -> list[Hashable]:
        return []

    @property
    @abstractmethod
    def factor(self) -> Factor:
        """That of complete rows. Those of other rows have the same atoms."""

    @abstractmethod
    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        """An impossible row is an error in training, and otherwise has an offset of -inf."""

    @abstractmethod
    def coordinates(self, encoded: Encoded) -> np.ndarray:
        """A row for each item, on a scale near 1."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        """Its columns of a new row for each atom, given the other columns."""

    def log_predictive(self, table: Table) -> np.ndarray:
        factor, rows, log_offsets = self.encode(table)
        return np.asarray(_log_alone(factor, padded(rows)))[: len(table)] + log_offsets


class ConjugateFamily(Family):
    @abstractmethod
    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        """Fix every setting that was left out, for some columns.

        Args:
            table: The data.
            names: The columns to model.

        Returns:
            The independent parts of their model.
        """

    def model(self, table: Table) -> Model:
        return ConjugateModel(tuple(self.parts(table, list(table.columns))))


@jax.jit
def _log_alone(factor: Factor, rows: Any) -> Array:
    return Items.of(factor, rows, jnp.int32(len(jax.tree.leaves(rows)[0]))).log_alone


@jax.jit
def _log_likelihoods(factor: Factor, atoms: Array, rows: Any) -> Array:
    return factor.log_likelihoods(atoms, rows)


@partial(jax.jit, static_argnums=2)
def _base_atoms(key: Array, factor: Factor, count: int) -> Array:
    stream = Stream.from_key(key, np.dtype(np.float64))
    return factor.draw(stream, jnp.zeros((count, factor.size)), jnp.ones(count))[0]


_items = jax.jit(Items.of)


@dataclass(frozen=True)
class ConjugateModel(Model):
    parts: tuple[Part, ...]

    @property
    def factor(self) -> Joint:
        return Joint(tuple(part.factor for part in self.parts))

    @property
    def whole_columns(self) -> list[Hashable]:
        return [name for part in self.parts for name in part.whole_columns]

    @property
    def predictors(self) -> list[Hashable]:
        return [name for part in self.parts for name in part.predictors]

    def precision(self) -> AbstractContextManager:
        return in_float64()

    def working_bytes(self, n: int, capacity: int) -> tuple[float, float]:
        atom = 8.0 * self.factor.size
        return (2 * atom + 64) * padded_size(n) + atom * (16 * capacity + 512), atom

    def _encode(self, table: Table) -> Encoded:
        return _joined([part.encode(table) for part in self.parts])

    def kernel(self, table: Table, order: np.ndarray) -> tuple[Kernel, np.ndarray]:
        n, encoded = len(table), [part.encode(table, is_training=True) for part in self.parts]
        columns = [part.coordinates(own) for part, own in zip(self.parts, encoded, strict=True)]
        coordinates = np.hstack(columns, dtype=np.float32)[order]
        factor, rows, _ = _joined(encoded)
        rows = jax.device_put(jax.tree.map(lambda leaf: leaf[padded(order)], rows))
        items = _items(factor, rows, np.int32(n))
        is_collapsed = collapsed.suits(factor, items)
        moves = plan_moves(n, factor.size, factor.has_latent_values(rows), is_collapsed)
        plan = (
            jnp.asarray(moves),
            jnp.float64(chance_of_splitting(n, factor.size, moves)),
            is_collapsed,
        )
        return ConjugateKernel(factor, rows, items, padded(coordinates), *plan), coordinates

    def check(self, table: Table) -> None:
        self._encode(table)

    def log_likelihoods(self, atoms: Any, table: Table) -> np.ndarray:
        factor, rows, log_offsets = self._encode(table)
        rows, size = padded(rows), min(max(_TABLE_CELLS // factor.size // 16, 1), 1024)
        logs = np.empty((len(atoms), len(table)))
        for start in range(0, len(atoms), size):
            some = atoms.take(range(start, start + size), axis=0, mode="clip")
            found = np.asarray(_log_likelihoods(factor, some, rows))
            logs[start : start + size] = found[: len(atoms) - start, : len(table)] + log_offsets
        return logs

    def log_predictive(self, table: Table) -> np.ndarray:
        return np.sum([part.log_predictive(table) for part in self.parts], axis=0)

    def base_atoms(self, key: Array, count: int) -> Any:
        return np.asarray(_base_atoms(key, self.factor, padded_size(count)))[:count]

    def sample(self, key: Array, atoms: Any, fitted: Table) -> Columns:
        """Predictors that no part models are resampled from the fitted rows."""
        rng = host_generator(key)
        columns = fitted[rng.integers(len(fitted), size=len(atoms))].columns
        for part, (_, own) in zip(self.parts, self.factor.split(atoms), strict=True):
            columns |= part.sample(rng, own, columns)
        return columns


def _joined(encoded: list[Encoded]) -> Encoded:
    factors, rows, log_offsets = zip(*encoded, strict=True)
    return Encoded(Joint(factors), rows, np.sum(log_offsets, axis=0))
