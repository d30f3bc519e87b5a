"""Each item's log likelihood, read from a run of a NumPyro model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median

from jaxbnp._support.shapes import align
from jaxbnp._xla.unpromised import is_reached
from jaxbnp.mixture.slots import choose
from jaxbnp.mixture.targets.general import Likelihood, TracedTarget
from jaxbnp.mixture.targets.space import Space
from jaxbnp.numpyro.clustered_site import SiteHandler, is_clustered
from jaxbnp.numpyro.effects import Site
from jaxbnp.variates.stream import Stream

Run = Callable[[], Any]
"""The model with its arguments, and values for all its other latent sites."""
Owners = dict[str, Array]
"""For the sites outside a plate that its effects reach: the item that each term belongs to."""
NOBODY = -1
SUPPORT, PRIOR = "the support of ", "the prior of "


class WithEffects(SiteHandler):
    """Gives the sites these effects, or draws of their bases, and keeps the sites that it meets."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = dict(given)
        self.sites: dict[str, Site] = {}
        super().__init__()

    def effects(self, site: Site, name: str) -> Any:
        self.sites[site.name] = site
        if site.name not in self.given:
            stream = Stream.from_key(jax.random.key(len(self.sites)), site.prior.dtype)
            self.given[site.name] = site.prior.base_measure.sample(stream, (), site.size)
        return self.given[site.name]


def run_with(run: Run, effects: dict[str, Any]) -> tuple[WithEffects, dict[str, Any]]:
    owner = WithEffects(effects)
    with handlers.block(), handlers.trace() as trace, owner:
        run()
    return owner, trace


def terms_of(site: dict[str, Any]) -> Array:
    terms = jnp.asarray(site["fn"].log_prob(site["value"]))
    if site["scale"] is None:
        return terms
    return jnp.multiply(*align(terms, jnp.asarray(site["scale"], terms.dtype)))


def log_probs(run: Run, effects: dict[str, Any], site: Site) -> tuple[dict, dict]:
    """Of the sample sites in the plate, by item; and of the others, term by term.

    Among the others are numbers that stand for what the effects must never change.
    """
    (owner, trace), inside, outside = run_with(run, effects), {}, {}
    for name, found in trace.items():
        if found["type"] != "sample":
            continue
        if is_in(found, site):
            inside[name] = site.by_item(terms_of(found)).sum(axis=1)
        else:
            outside[name] = terms_of(found)
        # NUTS's coordinates would mean another value, if the bounds moved under them.
        if not found["is_observed"] and (bounds := jax.tree.leaves(found["fn"].support)):
            finite = [jnp.sum(x, where=jnp.isfinite(x)) for x in map(jnp.asarray, bounds)]
            outside[f"{SUPPORT}{name}"] = jnp.asarray(finite, float).sum()
    for other in owner.sites.values():
        sums = [
            jnp.sum(leaf).astype(float) for leaf in jax.tree.leaves((other.prior, other.grouping))
        ]
        outside[f"{PRIOR}{other.name}"] = jnp.stack(sums)
    return inside, outside


def reached(run: Run, effects: dict[str, Any], site: Site) -> list[list[str]]:
    """The labels of the terms that are computed from its effects, inside the plate and outside."""

    def terms(atoms: Any) -> tuple[dict, dict]:
        return log_probs(run, effects | {site.name: atoms}, site)

    return [list(filter(own.get, own)) for own in is_reached(terms, effects[site.name])]


def has_rows(owners: Owners) -> bool:
    return any(not label.startswith((SUPPORT, PRIOR)) for label in owners)


def differ(first: Array, second: Array) -> Array:
    return (first != second) & ~(jnp.isnan(first) & jnp.isnan(second))


def is_in(found: dict[str, Any], site: Site) -> bool:
    """Whether a site stands in its plate, to whose name a `scope` may have put a prefix."""
    return any(
        (frame.dim, frame.size) == (site.plate.dim, site.size)
        and frame.name.endswith(site.plate.name)
        for frame in found["cond_indep_stack"]
    )


def target_of(
    run: Run, effects: dict[str, Any], site: Site, owners: Owners, only: list[str] | None = None
) -> TracedTarget:
    """Of all the sites in the plate, or `only` these, and of the rows that have `owners`."""
    n, space = site.size, Space.of(site.prior)

    def of_own(atoms: Any) -> Array:
        inside, outside = log_probs(run, effects | {site.name: atoms}, site)
        total = sum(
            (inside[x] for x in (inside if only is None else only)), jnp.zeros(n, space.dtype)
        )
        for label, own in owners.items():
            terms = outside[label].astype(total.dtype)
            total = total.at[own].add(terms, mode="drop", wrap_negative_indices=False)
        return total

    def of_all(atom: Any, _: Array) -> Array:
        return of_own(jax.tree.map(lambda x: jnp.broadcast_to(x, (n, *x.shape)), atom))

    return TracedTarget(Likelihood(n, of_own, n, of_all), space, site.grouping)


def has_strayed(
    stream: Stream, run: Run, before: dict, after: Any, site: Site, owners: Owners
) -> Array:
    """Whether a term outside the plate followed an item that is not its own, unknown to the moves.

    With new effects for half of the items, each term must be as with all the old, or all the new.
    """
    if not owners:
        return jnp.bool_(False)
    is_new = stream.uniform((site.size,)) < 0.5

    def terms(changed: Array) -> dict[str, Array]:
        effects = before | {site.name: choose(changed, after, before[site.name])}
        outside = log_probs(run, effects, site)[1]
        return {label: outside[label] for label in owners}

    def strays(own: Array, found: Array) -> Array:
        old, mixed, new = found
        expected = jnp.where(is_new[own], new, old)
        return jnp.any(differ(mixed, expected) | (differ(old, new) & (own == NOBODY)))

    # One loop, so that all three are rounded alike.
    found = jax.lax.map(terms, jnp.stack([is_new & False, is_new, is_new | True]))
    return jnp.stack([strays(own, found[label]) for label, own in owners.items()]).any()


def typical_values(model: Run, key: Array, among: int = 15) -> tuple[WithEffects, dict[str, Array]]:
    """The clustered sites, and for every other latent site the median among some draws."""

    def median(site: dict[str, Any]) -> Array | None:
        return None if is_clustered(site) else init_to_median(site, num_samples=among)

    typical = handlers.substitute(handlers.seed(model, key), substitute_fn=median)
    owner, trace = run_with(typical, {})
    if not owner.sites:
        raise ValueError(
            "the model has no clustered site, or handlers.block hides it; without one, use "
            "NumPyro's own kernel and log_likelihood"
        )
    sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
    latent = {name: site for name, site in sampled.items() if not site["is_observed"]}
    if discrete := [name for name, site in latent.items() if site["fn"].support.is_discrete]:
        raise ValueError(f"ClusterGibbs cannot sample the discrete sites {discrete}; sum them out")
    return owner, {name: site["value"] for name, site in latent.items()}
