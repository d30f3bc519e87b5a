"""Learning the base of `Gaussian`: Σ ~ InverseWishart(ν, νC), with C shrunk toward a diagonal.

A large ν ties the clusters to the typical covariance C. The atoms and C then pin each other, and
both pin ν. So ν moves twice: once with the atoms integrated out, and once with C integrated out.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxbnp._xla.matrices import product
from jaxbnp.mixture.conjugate.gaussian import Gaussian
from jaxbnp.mixture.conjugate.items import Clusters
from jaxbnp.mixture.conjugate.learner import NormalBase, NormalLearner
from jaxbnp.mixture.conjugate.wishart import VAGUE_SHAPE, log_dof_prior, log_multigamma
from jaxbnp.mixture.walk import steps_in_turn, walk
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream


@register_dataclass
@dataclass(frozen=True)
class GaussianLearner(NormalLearner):
    per_weight: Any
    """What a unit of weight adds to the prior's matrix."""

    def at(self, factor: Gaussian, base: NormalBase) -> Gaussian:
        dof, first = self.dof(base.log_spare), factor.predictors
        scale = dof[:, None, None] * product(base.root.mT, base.root)
        prior = jnp.pad(scale, [(0, 0), (first, 0), (first, 0)])
        return replace(factor, prior=prior + base.weight[:, None, None] * self.per_weight, dof=dof)

    def _without_atoms(
        self, stream: Stream, factor: Gaussian, base: NormalBase, totals: Array
    ) -> NormalBase:
        """Walk in ν, and in a factor that C and its diagonal share."""

        def at(point: Array) -> NormalBase:
            root = base.root * jnp.exp(point[1] / 2)[:, None, None]
            shrunk = base.shrunk.moved(base.shrunk.log_spare, point[1])
            return NormalBase(point[0], base.weight, root, shrunk)

        def log_target(point: Array) -> Array:
            new = at(point)
            evidence = self.at(factor, new).log_evidence_by_group(totals).sum(axis=0)
            return evidence + log_dof_prior(point[0], self.least_dof) + new.shrunk.log_prior()

        start = jnp.stack([base.log_spare, 0 * base.log_spare])
        is_free = jnp.stack([self.is_free[0], 1.0])
        steps = steps_in_turn(stream, is_free, start.shape[1], 1 / base.shrunk.size)
        return at(walk(stream, log_target, start, steps))

    def _given_atoms(
        self, stream: Stream, factor: Gaussian, base: NormalBase, totals: Array
    ) -> NormalBase:
        """Walk in ν and the shrinkage, and then draw C and the weight."""
        factor, first, size = self.at(factor, base), factor.predictors, base.shrunk.size
        shapes, is_used = factor.gamma_shapes(totals), factor.unpacked(totals)[..., 0, 0] > 0
        noise = draw_log_gamma(stream, shapes, shapes.shape), stream.normal(totals.shape)
        forms, log_roots = factor.forms(totals, *noise)
        form, k = jnp.sum(forms * is_used[..., None, None], axis=0), is_used.sum(axis=0)
        log_root, precision = jnp.sum(log_roots * is_used, axis=0), form[:, first:, first:]

        def log_target(point: Array) -> Array:
            dof, shrunk = self.dof(point[0]), replace(base.shrunk, log_spare=point[1])
            of_each = dof * size / 2 * jnp.log(dof / 2) - log_multigamma(dof, size)
            evidence = shrunk.log_evidence(k * dof, dof[:, None, None] * precision)
            priors = log_dof_prior(point[0], self.least_dof) + shrunk.log_prior()
            return dof * log_root + k * of_each + evidence + priors

        start = jnp.stack([base.log_spare, base.shrunk.log_spare])
        steps = steps_in_turn(stream, jnp.stack([self.is_free[0], 1.0]), len(k), 1 / size)
        point = walk(stream, log_target, start, steps)
        dof, shrunk = self.dof(point[0]), replace(base.shrunk, log_spare=point[1])
        shapes = jnp.c_[VAGUE_SHAPE + k * size * first / 2, shrunk.gamma_shapes(k * dof)]
        logs = draw_log_gamma(stream, shapes, shapes.shape)
        weight = jnp.exp(logs[:, 0]) / (1 + jnp.sum(form * self.per_weight, axis=(1, 2)) / 2)
        matrices = shrunk.redrawn(stream, dof[:, None, None] * precision, logs[:, 1:])
        return NormalBase(point[0], jnp.where(self.is_free[1], weight, base.weight), *matrices)

    def moved(self, stream: Stream, factor: Any, base: Any, clusters: Clusters, rows: Any) -> Any:
        base = self._without_atoms(stream, factor, base, clusters.totals)
        return self._given_atoms(stream, factor, base, clusters.totals)
