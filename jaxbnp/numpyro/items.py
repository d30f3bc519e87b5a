"""Each item's log likelihood, read from a run of a NumPyro model."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median

from jaxbnp._support.shapes import align
from jaxbnp.mixture.general.space import Space
from jaxbnp.mixture.general.target import Likelihood, Target
from jaxbnp.mixture.state import choose
from jaxbnp.numpyro.clustered_site import Site, SiteHandler
from jaxbnp.variates.stream import Stream

Run = Callable[[], Any]
"""The model with its arguments, and values for all its other latent sites."""
_SUPPORT = "the support of "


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


def _log_probs(run: Run, effects: dict[str, Any], site: Site) -> tuple[dict, dict]:
    """Of the sample sites in the plate, by item; and of the others, in total."""
    inside, others = {}, {}
    for name, found in run_with(run, effects)[1].items():
        if found["type"] != "sample":
            continue
        terms = found["fn"].log_prob(found["value"])
        if found["scale"] is not None:
            terms = jnp.multiply(*align(terms, jnp.asarray(found["scale"], terms.dtype)))
        if any(_is_the_plate(frame, site) for frame in found["cond_indep_stack"]):
            inside[name] = site.by_item(terms).sum(axis=1)
        else:
            others[name] = jnp.sum(terms)
        # NUTS's coordinates would mean another value, if the bounds moved under them.
        if not found["is_observed"] and (bounds := jax.tree.leaves(found["fn"].support)):
            finite = [jnp.sum(x, where=jnp.isfinite(x)) for x in map(jnp.asarray, bounds)]
            others[f"{_SUPPORT}{name}"] = jnp.asarray(finite, float).sum()
    return inside, others


def _is_the_plate(frame: Any, site: Site) -> bool:
    """A `scope` may have put a prefix to its name."""
    is_alike = (frame.dim, frame.size) == (site.plate.dim, site.size)
    return is_alike and frame.name.endswith(site.plate.name)


def target_of(run: Run, effects: dict[str, Any], site: Site) -> Target:
    n, space = site.size, Space.of(site.prior)

    def of_own(atoms: Any) -> Array:
        inside = _log_probs(run, effects | {site.name: atoms}, site)[0]
        return sum(inside.values(), jnp.zeros(n, space.dtype))

    def of_all(atom: Any, _: Array) -> Array:
        return of_own(jax.tree.map(lambda x: jnp.broadcast_to(x, (n, *x.shape)), atom))

    return Target(Likelihood(n, of_own, n, of_all), space)


def moved_outside(run: Run, before: dict[str, Any], after: dict[str, Any], site: Site) -> Array:
    """Whether new effects changed a term outside their plate, which no move has allowed for."""
    old, new = (_log_probs(run, effects, site)[1] for effects in (before, after))
    same = [jnp.isclose(old[name], new[name], rtol=1e-5, equal_nan=True) for name in old]
    return ~jnp.array(same, bool).all()


def _terms_as_effects_change(run: Run, name: str) -> tuple[Any, ...]:
    """Which items' effects change in each trial, and `_log_probs` then. The first changes none."""
    owner = run_with(run, {})[0]
    site, first = owner.sites[name], owner.given[name]
    n, stream = site.size, Stream.from_key(jax.random.key(0), site.prior.dtype)
    second = site.prior.base_measure.sample(stream, (), n)
    # Any two items differ in some bit of their numbers.
    bits = (jnp.arange(n)[None] >> jnp.arange(max((n - 1).bit_length(), 1))[:, None]) & 1 == 1
    changes = jnp.concatenate([jnp.zeros((1, n), bool), bits, ~bits])

    def terms(changed: Array) -> tuple[dict, dict]:
        effects = owner.given | {name: choose(changed, second, first)}
        inside, others = _log_probs(run, effects, site)
        for other in run_with(run, effects)[0].sites.values():
            others[f"the prior of {other.name}"] = sum(map(jnp.sum, jax.tree.leaves(other.prior)))
        return inside, others

    return changes, *jax.lax.map(terms, changes)


def typical_values(model: Run, key: Array) -> tuple[WithEffects, dict[str, Array]]:
    """The clustered sites, and a value for every other latent site."""
    typical = handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_median)
    owner, trace = run_with(typical, {})
    if not owner.sites:
        raise ValueError("the model has no clustered site; use the inner kernel alone")
    sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
    latent = {name: site for name, site in sampled.items() if not site["is_observed"]}
    if discrete := [name for name, site in latent.items() if site["fn"].support.is_discrete]:
        raise ValueError(f"ClusterGibbs cannot sample the discrete sites {discrete}; sum them out")
    return owner, {name: site["value"] for name, site in latent.items()}


def check_model(model: Run) -> None:
    """Raise if the data hold NaN, a clustered site is scaled, or a plate's promise is broken."""

    @jax.jit
    def trials() -> tuple[dict[str, Any], ...]:
        owner, values = typical_values(model, jax.random.key(0))
        run = handlers.substitute(model, values)
        scaled = {name: site.is_scaled() for name, site in owner.sites.items()}
        return (
            _holds_nan(run),
            scaled,
            {name: _terms_as_effects_change(run, name) for name in scaled},
        )

    with warnings.catch_warnings():  # NumPyro would warn of the NaN that the error below names.
        warnings.filterwarnings("ignore", "Out-of-support values")
        missing, scaled, found = trials()
    for name in filter(missing.get, missing):
        raise ValueError(f"{name} has NaN values; drop or mask them")
    for name in filter(scaled.get, scaled):
        raise ValueError(
            f"{name} stands inside handlers.scale, but a partition's probability cannot be "
            "weighted; put handlers.scale around the observed site alone"
        )
    for name, terms in found.items():
        _check_the_plates_promise(name, *terms)


def _holds_nan(run: Run) -> dict[str, Array]:
    """For each sample site, whether it has a NaN that no mask hides."""
    return {
        name: jnp.isnan(site["value"]).any()
        & ~jnp.isfinite(site["fn"].log_prob(site["value"])).all()
        for name, site in run_with(run, {})[1].items()
        if site["type"] == "sample"
    }


def _check_the_plates_promise(name: str, changes: Array, inside: dict, others: dict) -> None:
    """When the effects of some items change, nothing but their own terms may move."""
    for label, terms in others.items():
        if np.allclose(terms, terms[0], rtol=1e-6, equal_nan=True):
            continue
        if label.startswith(_SUPPORT):
            raise ValueError(
                f"{label} depends on {name}; sample it between fixed bounds, and then shift or "
                "stretch it by the effects"
            )
        raise ValueError(
            f"{label} depends on {name} but stands outside its plate; ClusterGibbs needs "
            "every use of the effects to be inside the plate of the items"
        )
    for label, terms in inside.items():
        if not np.all(np.isclose(terms, terms[:1], rtol=1e-6, equal_nan=True) | changes):
            raise ValueError(
                f"an item's {label} depends on the {name} of other items, which breaks the "
                "plate's promise that items are independent given their atoms"
            )
