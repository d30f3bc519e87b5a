"""Counts under a gamma base, and categories under a Dirichlet base, for independent columns."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Factor


@pytree
@dataclass(frozen=True)
class Counts(Factor):
    """Rows hold NaN where a count is missing. An atom holds each log rate, then each -rate."""

    shape: Any
    rate: Any

    @property
    def size(self) -> int:
        return 2 * len(self.shape)

    def sufficient_statistics(self, rows: Any) -> Array:
        seen = rows == rows
        return jnp.concatenate([jnp.where(seen, rows, 0), seen.astype(rows.dtype)], axis=-1)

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
    """Rows hold codes, and -1 where one is missing. An atom holds each category's log chance."""

    concentration: Any
    """Shaped (columns, categories), and 0 past a column's last category."""

    @property
    def size(self) -> int:
        return self.concentration.size

    def sufficient_statistics(self, rows: Any) -> Array:
        categories, dtype = self.concentration.shape[1], self.concentration.dtype
        return jax.nn.one_hot(rows, categories, dtype=dtype).reshape(len(rows), -1)

    def by_column(self, vectors: Any) -> Any:
        return vectors.reshape(vectors.shape[:-1] + self.concentration.shape)

    def log_marginal(self, statistics: Array) -> Array:
        def log_normalizer(shapes: Array) -> Array:
            each = gammaln(jnp.where(self.concentration > 0, shapes, 1)).sum(axis=-1)
            return jnp.sum(each - gammaln(shapes.sum(axis=-1)), axis=-1)

        posterior = self.concentration + self.by_column(statistics)
        return log_normalizer(posterior) - log_normalizer(self.concentration)

    def log_prior_predictive(self, rows: Any) -> Array:
        logs = jnp.log(self.concentration / self.concentration.sum(axis=1, keepdims=True))
        return jnp.where(rows < 0, 0, logs[jnp.arange(len(logs))[None], rows]).sum(axis=1)

    def gamma_shapes(self, statistics: Array) -> Array:
        return jnp.where(self.concentration > 0, self.concentration, 1).ravel() + statistics

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        exists = self.concentration > 0
        logs = jax.nn.log_softmax(jnp.where(exists, self.by_column(log_gammas), -jnp.inf))
        return jnp.where(exists, logs, 0).reshape(statistics.shape)
