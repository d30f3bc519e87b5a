"""A model made of conjugate parts, each for some columns. It always works in float64.

Its statistics are sums of squares, whose differences float32 could not resolve in a large cluster.
"""

from abc import abstractmethod
from collections.abc import Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.padding import padded, padded_size
from jaxbnp._xla.settings import in_float64
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Bases, Columns, Components, Family, Model
from jaxbnp.mixture.encoding.part import Encoded, Part, by_base, over_atoms
from jaxbnp.mixture.encoding.repeats import originals
from jaxbnp.mixture.encoding.standardization import Standardization, without_missing_cells
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.mixture.families.factor import Factor, Joint
from jaxbnp.mixture.slots import take
from jaxbnp.tables.table import Table
from jaxbnp.variates.host import host_generator
from jaxbnp.variates.stream import Stream

_LEFT_OUT = "left out"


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
        parts = tuple(self.parts(table, table.measured))
        # A given base says what a cluster is, and a regression's clusters may cross.
        is_learned = any(part.named_transforms and part.factor.first_base for part in parts)
        joins = is_learned and not any(part.predictors for part in parts)
        model = ConjugateModel(parts, table.measured, joins)
        model.check_censoring(table)
        return model


@jax.jit
def _log_likelihoods(factor: Factor, atoms: Array, rows: Any) -> Array:
    return factor.log_likelihoods(atoms, rows)


@jax.jit
def _base_atoms(key: Array, factor: Factor, bases: Any, owners: Array) -> Array:
    stream = Stream.from_key(key, np.dtype(np.float64))

    def one(number: Array) -> Array:
        own = factor.at(take(bases, owners[number]))
        return own.draw(stream.child(number), jnp.zeros((1, factor.size)))[0]

    if bases is None:
        return factor.draw(stream, jnp.zeros((len(owners), factor.size)))
    return lax.map(one, jnp.arange(len(owners)))


@dataclass(frozen=True)
class ConjugateModel(Model):
    parts: tuple[Part, ...]
    columns: list[Hashable]
    joins_labels: bool = False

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
    def modelled(self) -> list[Hashable]:
        names = {name for part in self.parts for name in part.modelled}
        return [name for name in self.columns if name in names]

    @cached_property
    def transforms(self) -> dict[Hashable, Transform]:  # type: ignore[override]
        return {name: own for part in self.parts for name, own in part.named_transforms.items()}

    @property
    def levels(self) -> dict[Hashable, np.ndarray]:
        return {name: own for part in self.parts for name, own in part.levels.items()}

    @property
    def spread_levels(self) -> set[Hashable]:
        return {name for part in self.parts for name in getattr(part, "numeric", ())}

    @property
    def point_masses(self) -> dict[Hashable, list[float]]:
        return {name: own for part in self.parts for name, own in part.point_masses.items()}

    @property
    def base_bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.factor.first_base))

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
        of_rows = (16.0 * self.factor.row_size + 64) * padded_size(n)
        return of_rows + atom * (16 * capacity + 512) + 16 * self.base_bytes, atom

    def check_censoring(self, table: Table) -> None:
        able = set(self.transforms) - {*self.point_masses, *self.predictors}
        if table.upper is not None and table.censored_column not in able:
            raise TypeError("censored values need the Normal family, and no point mass")

    def originals(self, table: Table) -> np.ndarray:
        """Under a learned base, which would shrink until each row and its copies were a cluster."""
        names = [name for part in self.parts if part.factor.first_base for name in part.names]
        if not names:
            return super().originals(table)
        values, unused, masses = table.numbers(names), set(self.unused), self.point_masses
        for name, x in zip(names, values.T, strict=True):
            x[table.is_missing(name) | np.isin(x, masses.get(name, []))] = np.nan
        cells = [table.columns[name] for name in self.columns if name not in unused]
        cells += [x for x in (table.upper, table.groups) if x is not None]
        return originals(np.stack(cells, axis=1), Standardization.of(values).standardized(values))

    def _encode(self, table: Table) -> Encoded:
        self.check_censoring(table)
        return _joined([part.encode(table) for part in self.parts])

    def encoded(self, table: Table, rng: np.random.Generator) -> tuple[Encoded, np.ndarray]:
        """The rows to be fitted, and their coordinates."""
        encoded = [part.encode(table, is_training=True) for part in self.parts]
        parts = zip(self.parts, encoded, strict=True)
        coordinates = np.hstack([part.coordinates(own, rng) for part, own in parts])
        return _joined(encoded), without_missing_cells(coordinates, rng)

    def check(self, table: Table) -> None:
        self._encode(table)

    def log_likelihoods(self, atoms: Any, table: Table, bases: Any = None) -> np.ndarray:
        factor, rows, log_offsets = self._encode(table)
        logs = over_atoms(_log_likelihoods, factor, atoms, bases, rows)
        return np.add(logs, log_offsets, out=logs)

    def laws(self, name: Hashable, table: Table, components: Components) -> Laws:
        laws: Any = None, None
        atoms, (bases, owners), new = components
        for number, (_, own) in enumerate(self.factor.split(atoms)):
            if name in (part := self.parts[number]).modelled:
                share = Components(own, Bases(bases and bases[number], owners), new and new[number])
                laws = part.laws(name, table, share, laws)
        return laws

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        parts = zip(self.parts, bases or [None] * len(self.parts), strict=True)
        return np.asarray(sum(part.log_predictive(table, own) for part, own in parts))

    def base_atoms(self, key: Array, bases: Bases) -> Any:
        used, owners = np.unique(bases.owners, return_inverse=True)
        given = padded((Bases(bases.draws, used).chosen(), owners))
        return np.asarray(_base_atoms(key, self.factor, *given))[: len(owners)]

    def sample(self, key: Array, atoms: Any, bases: Bases, known: Table) -> Columns:
        rng, blocks, order = host_generator(key), [], []
        for factor, places in by_base(self.factor, bases, len(atoms)):
            given = known[places]
            rows, shares = dict(given.columns), jax.device_get(factor).split(atoms[places])
            for part, (own, own_atoms) in zip(self.parts, shares, strict=True):
                for name, drawn in part.sample(rng, own, own_atoms, rows).items():
                    rows[name] = np.where(given.is_missing(name), drawn, rows[name])
            blocks.append(rows)
            order.append(places)
        back = np.argsort(np.concatenate(order))
        return {name: np.concatenate([own[name] for own in blocks])[back] for name in known.columns}


def _joined(encoded: list[Encoded]) -> Encoded:
    factors, rows, log_offsets = zip(*encoded, strict=True)
    return Encoded(Joint(factors), rows, np.sum(log_offsets, axis=0))
