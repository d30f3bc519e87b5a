"""Counts under a gamma base, and categories under a Dirichlet base, for independent columns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Factor
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.mixture.slots import NOWHERE

# A column of more levels is looked up, which takes as long as a product with `_LOOK_UP` indicators.
_MOST_INDICATORS, _LOOK_UP = 16, 16


@pytree
@dataclass(frozen=True)
class Counts(Factor):
    """Rows hold NaN where a count is missing. An atom holds each log rate, then each -rate."""

    shape: Any
    rate: Any

    @property
    def size(self) -> int:
        return 2 * len(self.shape)

    def sufficient_statistics(self, rows: Any) -> Statistics:
        seen = rows == rows
        return Statistics.of(jnp.hstack([jnp.where(seen, rows, 0), seen.astype(rows.dtype)]))

    def _rates(self, statistics: Array) -> Array:
        return self.rate + statistics[..., len(self.shape) :]

    def log_marginal(self, statistics: Array) -> Array:
        def log_normalizer(shape: Array, rate: Array) -> Array:
            return jnp.sum(gammaln(shape) - shape * jnp.log(rate), axis=-1)

        of_prior = log_normalizer(self.shape, self.rate)
        return log_normalizer(self.gamma_shapes(statistics), self._rates(statistics)) - of_prior

    def gamma_shapes(self, statistics: Array) -> Array:
        return self.shape + statistics[..., : len(self.shape)]

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        log_rates = log_gammas - jnp.log(self._rates(statistics))
        return jnp.concatenate([log_rates, -jnp.exp(log_rates)], axis=-1)


@pytree
@dataclass(frozen=True)
class Categories(Factor):
    """Rows hold codes, and -1 where one is missing. An atom holds each level's log chance.

    The columns' levels lie end to end.
    """

    concentration: Any
    """For each column."""
    levels: tuple[int, ...] = field(metadata={"static": True})
    """How many each column has."""

    @property
    def size(self) -> int:
        return sum(self.levels)

    @property
    def row_size(self) -> int:
        return sum(count if count <= _MOST_INDICATORS else _LOOK_UP for count in self.levels)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.levels) - self.levels

    @property
    def _columns(self) -> np.ndarray:
        """That of each level."""
        return np.arange(len(self.levels)).repeat(self.levels)

    def _by_column(self, reduce: Callable[..., Array], vectors: Array) -> Array:
        own = reduce(jnp.moveaxis(vectors, -1, 0), self._columns, len(self.levels), True)
        return jnp.moveaxis(own, 0, -1)

    def sufficient_statistics(self, rows: Any) -> Statistics:
        is_wide = np.array(self.levels) > _MOST_INDICATORS
        places = np.flatnonzero(~is_wide[self._columns])
        columns = self._columns[places]
        dense = rows[:, columns] == (places - self.starts[columns])[None]
        ones = jnp.where(rows < 0, NOWHERE, rows + self.starts[None])[:, is_wide].astype(jnp.int32)
        dense = dense.astype(self.concentration.dtype)
        return Statistics(dense, ones if is_wide.any() else None, self.size, tuple(places.tolist()))

    def log_marginal(self, statistics: Array) -> Array:
        def log_normalizer(shapes: Array) -> Array:
            totals = self._by_column(jax.ops.segment_sum, shapes)
            return gammaln(shapes).sum(axis=-1) - gammaln(totals).sum(axis=-1)

        of_prior = log_normalizer(self.concentration[self._columns])
        return log_normalizer(self.gamma_shapes(statistics)) - of_prior

    def log_prior_predictive(self, rows: Any) -> Array:
        return (rows >= 0) @ -jnp.log(np.array(self.levels, self.concentration.dtype))

    def gamma_shapes(self, statistics: Array) -> Array:
        return statistics + jnp.broadcast_to(self.concentration[self._columns], statistics.shape)

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        logs = log_gammas - self._by_column(jax.ops.segment_max, log_gammas)[..., self._columns]
        totals = self._by_column(jax.ops.segment_sum, jnp.exp(logs))
        return logs - jnp.log(totals)[..., self._columns]
