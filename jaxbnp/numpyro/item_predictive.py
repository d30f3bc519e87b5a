"""Each item's log predictive density in one sample, given the other items' clusters.

An item joins one of the other items' clusters, or opens its own with an atom from the base. That
integral is estimated by importance sampling. An item that is alone counts its own atom among the
draws, as in Neal's (2000) Algorithm 8, so that leaving it out by importance weights has no bias.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp.mixture.groups import Seating, SharedMeasure
from jaxbnp.mixture.schedule import partition_law
from jaxbnp.mixture.slots import choose, sizes_of, take
from jaxbnp.mixture.targets import laplace
from jaxbnp.mixture.targets.founders import fitted_atoms
from jaxbnp.mixture.targets.general import GeneralTarget, Members
from jaxbnp.numpyro.effects import Clusters, Site
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.variates.stream import Stream

_GUIDED_DRAWS, _BLIND_DRAWS, _SHARE_OF_THE_BASE = 48, 512, 0.2
_TRIES, _NEWTON_STEPS = 8, 5


def _log_prior_predictive(
    stream: Stream, target: GeneralTarget, own: Any, is_alone: Array
) -> Array:
    """For each item. Most draws come from a normal fit to it, if the likelihood is smooth."""
    n, space = target.length, target.space
    every, is_guided = jnp.arange(n), bool(space.size) and target.is_smooth
    count = _GUIDED_DRAWS if is_guided else _BLIND_DRAWS
    if is_guided:
        drawn = space.draw(stream, max(_TRIES * n, 16))
        fitted = fitted_atoms(target, Members(every), n, drawn, _TRIES, _NEWTON_STEPS)
        points, others = (jax.vmap(space.to_point)(x) for x in (fitted, drawn))
        normal = laplace.climb(target, points, Members(every), space.spread(others))
        guide = laplace.Scattered.mostly(normal, 1.0, up_to=jnp.full(n, 2))

    def log_weight(number: Array) -> Array:
        own_stream, is_own = stream.child(number), is_alone & (number == 0)
        atoms = choose(is_own, own, space.draw(own_stream, n))
        if not is_guided:
            return target.of_items(atoms, every)
        kind, octave = own_stream.uniform((2, n))
        points = guide.draw(octave, own_stream.normal((n, space.size)))
        is_drawn = is_own | (kind < _SHARE_OF_THE_BASE)
        points = choose(is_drawn, jax.vmap(space.to_point)(atoms), points)
        guided, of_base = jax.vmap(space.to_atom)(points)
        # A draw within rounding of the support's edge has no coordinates. Only the base gives it.
        excess = jnp.nan_to_num(guide.log_density(points) - of_base, nan=-jnp.inf, posinf=jnp.inf)
        share = _SHARE_OF_THE_BASE
        over_the_base = jnp.logaddexp(math.log(share), math.log(1 - share) + excess)
        fits = target.of_items(choose(is_drawn, atoms, guided), every)
        return jnp.where(is_drawn | (of_base > -jnp.inf), fits - over_the_base, -jnp.inf)

    def add(number: Array, total: Array) -> Array:
        return jnp.logaddexp(total, log_weight(number))

    return lax.fori_loop(0, count, add, jnp.full(n, -jnp.inf, space.dtype)) - math.log(count)


def _tables_and_own(stream: Stream, site: Site, law: PartitionLaw, known: Clusters) -> Any:
    """The draws of the shared measure in each slot, and whether each item made one of them.

    With groups they are drawn anew. A group's items in one cluster are exchangeable, so each may
    count as the last of them to arrive.
    """
    capacity, grouping = len(known.counts), site.grouping
    if not grouping:
        return sizes_of(known.labels, capacity), jnp.ones_like(known.labels)
    seating = Seating(known.tables, grouping.concentration.astype(stream.dtype))
    shared = SharedMeasure.draw(stream, law, grouping, seating)
    cells = grouping.cells(known.labels, capacity)
    order = jnp.argsort(cells)
    ranks = jnp.arange(len(cells)) - jnp.searchsorted(cells[order], cells[order])
    starts = shared.starts(shared.log_jumps)[known.labels[order]]
    opens = (ranks == 0) | (stream.uniform(ranks.shape) * (starts + ranks) < starts)
    last = jnp.searchsorted(cells[order], cells, side="right") - 1
    opens = opens.astype(jnp.int32)
    return jax.ops.segment_sum(opens, known.labels[order], capacity), opens[last]


class _Chances(NamedTuple):
    """Of each item's cluster, given the other items'."""

    of_slot: Callable[[Array], Array]
    of_new: Array
    is_alone: Array


def _chances(stream: Stream, site: Site, known: Clusters) -> _Chances:
    law, nobody = partition_law(stream.dtype, site.prior), jnp.full(site.size, -1)
    if site.is_new:
        labels, tables, own = nobody, known.seen, jnp.zeros_like(nobody)
    else:
        labels, (tables, own) = known.labels, _tables_and_own(stream, site, law, known)
    is_alone = (own == 1) & (tables[labels] == 1)
    # The others hold all the tables; or one fewer; or also one cluster fewer.
    n, k = tables.sum() - np.array([0, 1, 1]), jnp.count_nonzero(tables) - np.array([0, 0, 1])
    n, k, case = n.astype(stream.dtype), k.astype(stream.dtype), own + is_alone
    odds = jnp.exp(jax.vmap(law.log_odds)(jnp.maximum(n, 1) + 1, jnp.maximum(k, 1)[:, None]))[:, 0]
    odds = jnp.where(n > 0, odds, 1)
    total = (n - law.discount * k + odds)[case]

    def of_the_shared_measure(slot: Array) -> Array:
        others = tables[slot] - own * (labels == slot)
        return jnp.where(others > 0, others.astype(stream.dtype) - law.discount, 0) / total

    if not site.grouping:
        return _Chances(of_the_shared_measure, odds[case] / total, is_alone)
    theta, order = site.grouping.concentration.astype(stream.dtype), jnp.argsort(known.groups)
    ends = [jnp.searchsorted(known.groups[order], site.groups, side=x) for x in ("left", "right")]

    def mates(flags: Array) -> Array:
        """The flagged items in each item's group."""
        so_far = jnp.cumulative_sum(flags[order].astype(jnp.int32), include_initial=True)
        return so_far[ends[1]] - so_far[ends[0]]

    size = theta + (ends[1] - ends[0] - (labels >= 0))

    def of_slot(slot: Array) -> Array:
        others = mates(known.labels == slot) - (labels == slot)
        return (others + theta * of_the_shared_measure(slot)) / size

    return _Chances(of_slot, theta * odds[case] / total / size, is_alone)


def log_predictive(stream: Stream, site: Site, known: Clusters, target: GeneralTarget) -> Array:
    chances = _chances(stream, site, known)
    own = take(known.atoms, jnp.zeros(site.size, int) if site.is_new else known.labels)
    of_new = jnp.log(chances.of_new) + _log_prior_predictive(stream, target, own, chances.is_alone)

    def add(slot: Array, total: Array) -> Array:
        chance, fits = chances.of_slot(slot), target.of_one(take(known.atoms, slot))
        return jnp.logaddexp(total, jnp.where(chance > 0, jnp.log(chance) + fits, -jnp.inf))

    # Masked items hold slots that the counts leave out.
    used = jnp.arange(len(known.seen)) if known.labels is None else known.labels
    total = lax.fori_loop(0, used.max() + 1, add, of_new.astype(target.dtype))
    # An item with no data has no error of estimate either.
    return jnp.where(target.likelihood.of_own(own) == 0, 0, total)
