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
from jaxbnp.mixture.families.family import Bases, Columns, Components, Model, host_generator
from jaxbnp.mixture.fitting.draws import Draws
from jaxbnp.mixture.fitting.measures import Measures
from jaxbnp.mixture.tables.table import Table
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_BAND_DRAWS, _UNSEEN_ATOMS, _POOL = 2000, 24, 2048
# So that a far row has a density under every draw.
_LEAST_REST = 1e-100
# A new cluster has little weight, so a few draws of a learned base can stand for all of them.
_BASES = 64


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

    def _measures(self, chosen: np.ndarray, old: Any, new: Any) -> Measures:
        """Over the draws' own atoms, and the bases of the chosen draws."""
        bases = Bases(self.draws.bases, self.draws.owners)
        components = Components(self.draws.atoms, bases, Bases(bases.draws, chosen).chosen())
        return Measures(self.model, components, old, new)

    @cached_property
    def mean(self) -> Measures:
        """The posterior mean of the mixing measure."""
        (old, new), (chosen, serving) = self.weights, self._stand_ins(_BASES)
        return self._measures(chosen, old[None], np.bincount(serving, new)[None])

    def log_parts(self, table: Table, shares: Any) -> np.ndarray:
        """The log density, shared out among some groups and last a new cluster.

        `shares` has a row for each group, and a column for each cluster of the draws.
        """
        mean, matrix = self.mean, shares * self.mean.old
        values, tops = mean.by_blocks(
            table, lambda old, new, _: np.vstack([matrix @ old, mean.new @ new])
        )
        mean.warn_if_rough(table, values[-1], values.sum(axis=0), np.arange(len(table)))
        with np.errstate(divide="ignore"):
            return (np.log(values) + tops).T

    def of_draws(self, draws: Draws) -> "Predictive":
        return Predictive(self.model, self.kind, draws)

    @on_the_host()
    def drawn(self, key: Array) -> Measures:
        """A whole mixing measure from each state. Its least atoms are spread like the base."""
        from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

        draws, k, keys = self.draws, self.draws.num_clusters, jax.random.split(key, 3)
        atom = sum(leaf[0].nbytes for leaf in jax.tree.leaves(draws.atoms))
        pool, rng = (
            int(np.clip(2**27 // atom, 32, min(_POOL, 32 * len(k)))),
            host_generator(keys[0]),
        )
        unseen = self._for_each_draw(_unseen, self.n, k, keys[1])
        jumps = rng.gamma(draws.counts - self._for_each_draw(_odds, self.n, k)[1][draws.owners])
        totals = np.bincount(draws.owners, jumps) + unseen.sum(axis=1)
        chosen, serving = self._stand_ins(pool // 32)
        of_each, each = pool // len(chosen), np.arange(len(k))
        owners = chosen.repeat(of_each)
        with self.model.precision():
            fresh = self.model.base_atoms(keys[2], Bases(draws.bases, owners))
        atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves), draws.atoms, fresh)
        rows = np.append(draws.owners, each.repeat(_UNSEEN_ATOMS))
        picks = rng.random((len(k), of_each)).argsort(axis=1)[:, :_UNSEEN_ATOMS]
        picks += len(jumps) + of_each * serving[:, None]
        masses = np.append(jumps, unseen[:, :-1]) / totals[rows]
        places = rows, np.append(np.arange(len(jumps)), picks)
        old = csr_array((masses, places), (len(k), len(jumps) + len(owners)))
        new = csr_array((np.maximum(unseen[:, -1] / totals, _LEAST_REST), (each, serving)))
        bases = Bases(draws.bases, np.append(draws.owners, owners))
        components = Components(atoms, bases, Bases(draws.bases, chosen).chosen())
        return Measures(self.model, components, old, new)

    @cached_property
    def for_bands(self) -> Measures:
        with on_the_host():
            return self.of_draws(self.draws.thinned(_BAND_DRAWS)).drawn(jax.random.key(0))

    def band(self, table: Table, level: float) -> np.ndarray:
        measures, ends = self.for_bands, [(1 - level) / 2, (1 + level) / 2]
        values, tops = measures.by_blocks(
            table, lambda old, new, _: np.quantile(measures.total(old, new), ends, axis=0)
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
            likelihoods = likelihoods * weights[:, None]
            likelihoods[own, np.arange(own.shape[1])] *= np.maximum(1 - 1 / weights[own], 0)
            new = np.where(is_alone, without[:, None], odds[:, None])
            total = self.n - 1 - (k[:, None] - is_alone) * discount + new
            return (np.add.reduceat(likelihoods, draws.starts) + new * of_new) / total

        values, tops = self._measures(np.arange(len(k)), None, None).by_blocks(table, leave_out)
        with np.errstate(divide="ignore"):
            return np.log(values) + tops

    @on_the_host()
    def sample(self, key: Array, n: int, fitted: Table) -> Columns:
        """Columns that are not modelled are resampled from the fitted rows."""
        keys, draws, chances = jax.random.split(key, 3), self.draws, np.concatenate(self.weights)
        rng = host_generator(keys[0])
        index = rng.choice(len(chances), n, p=chances / chances.sum())
        rows = fitted[rng.integers(len(fitted), size=n)]
        for name in self.model.modelled:
            rows = rows.with_column(name, None)
        owners = np.append(draws.owners, np.arange(len(draws.labels)))[index]
        is_new = index >= len(draws.counts)
        index[is_new] = len(draws.counts) + np.arange(is_new.sum())
        with self.model.precision():
            fresh = self.model.base_atoms(keys[1], Bases(draws.bases, np.append(owners[is_new], 0)))
            atoms = jax.tree.map(lambda *leaves: np.concatenate(leaves)[index], draws.atoms, fresh)
            return self.model.sample(keys[2], atoms, Bases(draws.bases, owners), rows)
