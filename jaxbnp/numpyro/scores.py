"""Each item's log likelihood with its own effect integrated out, for comparing models.

An item joins one of the other items' clusters, or opens its own with an atom from the base. That
integral is estimated by importance sampling. An item that is alone counts its own atom among the
draws, as in Neal's (2000) Algorithm 8, so that leaving it out by importance weights has no bias.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers

from jaxbnp._support.checks import check_key, require_function
from jaxbnp.mixture.groups import Seating, SharedMeasure
from jaxbnp.mixture.schedule import partition_law
from jaxbnp.mixture.slots import choose, sizes_of, take
from jaxbnp.mixture.targets import laplace
from jaxbnp.mixture.targets.founders import fitted_atoms
from jaxbnp.mixture.targets.general import GeneralTarget, Members
from jaxbnp.numpyro import items, probing
from jaxbnp.numpyro.effects import Clusters, Site, draw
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
    shared, cells = (
        SharedMeasure.draw(stream, law, grouping, seating),
        grouping.cells(known.labels, capacity),
    )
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


def _integrated(stream: Stream, site: Site, known: Clusters, target: GeneralTarget) -> Array:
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


class _Unit(NamedTuple):
    """The observed sites that one clustered site's items explain."""

    name: str
    inside: list[str]
    owners: items.Owners

    @property
    def labels(self) -> list[str]:
        return [*self.inside, *self.owners]


def _units(model: items.Run, arguments: list[Any]) -> tuple[dict[str, Site], list[_Unit], set[str]]:
    """The clustered sites; those to integrate out; and the other sites that samples must hold."""
    found, (owner, values) = (
        probing.checked_findings(model, arguments),
        items.typical_values(model, jax.random.key(0)),
    )
    run, sites, units = handlers.substitute(model, values), owner.sites, []
    new = [site for site in sites.values() if site.is_new]
    for site in new or sites.values():
        inside = items.reached(run, owner.given, site)[0]
        owners = {x: own for x, own in found[site.name].owners().items() if np.any(own >= 0)}
        units.append(unit := _Unit(site.name, inside, owners))
        if latent := [label for label in unit.labels if label in values]:
            raise ValueError(
                f"the latent site {latent[0]} depends on {site.name}, so an item's effect cannot "
                "be integrated out alone; write it as the effect plus a site that is centred at 0"
            )
    for first, second in combinations(units, 2):
        is_in_one_plate = sites[first.name].plate.name == sites[second.name].plate.name
        if is_in_one_plate and (both := set(first.labels) & set(second.labels)):
            raise ValueError(
                f"an item's {min(both)} depends on both {first.name} and {second.name}, and only "
                "one can be integrated out; make them one site, with a jaxbnp.numpyro.joint base"
            )
    trace = items.run_with(run, owner.given)[1]
    return sites, units, {x for x in values if not any(items.is_in(trace[x], site) for site in new)}


def _of_one_sample(
    model: items.Run, units: list[_Unit], fitted: set[str], key: Array, sample: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each unit's integrated terms, and every observed site's terms given the effects."""
    seed, key = jax.random.split(key)
    run = handlers.seed(handlers.substitute(model, {x: sample[x] for x in fitted}), seed)
    sites, known, effects, scores = items.run_with(run, {})[0].sites, {}, {}, {}
    keys = dict(zip(sites, jax.random.split(key, (len(sites), 2)), strict=True))
    for name, site in sites.items():
        known[name] = own = Clusters.held(name, site, sample.get)
        if own is None or (own.labels is None and not site.is_new):
            raise ValueError(f"to score {name}, keep {Clusters.needed(site)} in the samples")
        if not site.is_new and len(own.labels) != site.size:
            raise ValueError(
                f"the samples hold {name} for {len(own.labels)} items, and the plate has "
                f"{site.size}; pass new=True to score held-out items"
            )
        effects[name] = (
            draw(keys[name][0], site, own)[0] if site.is_new else take(own.atoms, own.labels)
        )
    for name, inside, owners in units:
        target = items.target_of(run, effects, sites[name], owners, inside)
        stream = Stream.from_key(keys[name][1], target.dtype)
        scores[name] = _integrated(stream, sites[name], known[name], target)
    trace = items.run_with(run, effects)[1].items()
    return scores, {name: items.terms_of(x) for name, x in trace if x.get("is_observed")}


def log_likelihood(
    key: Array, model: Callable[..., Any], samples: Mapping[str, Any], /, *args: Any, **kwargs: Any
) -> dict[str, Array]:
    """Score each item of a clustered model, for `arviz.loo` or on held-out data.

    An item's own effect is integrated out, given the other items' clusters. At a site with
    `new=True` the items are held out, and each is scored given all the fitted items' clusters.

    Args:
        key: A JAX random key, for the integral over the base.
        model: The model that was sampled.
        samples: From `get_samples`, with or without `group_by_chain`.
        *args: The model's arguments.
        **kwargs: Its keyword arguments.

    Returns:
        For each observed site, an array shaped (draws, items) or (chains, draws, items). In a long
        table an item is a subject, and any rows that use no effect follow the items. Sites that
        share an effect are scored together, as `"y+z"`. With crossed effects there is a score for
        each clustered site, as `"y_by_raters"`. A site that uses no effect has its own terms.

    Example:
        >>> import jax, jaxbnp as bnp, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     prior = bnp.DirichletProcess(1.0, dist.Normal(0.0, 3.0))
        ...     with numpyro.plate("items", len(y)):
        ...         numpyro.sample("y", dist.Normal(bnp.numpyro.clustered("means", prior)), obs=y)
        >>> key, y = jax.random.key(0), jax.numpy.array([-2.0, -2.1, 3.0])
        >>> samples = numpyro.infer.Predictive(model, num_samples=5)(key, y)
        >>> bnp.numpyro.log_likelihood(key, model, samples, y)["y"].shape
        (5, 3)
    """
    check_key(key)
    require_function("model", model)
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples must be the dict from get_samples, got {type(samples).__name__}")
    bound = partial(model, *args, **kwargs)
    sites, units, fitted = _units(bound, jax.tree.leaves((args, kwargs)))
    if missing := sorted(fitted - set(samples)):
        raise ValueError(f"the samples lack {missing[0]}")
    name, site = next(iter(sites.items()))
    parts = [samples[x] for x in (f"{name}_labels", f"{name}_counts") if x in samples]
    if not parts:
        raise ValueError(f"to score {name}, keep {Clusters.needed(site)} in the samples")
    if any(np.any(samples.get(f"{name}_num_clusters", 0) < np.zeros(())) for name in sites):
        raise ValueError(
            "the samples come from a chain that failed, as its num_clusters of -1 show"
        )
    shape = np.shape(parts[0])[:-1]
    used = fitted | {x for x in samples if x.startswith(tuple(sites))}
    flat = {x: jnp.reshape(samples[x], (-1, *np.shape(samples[x])[len(shape) :])) for x in used}
    labels = [label for unit in units for label in unit.labels]

    def named(given: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
        scores, terms = _of_one_sample(bound, units, fitted, *given)
        found = {label: x for label, x in terms.items() if label not in labels}
        for unit in units:
            is_crossed = any(labels.count(label) > 1 for label in unit.labels)
            loose = [terms[x][np.asarray(own) == items.NOBODY] for x, own in unit.owners.items()]
            label = "+".join(unit.labels) + f"_by_{unit.name}" * is_crossed
            found |= {label: (scores[unit.name], *loose)} if unit.labels else {}
        return found

    def joined(own: Any) -> Array:
        if isinstance(own, tuple):  # Masked rows have no owner either, and no terms.
            own = jnp.hstack([own[0], *(x[:, np.any(x, axis=0)] for x in own[1:])])
        return own.reshape(shape + own.shape[1:])

    found = lax.map(named, (jax.random.split(key, math.prod(shape)), flat))
    return {label: joined(own) for label, own in found.items()}
