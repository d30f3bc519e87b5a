"""What the draws say of new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.padding import padded
from jaxbnp._xla.settings import in_float64, on_the_host
from jaxbnp.methods import FergusonKlass
from jaxbnp.mixture.chains.draws import Draws
from jaxbnp.mixture.encoding.model import Bases, Columns, Components, Model
from jaxbnp.mixture.results.group_masses import GroupCounts
from jaxbnp.mixture.results.measures import LEAST_REST, Measures
from jaxbnp.tables.groups import groups_of_new_rows
from jaxbnp.tables.table import Table
from jaxbnp.variates.host import host_generator, host_split
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_BAND_DRAWS, _UNSEEN_ATOMS, _POOL = 2000, 24, 2048
# A new cluster has little weight, so a few draws of a learned base can stand for all of them.
_BASES = 64
_GROUPS_AT_ONCE, _BLOCK_BYTES = 128, 2**25
# Under a concentration of up to an eighth of this, so many sticks hold all the largest atoms.
_STICKS = 256


@partial(jax.jit, static_argnums=0)
def _odds(kind: type, parameters: dict[str, Array], n: Array, k: Array) -> tuple[Array, Array]:
    def one(own: tuple[dict[str, Array], Array, Array]) -> tuple[Array, Array]:
        law = kind(**own[0]).partition_law
        return jnp.exp(law.log_odds(own[1], own[2][None])[0]), law.discount

    return lax.map(one, (parameters, n, k), batch_size=32)


@partial(jax.jit, static_argnums=0)
def _unseen(kind: type, parameters: dict[str, Array], n: Array, k: Array, key: Array) -> Array:
    """The masses of each draw's largest unseen atoms, and last that of the rest."""

    def one(own: tuple[dict[str, Array], Array, Array, Array]) -> Array:
        noise = KeyNoise(Stream.from_key(own[3], k.dtype), 1)
        weights, log_mass = (
            kind(**own[0]).unseen(own[1], own[2]).draw(noise, FergusonKlass(_UNSEEN_ATOMS))
        )
        return jnp.exp(log_mass.reshape(())) * jnp.append(weights.weights, weights.residual)

    return lax.map(one, (parameters, n, k, jax.random.split(key, len(k))), batch_size=32)


def _unseen_with_no_discount(rng: np.random.Generator, concentration: np.ndarray) -> np.ndarray:
    """As `_unseen`, from many sticks of a Dirichlet process. NumPy has nothing to compile."""
    falls = rng.standard_exponential((len(concentration), _STICKS)) / concentration[:, None]
    left = np.exp(-np.cumsum(np.pad(falls, ((0, 0), (1, 0))), axis=1))
    ranked = np.sort(-np.expm1(-falls) * left[:, :-1])[:, ::-1]
    rest = left[:, -1] + ranked[:, _UNSEEN_ATOMS:].sum(axis=1)
    return rng.gamma(concentration)[:, None] * np.c_[ranked[:, :_UNSEEN_ATOMS], rest]


def _as_a_row(masses: np.ndarray) -> Any:
    from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

    return csr_array((masses, np.arange(len(masses)), [0, len(masses)]))


@dataclass(frozen=True)
class Predictive:
    model: Model
    kind: type
    draws: Draws
    groups: np.ndarray | None = None
    """Those of the fitted rows."""

    @cached_property
    def n(self) -> np.ndarray:
        """How many draws of its measure each state has seen."""
        return np.add.reduceat(self.draws.seen, self.draws.starts)

    @cached_property
    def in_groups(self) -> Any:
        return None if self.groups is None else GroupCounts(self.draws, self.groups)

    def _for_each_draw(self, kernel: Callable[..., Any], n: Any, k: np.ndarray, *more: Any) -> Any:
        given = jax.tree.map(np.float64, padded((self.draws.parameters, n, k)))
        with in_float64():
            return jax.tree.map(lambda x: np.asarray(x)[: len(k)], kernel(self.kind, *given, *more))

    def odds(self, n: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, those of one more cluster than k among n; and the discount."""
        return self._for_each_draw(_odds, n, k)

    @cached_property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance that a row of a new group is in each cluster of each draw, or in a new one."""
        k, owners = self.draws.num_clusters, self.draws.owners
        odds, discount = self.odds(self.n + 1, k)
        totals = (self.n - k * discount + odds) * len(k)
        return (self.draws.seen - discount[owners]) / totals[owners], odds / totals

    def _stand_ins(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Some draws whose bases stand for all, and which of them serves each draw."""
        count = len(self.draws.labels)
        stride = count if self.draws.bases is None else -(-count // most)
        return np.arange(0, count, stride), np.arange(count) // stride

    def components(self, chosen: np.ndarray) -> Components:
        """The draws' own atoms, and the bases of the chosen draws."""
        bases = Bases(self.draws.bases, self.draws.owners)
        return Components(self.draws.atoms, bases, Bases(bases.draws, chosen).chosen())

    @cached_property
    def mean(self) -> Measures:
        """The posterior mean of the mixing measure."""
        (old, new), (chosen, _) = self.weights, self._stand_ins(_BASES)
        rows = _as_a_row(old), _as_a_row(np.add.reduceat(new, chosen))
        in_groups = self.in_groups and partial(self._mean_in_groups, chosen)
        return Measures(self.model, self.components(chosen), *rows, in_groups)

    def _mean_in_groups(self, chosen: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
        old, new = self.in_groups.mean_masses(*self.weights, groups)
        return [old, np.add.reduceat(new, chosen)]

    def log_parts(self, table: Table, shares: Any) -> np.ndarray:
        """The log density, shared out among some labels and last a new cluster.

        `shares` has a row for each label, and a column for each cluster of the draws.
        """

        def parts(mean: Measures, old: np.ndarray, new: np.ndarray, _: Any) -> np.ndarray:
            old, new = mean.weighted(old, new)
            return np.vstack([shares @ old, new.sum(axis=0)])

        values, tops = self.mean.by_blocks(table, parts)
        self.mean.warn_if_rough(table, values[-1], values.sum(axis=0), np.arange(len(table)))
        with np.errstate(divide="ignore"):
            return (np.log(values) + tops).T

    def group_weights(self, shares: Any, count: int) -> np.ndarray:
        """Each group's mean mass on each label, given that it is on one."""
        some = np.array_split(np.arange(count), -(-count // _GROUPS_AT_ONCE))
        masses = np.hstack([shares @ self.in_groups.mean_masses(*self.weights, x)[0] for x in some])
        return (masses / masses.sum(axis=0)).T

    def of_draws(self, draws: Draws) -> "Predictive":
        return Predictive(self.model, self.kind, draws, self.groups)

    def drawn_shares(self, rng: np.random.Generator, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Of the clusters; and for each state, of its largest unseen atoms and the rest."""
        k, owners = self.draws.num_clusters, self.draws.owners
        odds, discount = self.odds(self.n, k)
        if discount.any() or odds.max() > _STICKS / 8:
            unseen = self._for_each_draw(_unseen, self.n, k, key)
        else:
            unseen = _unseen_with_no_discount(rng, odds)
        jumps = rng.gamma(self.draws.seen - discount[owners])
        totals = np.bincount(owners, jumps) + unseen.sum(axis=1)
        return jumps / totals[owners], unseen / totals[:, None]

    @on_the_host()
    def drawn(self, key: Array) -> Measures:
        """A whole mixing measure from each state. Its least atoms are spread like the base."""
        from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

        draws, k, keys = self.draws, self.draws.num_clusters, host_split(key, 3)
        atom = sum(leaf[0].nbytes for leaf in jax.tree.leaves(draws.atoms))
        pool = int(np.clip(2**27 // atom, 32, min(_POOL, 32 * len(k))))
        rng = host_generator(keys[0])
        jumps, unseen = self.drawn_shares(rng, keys[1])
        chosen, serving = self._stand_ins(pool // 32)
        of_each, each = pool // len(chosen), np.arange(len(k))
        owners = chosen.repeat(of_each)
        with self.model.precision():
            fresh = self.model.base_atoms(keys[2], Bases(draws.bases, owners))
        atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves), draws.atoms, fresh)
        rows = np.append(draws.owners, each.repeat(_UNSEEN_ATOMS))
        picks = rng.random((len(k), of_each)).argsort(axis=1)[:, :_UNSEEN_ATOMS]
        picks += len(jumps) + of_each * serving[:, None]
        masses = np.append(jumps, unseen[:, :-1])
        places = rows, np.append(np.arange(len(jumps)), picks)
        old = csr_array((masses, places), (len(k), len(jumps) + len(owners)))
        new = csr_array((np.maximum(unseen[:, -1], LEAST_REST), (each, serving)))
        bases = Bases(draws.bases, np.append(draws.owners, owners))
        components = Components(atoms, bases, Bases(draws.bases, chosen).chosen())
        seed = rng.integers(2**63)
        in_groups = self.in_groups and partial(self.in_groups.drawn_masses, old, new, seed)
        return Measures(self.model, components, old, new, in_groups)

    @cached_property
    def for_bands(self) -> Measures:
        with on_the_host():
            return self.of_draws(self.draws.thinned(_BAND_DRAWS)).drawn(jax.random.key(0))

    def band(self, table: Table, level: float) -> np.ndarray:
        measures, ends = self.for_bands, [(1 - level) / 2, (1 + level) / 2]
        values, tops = measures.by_blocks(
            table, lambda own, old, new, _: np.quantile(own.total(old, new), ends, axis=0)
        )
        return values * np.exp(tops)

    def _components_of(self, rng: np.random.Generator, rows: Table) -> np.ndarray:
        """For each row, a cluster of the draws, or past those a draw in which it opens one."""
        groups = np.zeros(len(rows), int) if rows.groups is None else rows.groups
        index = np.empty(len(rows), int)
        for group in np.unique(groups):
            own = self.weights
            if self.in_groups:
                own = self.in_groups.mean_masses(*own, group[None])
            chances, is_in = np.concatenate(own).ravel(), groups == group
            index[is_in] = rng.choice(len(chances), is_in.sum(), p=chances / chances.sum())
        return index

    @on_the_host()
    def sample(self, key: Array, n: int, fitted: Table, group: Any) -> Columns:
        """Columns that are not modelled are resampled from the fitted rows."""
        keys, draws = host_split(key, 3), self.draws
        rng = host_generator(keys[0])
        rows = groups_of_new_rows(fitted[rng.integers(len(fitted), size=n)], fitted, group)
        index = self._components_of(rng, rows)
        for name in self.model.modelled:
            rows = rows.with_column(name, np.nan)
        owners = np.append(draws.owners, np.arange(len(draws.labels)))[index]
        is_new = index >= len(draws.counts)
        index[is_new] = len(draws.counts) + np.arange(is_new.sum())
        with self.model.precision():
            fresh = self.model.base_atoms(keys[1], Bases(draws.bases, np.append(owners[is_new], 0)))
            pool = jax.tree.map(lambda *leaves: np.concatenate(leaves), draws.atoms, fresh)
            return sampled_rows(keys[2], self.model, pool, index, Bases(draws.bases, owners), rows)


def sampled_rows(
    key: Array, model: Model, pool: Any, index: np.ndarray, bases: Bases, known: Table
) -> Columns:
    """Each row under its own of a pool of atoms. In blocks, since an atom may be large."""
    atom = sum(leaf[0].nbytes for leaf in jax.tree.leaves(pool))
    blocks = np.array_split(
        np.arange(len(known)), min(-(-len(known) * atom // _BLOCK_BYTES), len(known))
    )
    drawn = []
    for own_key, rows in zip(host_split(key, len(blocks)), blocks, strict=True):
        atoms = jax.tree.map(lambda leaf, own=index[rows]: leaf[own], pool)
        drawn.append(
            model.sample(own_key, atoms, Bases(bases.draws, bases.owners[rows]), known[rows])
        )
    return {name: np.concatenate([own[name] for own in drawn], dtype=float) for name in drawn[0]}
