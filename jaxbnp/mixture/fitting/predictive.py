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
from jaxbnp._support.warn import warn
from jaxbnp._xla.settings import in_float64, on_the_host
from jaxbnp.methods import FergusonKlass
from jaxbnp.mixture.families.family import Bases, Columns, Model, host_generator
from jaxbnp.mixture.fitting.draws import Draws
from jaxbnp.mixture.tables.table import Table
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_TABLE_CELLS = 2**23
_MATTERS = 0.1
_BAND_DRAWS, _UNSEEN_ATOMS, _POOL = 2000, 24, 2048
# A new cluster has little weight, so a few draws of a learned base can stand for all of them.
_BASES = 256


@partial(jax.jit, static_argnums=0)
def _odds(kind: type, parameters: dict[str, Array], n: Array, k: Array) -> tuple[Array, Array]:
    def one(own: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
        law = kind(**own[0]).partition_law
        return jnp.exp(law.log_odds(n, own[1][None])[0]), law.discount

    return lax.map(one, (parameters, k), batch_size=32)


@partial(jax.jit, static_argnums=0)
def _unseen(kind: type, parameters: dict[str, Array], n: Array, k: Array, key: Array) -> Array:
    """The masses of each draw's largest unseen atoms, and last that of the rest."""

    def one(own: tuple[dict[str, Array], Array, Array]) -> Array:
        noise = KeyNoise(Stream.from_key(own[2], k.dtype), 1)
        weights, log_mass = (
            kind(**own[0]).unseen(n, own[1]).draw(noise, FergusonKlass(_UNSEEN_ATOMS))
        )
        return jnp.exp(log_mass.reshape(())) * jnp.append(weights.weights, weights.residual)

    return lax.map(one, (parameters, k, jax.random.split(key, len(k))), batch_size=32)


@dataclass(frozen=True)
class Predictive:
    model: Model
    kind: type
    draws: Draws

    @property
    def n(self) -> int:
        return self.draws.labels.shape[1]

    def _for_each_draw(self, kernel: Callable[..., Any], n: int, k: np.ndarray, *more: Any) -> Any:
        parameters, own = jax.tree.map(np.float64, padded((self.draws.parameters, k)))
        with in_float64():
            found = kernel(self.kind, parameters, np.float64(n), own, *more)
            return jax.tree.map(lambda x: np.asarray(x)[: len(k)], found)

    @cached_property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance that a new row is in each cluster of each draw, and in a new one of each."""
        k, owners = self.draws.num_clusters, self.draws.owners
        odds, discount = self._for_each_draw(_odds, self.n + 1, k)
        totals = (self.n - k * discount + odds) * len(k)
        return (self.draws.counts - discount[owners]) / totals[owners], odds / totals

    def _stand_ins(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Some draws whose bases stand for all, and which of them serves each draw."""
        count = len(self.draws.labels)
        stride = count if self.draws.bases is None else -(-count // most)
        return np.arange(0, count, stride), np.arange(count) // stride

    def _by_blocks(
        self, table: Table, atoms: Any, owners: Any, chosen: Any, reduce: Callable[..., np.ndarray]
    ) -> tuple:
        """`reduce(likelihoods, prior predictives, rows)` by blocks of rows, and the logs of scales.

        The atoms come from the draws `owners`, and the prior predictives from the draws `chosen`.
        Each row's densities are divided by its own scale, so that they do not underflow.
        """
        of_atoms, bases = Bases(self.draws.bases, owners), Bases(self.draws.bases, chosen).chosen()
        count, parts = len(jax.tree.leaves(atoms)[0]), []
        size = min(1 << max(_TABLE_CELLS // count, 32).bit_length() - 1, 512)
        with self.model.precision(), np.errstate(over="ignore", invalid="ignore"):
            self.model.check(table)
            for start in range(0, len(table), size):
                rows = slice(start, start + size)
                logs = self.model.log_likelihoods(atoms, table[rows], of_atoms)
                of_new = self.model.log_predictive(table[rows], bases)
                top = np.maximum(logs.max(axis=0), of_new.max(axis=0))
                for row in np.flatnonzero(~(top < np.inf))[:1]:
                    raise ValueError(
                        f"row {start + row} of x is too far from the data to compute with"
                    )
                safe = np.where(top > -np.inf, top, 0)
                logs -= safe
                parts.append((reduce(np.exp(logs, out=logs), np.exp(of_new - safe), rows), top))
        values, tops = zip(*parts, strict=True)
        return np.concatenate(values, axis=-1), np.concatenate(tops)

    def log_parts(self, table: Table, shares: Any) -> np.ndarray:
        """The log density, shared out among some groups and last a new cluster.

        `shares` has a row for each group, and a column for each cluster of the draws.
        """
        (old, new), (chosen, serving) = self.weights, self._stand_ins(_BASES)
        matrix, new = shares * old[None], np.bincount(serving, new)
        values, tops = self._by_blocks(
            table,
            self.draws.atoms,
            self.draws.owners,
            chosen,
            lambda own, fresh, _: np.vstack([matrix @ own, new @ fresh]),
        )
        self._warn_if_rough(table, np.flatnonzero(values[-1] > _MATTERS * values.sum(axis=0)))
        with np.errstate(divide="ignore"):
            return (np.log(values) + tops).T

    def _warn_if_rough(self, table: Table, rows: np.ndarray) -> None:
        """These rows owe much of their density to a new cluster."""
        for start in range(0, len(rows), 512):
            own = rows[start : start + 512]
            with self.model.precision():
                rough = own[self.model.has_rough_predictive(table[own])]
            if rough.size:
                return warn(
                    f"the density of row {rough[0]} of x, and of any as far out, rests on a few "
                    "draws of the base, and may be much too low; a wider base would reach it"
                )

    @on_the_host()
    def band(self, table: Table, level: float) -> np.ndarray:
        """Quantiles of the density under a draw of the whole mixing measure from each state."""
        from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

        atom = sum(leaf[0].nbytes for leaf in jax.tree.leaves(self.draws.atoms))
        own = Predictive(self.model, self.kind, self.draws.thinned(_BAND_DRAWS))
        draws, keys, pool = (
            own.draws,
            jax.random.split(jax.random.key(0), 3),
            int(np.clip(2**27 // atom, 32, _POOL)),
        )
        k, rng = draws.num_clusters, host_generator(keys[0])
        unseen = own._for_each_draw(_unseen, self.n, k, keys[1])
        jumps = rng.gamma(draws.counts - own._for_each_draw(_odds, self.n, k)[1][draws.owners])
        totals = np.bincount(draws.owners, jumps) + unseen.sum(axis=1)
        chosen, serving = own._stand_ins(pool // 32)
        of_each = pool // len(chosen)
        owners = chosen.repeat(of_each)
        with self.model.precision():
            fresh = self.model.base_atoms(keys[2], Bases(draws.bases, owners))
        atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves), draws.atoms, fresh)
        rows = np.append(draws.owners, np.repeat(np.arange(len(k)), _UNSEEN_ATOMS))
        picks = rng.random((len(k), of_each)).argsort(axis=1)[:, :_UNSEEN_ATOMS]
        picks += len(jumps) + of_each * serving[:, None]
        places = rows, np.append(np.arange(len(jumps)), picks)
        masses = csr_array(
            (np.append(jumps, unseen[:, :-1]), places), (len(k), len(jumps) + len(owners))
        )

        def quantiles(likelihoods: np.ndarray, of_new: np.ndarray, _: slice) -> np.ndarray:
            densities = (masses @ likelihoods + unseen[:, -1:] * of_new[serving]) / totals[:, None]
            return np.quantile(densities, [(1 - level) / 2, (1 + level) / 2], axis=0)

        values, tops = Predictive._by_blocks(
            own, table, atoms, np.append(draws.owners, owners), chosen, quantiles
        )
        return values * np.exp(tops)

    def pointwise(self, table: Table) -> np.ndarray:
        """Each fitted row's log density in each draw, given the other rows' clusters."""
        draws, k = self.draws, self.draws.num_clusters
        (odds, discount), (without, _) = (
            self._for_each_draw(_odds, self.n, np.maximum(k - less, 1)) for less in (0, 1)
        )
        weights, discount = draws.counts - discount[draws.owners], discount[:, None]

        def leave_out(likelihoods: np.ndarray, of_new: np.ndarray, rows: slice) -> np.ndarray:
            own = draws.starts[:, None] + draws.labels[:, rows]
            is_alone = draws.counts[own] == 1
            likelihoods *= weights[:, None]
            likelihoods[own, np.arange(own.shape[1])] *= np.maximum(1 - 1 / weights[own], 0)
            new = np.where(is_alone, without[:, None], odds[:, None])
            total = self.n - 1 - (k[:, None] - is_alone) * discount + new
            return (np.add.reduceat(likelihoods, draws.starts) + new * of_new) / total

        values, tops = self._by_blocks(
            table, draws.atoms, draws.owners, np.arange(len(k)), leave_out
        )
        with np.errstate(divide="ignore"):
            return np.log(values) + tops

    @on_the_host()
    def sample(self, key: Array, n: int, fitted: Table) -> Columns:
        keys, draws, chances = jax.random.split(key, 3), self.draws, np.concatenate(self.weights)
        index = host_generator(keys[0]).choice(len(chances), n, p=chances / chances.sum())
        owners = np.append(draws.owners, np.arange(len(draws.labels)))[index]
        is_new = index >= len(draws.counts)
        index[is_new] = len(draws.counts) + np.arange(is_new.sum())
        with self.model.precision():
            fresh = self.model.base_atoms(keys[1], Bases(draws.bases, np.append(owners[is_new], 0)))
            atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves)[index], draws.atoms, fresh)
            return self.model.sample(keys[2], atoms, Bases(draws.bases, owners), fitted)
