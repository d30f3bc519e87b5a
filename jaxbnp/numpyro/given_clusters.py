"""The model as NUTS sees it, with every clustered site's partition held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxbnp._support.checks import nan_unless
from jaxbnp.mixture.slots import take
from jaxbnp.mixture.state import State
from jaxbnp.mixture.targets.space import Space
from jaxbnp.numpyro import shifts
from jaxbnp.numpyro.clustered_site import SiteHandler, record
from jaxbnp.numpyro.effects import Site

CHAINS, _PRIOR, SPARE = "_clustered", "_clustered_prior", "_clustered_spare"


class Chain(NamedTuple):
    """One site's part of the Markov chain."""

    state: State
    capacity_reached: Array
    failed: Array
    tables: Array | None = None
    units: Any = ()
    """Of the shifts of its atoms' leaves."""

    @jax.jit
    def effects(self) -> Any:
        return take(self.state.atoms, self.state.labels)


def units(chains: dict[str, Chain]) -> shifts.Units:
    return {name: chain.units for name, chain in chains.items()}


def shifted(chains: dict[str, Chain], values: dict[str, Array]) -> dict[str, Chain]:
    def moved(name: str, chain: Chain) -> Chain:
        atoms = shifts.shifted(name, chain.state.atoms, chain.units, values)
        return chain._replace(state=chain.state._replace(atoms=atoms))

    return {name: moved(name, chain) for name, chain in chains.items()}


@jax.jit
def _seen_by_the_model(chain: Chain) -> tuple[Any, Any, Array]:
    """The effects; an atom for each slot; and which slots are used.

    NUTS starts outside `jit`, where each operation here would be compiled by itself.
    """

    def spoiled(leaf: Array) -> Array:
        return nan_unless(~chain.failed, leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    used = chain.state.counts > 0
    # An empty slot may hold an atom that the base has since ruled out.
    atoms = take(chain.state.atoms, jnp.where(used, jnp.arange(len(used)), 0))
    return jax.tree.map(spoiled, chain.effects()), atoms, used


def _of_the_unmasked(chain: Chain, is_unmasked: Array | None) -> tuple[State, Any]:
    """The state and tables. It counts only those items, whose clusters are in the first slots.

    A masked item has no likelihood, so its place in the partition tells nothing of the others'.
    """
    state = chain.state
    if is_unmasked is None:
        return state, chain.tables
    counts = jnp.zeros_like(state.counts).at[state.labels].add(is_unmasked.astype(jnp.int32))
    order = jnp.argsort(counts == 0, stable=True)
    labels = jnp.argsort(order).astype(jnp.int32)[state.labels]
    number, (atoms, tables) = (
        jnp.sum(counts > 0, dtype=jnp.int32),
        take((state.atoms, chain.tables), order),
    )
    return State(labels, atoms, counts[order], number, state.steps), tables


class _AsFixedValues(SiteHandler):
    """Gives each clustered site its chain's effects, and adds up the log density of their prior."""

    def __init__(self, chains: dict[str, Chain]) -> None:
        self.chains, self.has_latent_sites = chains, False
        self.log_prior: Any = 0.0
        super().__init__()

    def postprocess_message(self, message: dict[str, Any]) -> None:
        self.has_latent_sites |= message["type"] == "sample" and not message["is_observed"]

    def effects(self, site: Site, name: str) -> Any:
        state, full, failed, tables, _ = chain = self.chains[site.name]
        effects, atoms, used = _seen_by_the_model(chain)
        of_atoms = jnp.sum(jnp.where(used, jax.vmap(Space.of(site.prior).log_prob)(atoms), 0))
        self.log_prior += site.prior.log_eppf(state.counts if tables is None else tables) + of_atoms
        if site.grouping:
            self.log_prior += site.grouping.log_chance_of(tables)
        shown, tables = _of_the_unmasked(chain, site.is_unmasked())
        number = jnp.where(failed, -1, shown.num_clusters)
        record(name, site, atoms=shown.atoms, labels=shown.labels, counts=shown.counts)
        record(name, site, num_clusters=number, capacity_reached=full)
        record(name, site, tables=tables, groups=site.groups)
        return effects


def given_the_clusters(model: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    chains = kwargs.pop(CHAINS)
    fixed = _AsFixedValues(shifted(chains, shifts.sampled(units(chains))))
    with fixed:
        model(*args, **kwargs)
    # Out here, no plate, scale or mask of the model's can count it more or less than once.
    numpyro.factor(_PRIOR, fixed.log_prior)
    if not fixed.has_latent_sites:
        numpyro.sample(SPARE, dist.Normal())  # NUTS needs something to move.
