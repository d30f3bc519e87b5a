"""A model made of conjugate parts, each for some columns. It always works in float64.

Its statistics are sums of squares, whose differences float32 could not resolve in a large cluster.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.padding import padded, padded_size
from jaxbnp._xla.settings import in_float64
from jaxbnp.mixture.conjugate import collapsed
from jaxbnp.mixture.conjugate.factor import Factor, Joint
from jaxbnp.mixture.conjugate.items import Items
from jaxbnp.mixture.conjugate.kernel import ConjugateKernel
from jaxbnp.mixture.conjugate.learner import Learner, Learners
from jaxbnp.mixture.conjugate.plan import chance_of_splitting, plan_moves
from jaxbnp.mixture.conjugate.start import main_axes
from jaxbnp.mixture.families.family import Bases, Columns, Family, Model, host_generator
from jaxbnp.mixture.kernel import Kernel
from jaxbnp.mixture.state import take
from jaxbnp.mixture.tables.table import Table
from jaxbnp.variates.stream import Stream

_TABLE_CELLS, _ATOMS_OF_A_DRAW = 2**20, 32
_LEFT_OUT = "left out"


class Encoded(NamedTuple):
    factor: Factor
    rows: Any
    log_offsets: np.ndarray
    """What each row's log likelihood has beyond the factor's, such as the change of units."""


class Part(ABC):
    @property
    @abstractmethod
    def kinds(self) -> dict[Hashable, str]: ...

    @property
    def learner(self) -> Learner | None:
        return None

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        return {}

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {}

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
    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        """Its columns of a new row for each atom, given the other columns."""

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        factor, rows, log_offsets = self.encode(table)
        count = 1 if bases is None else len(jax.tree.leaves(bases)[0])
        logs = _log_predictive(factor, self.learner, *padded((bases, rows)))
        return np.asarray(logs)[:count, : len(table)] + log_offsets


class ConjugateFamily(Family):
    @abstractmethod
    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        """Settle every setting that was left out, for some columns.

        Args:
            table: The data.
            names: The columns to model.

        Returns:
            The independent parts of their model.
        """

    def model(self, table: Table) -> Model:
        return ConjugateModel(tuple(self.parts(table, list(table.columns))), list(table.columns))


@jax.jit
def _log_predictive(factor: Factor, learner: Learner | None, bases: Any, rows: Any) -> Array:
    if learner is None:
        return factor.log_predictive(rows)[None]
    return lax.map(lambda base: learner.at(factor, base).log_predictive(rows), bases)


@jax.jit
def _log_likelihoods(factor: Factor, atoms: Array, rows: Any) -> Array:
    return factor.log_likelihoods(atoms, rows)


@jax.jit
def _with_base(factor: Factor, learner: Learner, base: Any) -> Factor:
    return learner.at(factor, base)


@jax.jit
def _base_atoms(key: Array, factor: Factor, learner: Any, bases: Any, owners: Array) -> Array:
    stream = Stream.from_key(key, np.dtype(np.float64))

    def drawn(stream: Stream, factor: Factor, count: int) -> Array:
        return factor.draw(stream, jnp.zeros((count, factor.size)), jnp.ones(count))[0]

    def one(number: Array) -> Array:
        return drawn(stream.child(number), learner.at(factor, take(bases, owners[number])), 1)[0]

    if learner is None:
        return drawn(stream, factor, len(owners))
    return lax.map(one, jnp.arange(len(owners)))


_items = jax.jit(Items.of)


@dataclass(frozen=True)
class ConjugateModel(Model):
    parts: tuple[Part, ...]
    columns: list[Hashable]

    @property
    def learner(self) -> Learners | None:
        learners = tuple(part.learner for part in self.parts)
        return Learners(learners) if any(learners) else None

    @property
    def kinds(self) -> dict[Hashable, str]:
        found = dict.fromkeys(self.columns, "")
        for name, kind in (pair for part in self.parts for pair in part.kinds.items()):
            found[name] += f", {kind}" if found[name] else kind
        return {name: kind or _LEFT_OUT for name, kind in found.items()}

    @property
    def unused(self) -> list[Hashable]:
        return [name for name, kind in self.kinds.items() if kind == _LEFT_OUT]

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {name: own for part in self.parts for name, own in part.point_masses.items()}

    @property
    def base_bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.learner and self.learner.first))

    def traces(self, bases: Any) -> dict[str, np.ndarray]:
        """Those of a second part that learns have the suffix _2, and so on."""
        found = [part.traces(own) for part, own in zip(self.parts, bases or (), strict=False)]
        return {
            name + (f"_{number}" if number > 1 else ""): trace
            for number, traces in enumerate(filter(None, found), 1)
            for name, trace in traces.items()
        }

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
        return (2 * atom + 64) * padded_size(n) + atom * (
            16 * capacity + 512
        ) + 16 * self.base_bytes, atom

    def _encode(self, table: Table) -> Encoded:
        return _joined([part.encode(table) for part in self.parts])

    def kernel(self, table: Table, order: np.ndarray) -> tuple[Kernel, np.ndarray]:
        n, encoded = len(table), [part.encode(table, is_training=True) for part in self.parts]
        columns = [part.coordinates(own) for part, own in zip(self.parts, encoded, strict=True)]
        coordinates = main_axes(np.hstack(columns, dtype=np.float32)[order])
        factor, rows, _ = _joined(encoded)
        rows = jax.device_put(jax.tree.map(lambda leaf: leaf[padded(order)], rows))
        items = _items(factor, rows, np.int32(n))
        is_collapsed = collapsed.suits(factor, items)
        moves = plan_moves(n, factor.size, factor.has_latent_values(rows), is_collapsed)
        plan = (
            jnp.asarray(moves),
            jnp.float64(chance_of_splitting(n, factor.size, moves)),
            self.learner,
            is_collapsed,
        )
        return ConjugateKernel(factor, rows, items, padded(coordinates), *plan), coordinates

    def check(self, table: Table) -> None:
        self._encode(table)

    def _by_base(self, factor: Any, bases: Bases | None, count: int) -> Iterator[tuple[Any, Any]]:
        """The factor that gives some of the atoms their meaning, and their places."""
        if not (bases and (learner := self.learner) and learner.whitens):
            yield factor, np.arange(count)
            return
        order = np.argsort(bases.owners, kind="stable")
        owners, starts = np.unique(bases.owners[order], return_index=True)
        for owner, places in zip(owners, np.split(order, starts[1:]), strict=True):
            yield _with_base(factor, learner, Bases(bases.draws, owner).chosen()), places

    def log_likelihoods(self, atoms: Any, table: Table, bases: Any = None) -> np.ndarray:
        factor, rows, log_offsets = self._encode(table)
        size = min(max(_TABLE_CELLS // factor.size // 16, 1), 1024)
        size = _ATOMS_OF_A_DRAW if self.learner and self.learner.whitens else size
        rows, logs = jax.device_put(padded(rows)), np.empty((len(atoms), len(table)))
        for own, places in self._by_base(factor, bases, len(atoms)):
            for some in np.split(places, range(size, len(places), size)):
                found = np.asarray(_log_likelihoods(own, atoms[np.resize(some, size)], rows))
                logs[some] = found[: len(some), : len(table)] + log_offsets
        return logs

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        parts = zip(self.parts, bases or [None] * len(self.parts), strict=True)
        return np.asarray(sum(part.log_predictive(table, own) for part, own in parts))

    def base_atoms(self, key: Array, bases: Bases) -> Any:
        used, owners = np.unique(bases.owners, return_inverse=True)
        given = padded((Bases(bases.draws, used).chosen(), owners))
        return np.asarray(_base_atoms(key, self.factor, self.learner, *given))[: len(owners)]

    def sample(self, key: Array, atoms: Any, bases: Bases, fitted: Table) -> Columns:
        """Columns that no part models are resampled from the fitted rows."""
        rng = host_generator(key)
        columns = fitted[rng.integers(len(fitted), size=len(atoms))].columns
        blocks, order = [], []
        for factor, places in self._by_base(self.factor, bases, len(atoms)):
            rows = {name: column[places] for name, column in columns.items()}
            shares = jax.device_get(factor).split(atoms[places])
            for part, (own, own_atoms) in zip(self.parts, shares, strict=True):
                rows |= part.sample(rng, own, own_atoms, rows)
            blocks.append(rows)
            order.append(places)
        back = np.argsort(np.concatenate(order))
        return {name: np.concatenate([rows[name] for rows in blocks])[back] for name in columns}


def _joined(encoded: list[Encoded]) -> Encoded:
    factors, rows, log_offsets = zip(*encoded, strict=True)
    return Encoded(Joint(factors), rows, np.sum(log_offsets, axis=0))
