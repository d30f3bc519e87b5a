"""Normal responses given predictors, under a matrix-normal inverse-Wishart base.

A row z holds the predictors, of which the first is 1, and then the responses. With no other
predictor this is the normal family. The statistics are the lower triangle of zzᵀ.

Add a cluster's statistics to the prior's matrix, and let L be its Cholesky factor. Its top block is
the root of the coefficients' precision, and its bottom block that of the covariance's scale. Give
A standard normals under the predictors, and Bartlett's triangle under the responses. Then
W = AL⁻¹ is a posterior draw of the matrix that makes Wz standard normal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp, ndtr

from jaxbnp._xla.logs import inline_log
from jaxbnp._xla.matrices import pivots, root_diagonal, solve_by_root
from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Clusters, Factor
from jaxbnp.mixture.families.normal import full_base
from jaxbnp.mixture.families.normal.hyperprior import NormalBase
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.variates.stream import Stream


class Rows(NamedTuple):
    values: Any
    """Shaped (n, blocks, width). A block that was not seen is all 0, even its leading 1."""
    blur: Any
    """The variance of each value's rounding error, or None if `floor` holds it."""


@pytree
@dataclass(frozen=True)
class Gaussian(Factor):
    """Its blocks of columns are independent. A diagonal covariance has one for each column."""

    prior: Any
    """Shaped (blocks, width, width)."""
    dof: Any
    """One for each block."""
    floor: Any
    """Added to every row's zzᵀ: variances that no cluster can fall below."""
    predictors: int = field(metadata={"static": True})
    hyperprior: Any = None
    """A `Hyperprior`, if the base is learned."""
    sizes: Any = None
    """If given, the base is an even mixture, with each of these added to `prior`, of one block."""
    log_sizes: Any = None
    """Of the factors by which those multiply the scale."""

    @property
    def width(self) -> int:
        return self.prior.shape[-1]

    @property
    def responses(self) -> int:
        return self.width - self.predictors

    @property
    def size(self) -> int:
        return len(self.prior) * self.width * (self.width + 1) // 2

    @property
    def cost(self) -> float:
        factorings = 2 if self.first_base is None or self.first_base.log_spread is None else 9
        return len(self.prior) * factorings * (0.05 + 0.006 * self.width**2)

    def unpacked(self, vectors: Any) -> Any:
        """Symmetric matrices from their lower triangles, in NumPy or JAX."""
        i, j = np.indices((self.width, self.width))
        place = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        return vectors.reshape(*vectors.shape[:-1], len(self.prior), -1)[..., place]

    def quadratic_forms(self, atoms: Any) -> Any:
        """Each Q with log likelihood -zᵀQz / 2. Its corner holds the constant."""
        return -self.unpacked(atoms) * (1 + np.eye(self.width))

    def precisions(self, atoms: Any) -> Any:
        """Of the first block's responses."""
        return self.quadratic_forms(atoms)[:, 0, self.predictors :, self.predictors :]

    def student_power(self, in_block: Array) -> Array:
        """In a new cluster, a whole row's density is a quadratic to minus this power."""
        return (self.dof @ in_block + 1) / 2

    def sufficient_statistics(self, rows: Any) -> Statistics:
        (i, j), z = np.tril_indices(self.width), rows.values
        squares = z[..., i] * z[..., j] + z[..., :1] * self.floor[None, :, i, j]
        if rows.blur is not None:
            squares += jnp.where(i == j, rows.blur[..., i], 0)
        return Statistics.of(squares.reshape(len(z), -1))

    def _half_dofs(self, count: Array) -> Array:
        return ((self.dof + count)[..., None] - np.arange(self.responses)) / 2

    def _log_normalizers(self, count: Array, logs: Array) -> Array:
        """For each block, from the logs of the diagonal of L."""
        responses = self.responses
        of_coefficients = responses * logs[..., : self.predictors].sum(axis=-1)
        of_scale = (self.dof + count) * logs[..., self.predictors :].sum(axis=-1)
        of_dofs = gammaln(self._half_dofs(count)).sum(axis=-1)
        return of_dofs - of_coefficients - of_scale - count * (responses * math.log(math.pi) / 2)

    def for_each_size(self, method: Callable[..., Array], given: Any) -> Array:
        return jax.vmap(lambda x: method(replace(self, prior=self.prior + x, sizes=None), given))(
            self.sizes
        )

    def over_sizes(self, method: Callable[..., Array], given: Any) -> Array:
        """The log of the mean density, from a method that gives it for one size."""
        return logsumexp(self.for_each_size(method, given), axis=0) - math.log(len(self.sizes))

    def log_marginal_by_block(self, statistics: Array, sizes: Array | None = None) -> Array:
        """Given each cluster's size, if `sizes` has their numbers."""
        if self.sizes is not None and sizes is None:
            return self.over_sizes(Gaussian.log_marginal_by_block, statistics)

        def of(added: Array, prior: Array) -> Array:
            logs = jnp.log(root_diagonal(prior + added))
            return self._log_normalizers(added[..., 0, 0], logs)

        added, of_prior = self.unpacked(statistics), of(jnp.zeros_like(self.prior), self.prior)
        if sizes is None:
            return of(added, self.prior) - of_prior
        of_sizes = self.dof[0] * self.responses / 2 * self.log_sizes[sizes, None]
        return of(added, self.prior + self.sizes[sizes]) - of_prior + of_sizes

    def log_marginal(self, statistics: Array) -> Array:
        return self.log_marginal_by_block(statistics).sum(axis=-1)

    def log_prior_predictive(self, rows: Any) -> Array:
        """A row adds a matrix of rank one, so it needs no factor of its own."""
        if rows.blur is not None:
            return super().log_prior_predictive(rows)
        if self.sizes is not None:
            return self.over_sizes(Gaussian.log_prior_predictive, rows)
        priors, responses = self.prior + jnp.stack([0 * self.floor, self.floor]), self.responses
        inverses, diagonals = solve_by_root(priors, np.eye(self.width))
        squares = jnp.einsum("gij,ngj->ngi", inverses[1], rows.values) ** 2
        whole, top = (jnp.log1p(x.sum(axis=-1)) for x in (squares, squares[..., : self.predictors]))
        before, after = self._log_normalizers(jnp.array([[0.0], [1.0]]), jnp.log(diagonals))
        logs = after - before - (responses * top + (self.dof + 1) * (whole - top)) / 2
        # An overflow must not pass for a density of 0.
        return jnp.sum(rows.values[..., 0] * jnp.where(whole < np.inf, logs, np.nan), axis=-1)

    @property
    def has_quick_marginal(self) -> bool:
        return True

    def quick_marginal(self, most: int) -> Callable[[Array], Array]:
        """The terms that depend on the count alone come from a table. Sizes come as offsets."""
        first, responses = self.predictors, self.responses
        counts = jnp.arange(most + 2, dtype=self.prior.dtype)
        of_dofs = gammaln(self._half_dofs(counts[:, None])).sum(axis=-1).T
        logs = jnp.log(self.prior[:, 0, :1] + counts[None]) + math.log(math.pi) * counts[None]
        tables, places = of_dofs - responses / 2 * logs, self.unpacked(np.arange(self.size))

        def of_block(statistics: Array, block: int) -> Array:
            count, own = statistics[places[block, 0, 0]], np.ndenumerate(places[block])
            found = pivots({ij: self.prior[block][ij] + statistics[k] for ij, k in own})
            value = tables[block].at[count.astype(jnp.int32)].get(mode="clip")
            if first > 1:
                value -= responses / 2 * inline_log(reduce(jnp.multiply, found[1:first]))
            log_scale = inline_log(reduce(jnp.multiply, found[first:]))
            return value - (self.dof[block] + count) / 2 * log_scale

        return lambda statistics: jnp.asarray(
            sum(of_block(statistics, g) for g in range(len(places)))
        )

    def gamma_shapes(self, statistics: Array) -> Array:
        # Bartlett's triangle is on the left of L⁻¹, so its last row has the most freedom.
        shapes = self._half_dofs(self.unpacked(statistics)[..., 0, 0])[..., ::-1]
        return shapes.reshape(*statistics.shape[:-1], -1)

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        first, matrices = self.predictors, self.prior + self.unpacked(statistics)
        if self.sizes is not None:  # The triangle has no use for the first normal.
            logs = self.for_each_size(Gaussian.log_marginal, statistics)
            matrices += self.sizes[_chosen(logs, ndtr(normals[..., 0]))]
        inverse, diagonal = solve_by_root(matrices, np.eye(self.width))
        log_gammas = log_gammas.reshape(*diagonal.shape[:-1], -1)
        triangle = self.unpacked(normals)[..., first:, :] * np.tri(self.width, k=-1)[first:]
        triangle += jnp.sqrt(2 * jnp.exp(log_gammas))[..., None] * np.eye(self.width)[first:]
        whitening, (i, j) = triangle @ inverse, np.tril_indices(self.width)
        logs = (log_gammas - math.log(math.pi)) / 2 - jnp.log(diagonal[..., first:])
        atoms = (whitening.mT @ whitening)[..., i, j] * np.where(i == j, -0.5, -1)
        return (atoms + jnp.where(i == 0, logs.sum(-1, keepdims=True), 0)).reshape(statistics.shape)

    def typical_atoms(self, statistics: Array) -> Array:
        return Factor.typical_atoms(replace(self, sizes=None), statistics)

    def _packed_sizes(self) -> Array:
        return self.sizes[:, 0, *np.tril_indices(self.width)]

    def drawn_sizes(self, stream: Stream, atoms: Array | None, count: int) -> Array:
        """The number of each atom's size, or else of one from the prior."""
        if atoms is None:
            return stream.below(jnp.full(count, len(self.sizes), jnp.int32))
        of_constants = self.dof[0] * self.responses / 2 * self.log_sizes
        logs = self._packed_sizes() @ atoms.T + of_constants[:, None]
        return _chosen(logs, stream.uniform((count,)))

    def drawn_offsets(self, stream: Stream, atoms: Array | None, count: int) -> Any:
        if self.sizes is None:
            return None
        return self._packed_sizes()[self.drawn_sizes(stream, atoms, count)]

    @property
    def first_base(self) -> Any:
        return self.hyperprior and self.hyperprior.first

    def at(self, base: NormalBase | None) -> Any:
        if base is None:
            return self
        dof, first = self.hyperprior.dof(base.log_spare), self.predictors
        scale = dof[:, None, None] * (base.root.mT @ base.root)
        scale = jnp.pad(scale, [(0, 0), (first, 0), (first, 0)])
        of_weight = base.weight[:, None, None] * full_base.per_weight(self.hyperprior, base)
        own = replace(self, prior=scale + of_weight, dof=dof)
        if base.log_spread is None:
            return own
        logs = full_base.log_sizes(base)
        return replace(own, sizes=jnp.expm1(logs)[:, None, None, None] * scale, log_sizes=logs)

    def first_base_for(self, statistics: Array) -> Any:
        return self.hyperprior and full_base.pooled(self, statistics)

    def updated_base(self, stream: Stream, base: Any, clusters: Clusters, rows: Any) -> Any:
        return base and full_base.updated(stream, self.at(base), base, clusters)

    def log_occam_factor(self, base: Any, counts: Array) -> Any:
        """A cluster tells as much of C as ν rows would, or as its own rows, whichever is less."""
        if base is None:
            return 0.0
        dof, rows = self.hyperprior.dof(base.log_spare)[:, None], jnp.maximum(counts - 1, 0)[None]
        return base.shrunk.log_occam_factor(base.root, jnp.sum(dof * rows / (dof + rows), 1)).sum()


def _chosen(logs: Array, uniform: Array) -> Array:
    """A place along the first axis, with a chance in proportion to its weight."""
    return jnp.sum(jax.nn.softmax(logs, axis=0).cumsum(axis=0)[:-1] < uniform[None], axis=0)
