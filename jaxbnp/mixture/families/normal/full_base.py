"""Learning the base of `Gaussian`: Σ ~ InverseWishart(ν, νsC), with C shrunk toward a diagonal.

A large ν ties the clusters to the typical covariance C. The atoms and C then pin each other, and
both pin ν. So ν moves twice: once with C integrated out, and once with the atoms integrated out.

In several columns any ν ties the clusters' volumes too, and a wide cluster would break into single
items. So each cluster has one of a few *sizes* s, whose spread is learned.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.matrices import root_diagonal, solve_by_root
from jaxbnp.mixture.families.factor import Clusters
from jaxbnp.mixture.families.normal.hyperprior import Hyperprior, NormalBase, drawn_centre
from jaxbnp.mixture.families.normal.wishart import VAGUE_SHAPE, log_dof_prior, log_multigamma
from jaxbnp.mixture.slots import by_slots
from jaxbnp.mixture.walk import steps_in_turn, walk
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

_LOG_SIZES = np.linspace(-1, 1, 7)
# A size is added to the scale as a difference, which past this spread would have too few digits.
_WIDEST_SPREAD = 20.0
_FEWEST_FOR_A_SIZE = 5


def log_sizes(base: NormalBase) -> Array:
    return jnp.exp(base.log_spread) * _LOG_SIZES


def per_weight(hyperprior: Hyperprior, base: NormalBase) -> Array:
    if base.centre is None:
        return hyperprior.per_weight
    rows = jnp.pad(base.centre.reshape(len(base.root), -1), [(0, 0), (1, 0)], constant_values=1)
    return rows[:, :, None] * rows[:, None, :]


def pooled(factor: Any, statistics: Array) -> NormalBase:
    """The first base, with C at the covariance within clusters and the weight at their spread."""
    base, first, identity = factor.first_base, factor.predictors, np.eye(factor.responses)
    rows = np.arange(factor.width)
    sums = statistics.reshape(len(statistics), len(factor.prior), -1)[..., rows * (rows + 1) // 2]
    counts, sums = sums[..., :1], sums[..., first:]
    squares = factor.unpacked(statistics.sum(axis=0))[:, first:, first:]
    scatter = squares - jnp.einsum("kbi,kbj->bij", sums / jnp.maximum(counts, 1), sums)
    spare = jnp.maximum(counts - 1, 0).sum(axis=0)[..., None]
    # With few rows for each column, the scatter alone would be singular.
    ridge = (jnp.exp(-spare / factor.responses) + 1e-9) * (scatter + 1) * identity
    typical = (scatter + ridge) / (spare + 1)
    inverse = solve_by_root(typical, identity)[0]
    spread = jnp.sum(inverse @ squares * inverse, axis=(1, 2)) / (counts.sum(axis=(0, 2)) + 1)
    weight = jnp.minimum(base.weight, factor.responses / spread)
    if base.log_spread is not None:
        own = jnp.diagonal(factor.unpacked(statistics), axis1=2, axis2=3)[..., first:]
        variances = (own - sums**2 / jnp.maximum(counts, 1)) / jnp.maximum(counts - 1, 1)
        logs = jnp.log(variances / jnp.diagonal(typical[0])[None, None]).mean(axis=(1, 2))
        # The sizes take what is past the inverse-Wishart law's own reach. C is the middle one.
        tightest = logs.min(where=counts[:, 0, 0] > _FEWEST_FOR_A_SIZE, initial=0)
        half = jnp.clip(-tightest / 2 - 1, 0, _WIDEST_SPREAD - 2)
        base = base._replace(log_spread=jnp.log(jnp.exp(base.log_spread) + half))
        inverse, typical = inverse * jnp.exp(half / 2), typical * jnp.exp(-half)
    return base._replace(
        weight=jnp.where(factor.hyperprior.is_free[1], weight, base.weight),
        root=inverse @ typical,
        shrunk=replace(base.shrunk, diagonal=jnp.diagonal(typical, axis1=1, axis2=2)),
    )


def _sums_over_atoms(factor: Any, clusters: Clusters, logs: Array) -> list[Array]:
    """Of the quadratic forms, of the precisions times the sizes, and of half their log volumes."""
    first, size, used = factor.predictors, factor.responses, jnp.sum(clusters.counts > 0)

    def log_roots_of(atoms: Array, _: Array) -> Array:
        precisions = factor.quadratic_forms(atoms)[..., first:, first:]
        return jnp.log(root_diagonal(precisions)).sum(axis=-1)

    is_used = _is_used(factor, clusters)
    log_roots = jnp.where(is_used, by_slots(log_roots_of, clusters.atoms, used, factor.cost), 0)
    atoms = jnp.where(is_used[..., None], clusters.atoms.reshape(*is_used.shape, -1), 0)
    forms, sized = (
        factor.quadratic_forms(jnp.sum(x * atoms, axis=0).ravel())
        for x in (1, jnp.exp(logs)[:, None, None])
    )
    constants = jnp.sum(2 * log_roots - is_used * size * math.log(2 * math.pi), axis=0)
    log_root = jnp.sum(log_roots + is_used * size * logs[:, None] / 2, axis=0)
    return [forms.at[:, 0, 0].add(constants), sized[:, first:, first:], log_root]


def _is_used(factor: Any, clusters: Clusters) -> Array:
    """Shaped (slots, blocks). A cluster may have seen nothing of a block."""
    return clusters.statistics.reshape(len(clusters.counts), len(factor.prior), -1)[..., 0] > 0


def _given_atoms(
    stream: Stream, factor: Any, base: NormalBase, clusters: Clusters, logs: Array
) -> NormalBase:
    """Walk in ν and the shrinkage, and then draw C, the centre and the weight."""
    hyperprior, size, k = factor.hyperprior, factor.responses, _is_used(factor, clusters).sum(0)
    form, precision, log_root = _sums_over_atoms(factor, clusters, logs)

    def log_target(point: Array) -> Array:
        dof, shrunk = hyperprior.dof(point[0]), replace(base.shrunk, log_spare=point[1])
        of_each = dof * size / 2 * jnp.log(dof / 2) - log_multigamma(dof, size)
        marginal = shrunk.log_marginal(k * dof, dof[:, None, None] * precision)
        priors = log_dof_prior(point[0], hyperprior.least_dof) + shrunk.log_prior()
        return dof * log_root + k * of_each + marginal + priors

    start = jnp.stack([base.log_spare, base.shrunk.log_spare])
    steps = steps_in_turn(stream, jnp.stack([hyperprior.is_free[0], 1.0]), len(k), 1 / size)
    point = walk(stream, log_target, start, steps)
    dof, shrunk = hyperprior.dof(point[0]), replace(base.shrunk, log_spare=point[1])
    shapes = jnp.c_[VAGUE_SHAPE + k * size * factor.predictors / 2, shrunk.gamma_shapes(k * dof)]
    logs = draw_log_gamma(stream, shapes, shapes.shape)
    if base.centre is not None:
        own = base.weight[:, None, None] * form
        base = base._replace(centre=drawn_centre(stream, own[:, 1:, 1:], -own[:, 0, 1:]))
    rate = 1 + jnp.sum(form * per_weight(hyperprior, base), axis=(1, 2)) / 2
    weight, most = jnp.exp(logs[:, 0]) / rate, hyperprior.most_weight
    # A draw above the bound gives way to a step of slice sampling, which mixes well just then.
    height, depth = stream.exponential((2, len(k)))
    edge = jnp.minimum(base.weight + height / rate, most)
    weight = jnp.where(weight < most, weight, edge * jnp.exp(-depth / shapes[:, 0]))
    weight = jnp.where(hyperprior.is_free[1], weight, base.weight)
    root, shrunk = shrunk.redrawn(stream, dof[:, None, None] * precision, logs[:, 1:])
    return base._replace(log_spare=point[0], weight=weight, root=root, shrunk=shrunk)


def _without_atoms(
    stream: Stream, factor: Any, base: NormalBase, clusters: Clusters, sizes: Any
) -> NormalBase:
    """Walk in ν, in a factor that C and its diagonal share, and in any spread of the sizes."""
    hyperprior, used = factor.hyperprior, jnp.sum(clusters.counts > 0)
    spread = [] if base.log_spread is None else [base.log_spread]

    def at(point: Array) -> NormalBase:
        log_factor = point[1]
        if (
            spread
        ):  # The mean log size stays as it is, or clusters of one size would pin the spread.
            mean = jnp.asarray(_LOG_SIZES)[sizes].mean(where=clusters.counts > 0)
            log_factor -= mean * (jnp.exp(point[2]) - jnp.exp(spread[0]))
        root = base.root * jnp.exp(log_factor / 2)[:, None, None]
        shrunk = base.shrunk.moved(base.shrunk.log_spare, log_factor)
        new = base._replace(log_spare=point[0], root=root, shrunk=shrunk)
        return new._replace(log_spread=point[2]) if spread else new

    def log_target(point: Array) -> Array:
        own = factor.at(new := at(point))
        marginals = by_slots(
            lambda x, _: own.log_marginal_by_block(*x),
            (clusters.statistics, sizes),
            used,
            factor.cost,
        )
        priors = log_dof_prior(point[0], hyperprior.least_dof) + new.shrunk.log_prior()
        if spread:
            mean, chance = hyperprior.mean_spread, hyperprior.chance_of_any_spread
            usual = jnp.log((1 - chance) / mean) - jnp.exp(point[2]) / mean
            of_spread = point[2] + jnp.logaddexp(usual, jnp.log(chance / _WIDEST_SPREAD))
            priors += jnp.where(point[2] < math.log(_WIDEST_SPREAD), of_spread, -jnp.inf)
        return marginals.sum(axis=0, where=clusters.counts[:, None] > 0) + priors

    start = jnp.stack([base.log_spare, 0 * base.log_spare, *spread])
    is_free = jnp.where(np.arange(len(start)) == 0, hyperprior.is_free[0], 1)
    steps = steps_in_turn(stream, is_free, start.shape[1], 1 / base.shrunk.size)
    return at(walk(stream, log_target, start, steps))


def updated(stream: Stream, factor: Any, base: NormalBase, clusters: Clusters) -> NormalBase:
    """Both parts hold each cluster's choice among the sizes. `factor` is at this base."""
    slots, sizes = len(clusters.counts), None
    if factor.sizes is not None:
        sizes = factor.drawn_sizes(stream, clusters.atoms, slots)
    logs = jnp.zeros(slots) if sizes is None else factor.log_sizes[sizes]
    base = _given_atoms(stream, factor, base, clusters, logs)
    return _without_atoms(stream, factor, base, clusters, sizes)
