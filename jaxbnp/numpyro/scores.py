"""Scores of a clustered model's items, for comparing models."""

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
from jaxbnp.mixture.slots import take
from jaxbnp.numpyro import items, probing
from jaxbnp.numpyro.effects import Clusters, Site, draw
from jaxbnp.numpyro.item_predictive import log_predictive
from jaxbnp.variates.stream import Stream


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
    found = probing.checked_findings(model, arguments)
    owner, values = items.typical_values(model, jax.random.key(0))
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
        own = Clusters.held(name, site, sample.get)
        if own is None or (own.labels is None and not site.is_new):
            raise ValueError(f"to score {name}, keep {Clusters.needed(site)} in the samples")
        if not site.is_new and len(own.labels) != site.size:
            raise ValueError(
                f"the samples hold {name} for {len(own.labels)} items, and the plate has "
                f"{site.size}; to score held-out items, give `clustered` new=True"
            )
        known[name] = own
        if site.is_new:
            effects[name] = draw(keys[name][0], site, own)[0]
        else:
            effects[name] = take(own.atoms, own.labels)
    for name, inside, owners in units:
        target = items.target_of(run, effects, sites[name], owners, inside)
        stream = Stream.from_key(keys[name][1], target.dtype)
        scores[name] = log_predictive(stream, sites[name], known[name], target)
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
    if any(np.min(samples.get(f"{name}_num_clusters", 0)) < 0 for name in sites):
        raise ValueError("the samples are of a chain that failed, whose num_clusters is -1")
    shape = np.shape(parts[0])[:-1]
    used = fitted | {x for x in samples if x.startswith(tuple(sites))}
    flat = {x: jnp.reshape(samples[x], (-1, *np.shape(samples[x])[len(shape) :])) for x in used}
    labels = [label for unit in units for label in unit.labels]

    def named(given: tuple[Array, dict[str, Array]]) -> dict[str, Any]:
        scores, terms = _of_one_sample(bound, units, fitted, *given)
        found: dict[str, Any] = {label: x for label, x in terms.items() if label not in labels}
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
