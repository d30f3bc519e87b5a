"""Normal clusters that share the shape of one covariance, and each have a size: Σ = C / τ.

With C⁻¹ = RᵀR, the clusters are round in Ry, so a row's statistics are only 1, Ry and |Ry|².
The base has τ ~ Gamma(ν / 2, rate ν / 2) and μ | τ ~ Normal(centre, Σ / weight).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxbnp._xla.pytrees import pytree
from jaxbnp.mixture.families.factor import Clusters, Factor
from jaxbnp.mixture.families.normal import missing
from jaxbnp.mixture.families.normal.hyperprior import Hyperprior, NormalBase, drawn_centre
from jaxbnp.mixture.families.normal.wishart import log_dof_prior, log_vague
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.mixture.slots import take
from jaxbnp.mixture.walk import steps_in_turn, walk
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


@pytree
@dataclass(frozen=True)
class Shared(Factor):
    """Its rows are those of `Gaussian` with one block."""

    root: Any
    dof: Any
    weight: Any
    floor: Any
    centre: Any
    hyperprior: Hyperprior

    @property
    def size(self) -> int:
        return len(self.root) + 2

    @property
    def _precision(self) -> Array:
        """With a first row and column of zeros, for a row's leading 1."""
        return jnp.pad(self.root.T @ self.root, (1, 0))

    def precisions(self, atoms: Any) -> Any:
        """Up to a factor for each atom."""
        return (self.root.T @ self.root)[None]

    def student_power(self, in_block: Any = None) -> Array:
        return (self.dof + len(self.root)) / 2

    def sufficient_statistics(self, rows: Any) -> Statistics:
        seen, white = rows.values[:, 0, :1], rows.values[:, 0, 1:] @ self.root.T
        blur = jnp.sum(self._precision * self.floor)
        squares = jnp.sum(white**2, axis=1, keepdims=True) + seen * blur
        return Statistics.of(jnp.c_[seen, white, squares])

    def gamma_shapes(self, statistics: Array) -> Array:
        return (self.dof + statistics[..., :1] * len(self.root)) / 2

    def _with_prior(self, statistics: Array) -> Array:
        """The prior on a mean counts as rows at the centre."""
        white = self.root @ self.centre
        return statistics + jnp.broadcast_to(
            self.weight * jnp.r_[1, white, white @ white], statistics.shape
        )

    def gamma_rates(self, statistics: Array) -> Array:
        pooled = self._with_prior(statistics)
        of_mean = jnp.sum(pooled[..., 1:-1] ** 2, axis=-1) / pooled[..., 0]
        return (self.dof + pooled[..., -1] - of_mean) / 2

    @property
    def _log_constant(self) -> Array:
        return jnp.sum(jnp.log(jnp.diag(self.root)) - math.log(2 * math.pi) / 2)

    def log_marginal(self, statistics: Array) -> Array:
        count, shape, half = statistics[..., 0], self.gamma_shapes(statistics)[..., 0], self.dof / 2
        of_size = gammaln(shape) - shape * jnp.log(self.gamma_rates(statistics))
        of_mean = -len(self.root) / 2 * jnp.log1p(count / self.weight)
        return of_size - gammaln(half) + half * jnp.log(half) + of_mean + count * self._log_constant

    def atoms(self, statistics: Array, log_gammas: Array, normals: Array) -> Array:
        log_tau = log_gammas - jnp.log(self.gamma_rates(statistics))[..., None]
        tau, pooled = jnp.exp(log_tau), self._with_prior(statistics)
        weight = pooled[..., :1]
        mean = pooled[..., 1:-1] / weight + normals[..., 1:-1] / jnp.sqrt(tau * weight)
        at_zero = len(self.root) * log_tau - tau * jnp.sum(mean**2, axis=-1, keepdims=True)
        return jnp.concatenate([at_zero / 2 + self._log_constant, tau * mean, -tau / 2], axis=-1)

    def has_latent_values(self, rows: Any) -> bool:
        return isinstance(rows, missing.IncompleteRows)

    def _pulls(self, atoms: Array) -> tuple[Array, Array]:
        """Each atom's τ, and its precision times its mean, in the places of a row."""
        return -2 * atoms[:, -1], jnp.pad(atoms[:, 1:-1] @ self.root, [(0, 0), (1, 0)])

    def log_likelihoods(self, atoms: Array, rows: Any) -> Array:
        if not self.has_latent_values(rows):
            return super().log_likelihoods(atoms, rows)
        rows, (tau, pulls), precision = missing.emptied(rows), self._pulls(atoms), self._precision

        def of_row(pushes: Array, places: Array) -> Array:
            inverse, log_root = missing.whitening(precision, places)
            solved = inverse @ pulls.T[places] - (inverse @ pushes[places])[:, None] * tau
            squares = jnp.sum(solved**2, axis=0)
            return (squares / tau + jnp.sum(places > 0) * jnp.log(2 * math.pi / tau)) / 2 - log_root

        added = missing.for_each_row(of_row, rows.values[:, 0] @ precision, rows)
        return super().log_likelihoods(atoms, rows) + added.T

    def log_predictive(self, rows: Any) -> Array:
        if not self.has_latent_values(rows):
            return self.log_prior_predictive(rows)
        whitening = jnp.c_[-self.root @ self.centre, self.root]
        form = (whitening.T @ whitening * self.weight / (1 + self.weight)).at[0, 0].add(self.dof)
        return missing.log_student(self, form, self.student_power(), rows)

    def redrawn(self, stream: Stream, atoms: Array, rows: Any) -> Any:
        if not self.has_latent_values(rows):
            return rows
        z, (tau, pulls) = missing.emptied(rows).values[:, 0], self._pulls(atoms)
        pulls = jnp.take_along_axis(
            pulls / tau[:, None] - z @ self._precision, rows.missing, axis=1
        )
        noise = stream.normal(rows.missing.shape) / jnp.sqrt(tau)[:, None]
        fill = jax.vmap(missing.filled, (None, 0, 0, 0, 0))
        return rows._replace(values=fill(self._precision, pulls, z, rows.missing, noise)[:, None])

    def responses(self, rng: np.random.Generator, atoms: np.ndarray) -> np.ndarray:
        """A new row for each atom."""
        from scipy.linalg import solve_triangular  # Deferred: SciPy is slow to import.

        tau, pulls = -2 * atoms[:, -1:], atoms[:, 1:-1]
        white = pulls / tau + rng.standard_normal(pulls.shape) / np.sqrt(tau)
        return solve_triangular(np.asarray(self.root), white.T, lower=True).T

    @property
    def first_base(self) -> NormalBase:
        return self.hyperprior.first

    @property
    def whitens(self) -> bool:
        return True

    def at(self, base: NormalBase) -> Any:
        dof = self.hyperprior.dof(base.log_spare[0])
        centre = self.centre if base.centre is None else base.centre
        return replace(self, root=base.root[0], dof=dof, weight=base.weight[0], centre=centre)

    def updated_base(self, stream: Stream, base: Any, clusters: Clusters, rows: Any) -> Any:
        """C⁻¹ is shrunk toward a diagonal. Given each τ, it and the means can be integrated out."""
        factor, hyperprior = self.at(base), self.hyperprior
        labels, statistics, slots = clusters.labels, clusters.statistics, len(clusters.counts)
        z, d = rows.values[:, 0] * (labels < slots)[:, None], len(factor.root)
        sums, counts = jax.ops.segment_sum(z[:, 1:], labels, slots), statistics[:, 0]
        tau, n = jnp.where(counts > 0, -2 * clusters.atoms[:, -1], 1), counts.sum(keepdims=True)
        log_tau = jnp.log(tau)
        if base.centre is not None:
            shares, precision = tau / (1 + counts / factor.weight), factor.root.T @ factor.root
            likelihood = (shares @ counts) * precision, precision @ (shares @ sums)
            base = base._replace(centre=drawn_centre(stream, *likelihood))
        centre = self.at(base).centre
        z, sums = z - jnp.outer(z[:, 0], jnp.r_[0, centre]), sums - jnp.outer(counts, centre)
        squares = ((z.T * take(tau, labels)) @ z + (tau @ counts) * factor.floor)[1:, 1:]

        def scatter(log_weight: Array) -> Array:
            return (squares - (sums.T * (tau / (counts + jnp.exp(log_weight)))) @ sums)[None]

        def of_sizes(point: Array) -> Array:
            """Of ν, and of a factor that passes from C⁻¹ to every τ, which no row can see."""
            half, logs = hyperprior.dof(point[0]) / 2, log_tau + point[1]
            each = half * (jnp.log(half) + logs - jnp.exp(logs)) - gammaln(half)
            shrunk = base.shrunk.moved(base.shrunk.log_spare, -point[1])
            return (
                each @ (counts > 0)
                + log_dof_prior(point[0], hyperprior.least_dof)
                + shrunk.log_prior()
            )

        def of_shape(point: Array) -> Array:
            """Of the log weight and the shrinkage."""
            shrunk = replace(base.shrunk, log_spare=point[1])
            of_means = log_vague(point[0]) - d / 2 * jnp.log1p(counts / jnp.exp(point[0])).sum()
            of_means -= jnp.where(
                hyperprior.is_free[1] * jnp.exp(point[0]) < hyperprior.most_weight, 0, np.inf
            )
            return of_means + shrunk.log_marginal(n, scatter(point[0])) + shrunk.log_prior()

        def walked(log_target: Any, start: list[Array], is_free: Array, shortest: float) -> Array:
            steps = steps_in_turn(stream, jnp.stack([is_free, 1.0]), 1, shortest)
            return walk(stream, log_target, jnp.stack(start), steps)

        log_spare, log_factor = walked(
            of_sizes, [base.log_spare, 0 * n], hyperprior.is_free[0], 0.1
        )
        start = [jnp.log(base.weight), base.shrunk.log_spare]
        log_weight, log_shrinkage = walked(of_shape, start, hyperprior.is_free[1], 1 / d)
        shrunk = base.shrunk.moved(log_shrinkage, -log_factor)
        logs = draw_log_gamma(stream, shrunk.gamma_shapes(n), (1, 2 * d))
        root, shrunk = shrunk.redrawn(stream, scatter(log_weight) * jnp.exp(log_factor), logs)
        return NormalBase(log_spare, jnp.exp(log_weight), root, shrunk, centre=base.centre)

    def log_occam_factor(self, base: Any, counts: Array) -> Any:
        return base.shrunk.log_occam_factor(base.root, jnp.maximum(counts - 1, 0).sum()[None]).sum()
