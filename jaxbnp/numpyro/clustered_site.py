"""A site that gives each item of a plate an atom, with ties."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from jaxbnp._support.checks import as_count, as_device_array, is_traced, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.mixture.gibbs import check_prior, checked_grouping
from jaxbnp.mixture.groups import labels_in_groups
from jaxbnp.mixture.slots import take
from jaxbnp.numpyro.unpromised import Messenger, Surroundings, outside
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_NEEDS_ITS_KERNEL = (
    "a clustered site has no density for NUTS to follow; use MCMC(ClusterGibbs(NUTS(model))), "
    "with ClusterGibbs from jaxbnp.numpyro, and let no handlers.block hide the site from it"
)
_OF_CLUSTERS = "labels", "counts", "num_clusters"


class Site(NamedTuple):
    name: str
    """With the prefixes of any `scope`."""
    prior: Process
    capacity: int
    plate: Any
    around: Surroundings
    groups: Any = None
    """As they were given."""
    grouping: Any = None

    @property
    def size(self) -> int:
        return int(self.plate.size)

    def by_item(self, values: Array) -> Array:
        """A row for each item, from an array that broadcasts with a site in the plate."""
        one_each = (self.size, *(1,) * (-self.plate.dim - 1))
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(jnp.shape(values), one_each))
        return jnp.moveaxis(values, self.plate.dim, 0).reshape(self.size, -1)

    def is_scaled(self) -> Array:
        return jnp.array([jnp.any(scale != 1) for scale in self.around.scales()], bool).any()

    def is_unmasked(self) -> Array | None:
        """For each item, or None if there is no mask."""
        flags = [self.by_item(mask).any(axis=1) for mask in self.around.masks()]
        return jnp.stack(flags).all(axis=0) if flags else None


class SiteHandler(Messenger):
    """A handler that decides the value of every clustered site inside it."""

    def effects(self, site: Site, name: str) -> Any:
        """An atom for each item, along the first axis."""
        raise NotImplementedError


def leaf_names(name: str, prior: Process) -> list[str]:
    """The site of each leaf of an atom."""
    keys = (
        jax.tree_util.keystr(p, simple=True, separator="_") for p in prior.base_measure.atom.paths
    )
    return [f"{name}_{key}" if key else name for key in keys]


def record(name: str, prior: Process, atoms: Any) -> None:
    for site, leaf in zip(leaf_names(name, prior), jax.tree.leaves(atoms), strict=True):
        numpyro.deterministic(site, leaf)


def _check_labels(groups: Any, size: int) -> None:
    if len(groups) != size:
        raise ValueError(
            f"groups must have a label for each of the plate's {size} items, got {len(groups)}"
        )
    if not is_traced(groups) and (missing := np.flatnonzero(np.asarray(groups) == -1)).size:
        raise ValueError(
            f"item {missing[0]} has the group -1, as pandas.factorize marks a missing label; drop "
            "it, or give it a number of its own"
        )


def _site(name: str, prior: Process, capacity: int, groups: Any, concentration: Any) -> Site:
    check_prior(prior)
    around = Surroundings(name, last=SiteHandler)
    plates = around.of_kind(numpyro.plate)
    if len(plates) != 1:
        raise ValueError(
            f"clustered({name!r}) must stand in one plate, that of the items, got {len(plates)}"
        )
    if plates[0].subsample_size != plates[0].size:
        raise ValueError(f"clustered({name!r}) needs every item, so its plate cannot subsample")
    size = int(plates[0].size)
    if groups is not None and len(getattr(groups, "shape", ())) == 1:
        _check_labels(groups, size)
    grouping = checked_grouping(groups, concentration, size)
    if grouping and not isinstance(groups, Array):
        if (groups := np.asarray(groups)).dtype.kind not in "iub":
            raise TypeError(
                f"groups must be integers, such as pandas.factorize gives, got {groups.dtype}"
            )
        groups = as_device_array("groups", groups)
    return Site(
        around.name, prior, as_count("capacity", capacity), plates[0], around, groups, grouping
    )


def _given_atoms(name: str, prior: Process) -> Any:
    leaves = [Surroundings(leaf).value() for leaf in leaf_names(name, prior)]
    return None if any(leaf is None for leaf in leaves) else prior.base_measure.atom.build(leaves)


def _known_clusters(site: Site, name: str, effects: Any) -> tuple[Any, Array]:
    """The atoms and counts that a posterior sample holds, or none."""
    atoms = _given_atoms(f"{name}_atoms", site.prior)
    counts, labels = (Surroundings(f"{name}_{part}").value() for part in ("counts", "labels"))
    if atoms is not None and counts is not None:
        return atoms, counts
    if effects is not None and labels is not None:
        counts = jnp.bincount(labels, length=len(labels))
        return jax.tree.map(lambda x: x.at[labels].set(x), effects), counts
    if any(x is not None for x in (atoms, counts, labels, effects)):
        raise ValueError(
            f"to draw {site.name} for new items, keep {site.name}_atoms and {site.name}_counts "
            "in the samples"
        )
    return None, jnp.zeros(0)


def _known_groups(site: Site, name: str, counts: Array) -> list[Any]:
    """The tables, labels and groups that a posterior sample holds, or none."""
    if not len(counts):
        return [counts, jnp.zeros(0, jnp.int32), site.groups[:0]]
    parts = "atoms", "tables", "labels", "groups"
    found = [Surroundings(f"{name}_{part}").value() for part in parts[1:]]
    if any(x is None for x in (*found, _given_atoms(f"{name}_atoms", site.prior))):
        kept = ", ".join(f"{site.name}_{part}" for part in parts)
        raise ValueError(f"to draw {site.name} for new items, keep {kept} in the samples")
    return found


@kernel(4)
def _draw(key: Array, prior: Process, atoms: Any, counts: Array, n: int, urns: Any) -> Any:
    stream = Stream.from_key(key, prior.dtype)
    law = prior.with_parameters(*constant(prior.masked_parameters())).partition_law
    labels = law.draw_labels(KeyNoise(stream, 1), n, counts.astype(prior.dtype))[0]
    labels = labels if urns is None else labels_in_groups(stream, labels, *urns)
    fresh = prior.base_measure.sample(stream, (), n)
    if atoms is not None:
        fresh = jax.tree.map(lambda x, y: jnp.concatenate([x.astype(y.dtype), y]), atoms, fresh)
    valid = ~jnp.isnan(sum(jax.tree.leaves(law)))

    def finish(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return refuse_gradient(nan_unless(valid, leaf), prior.parameters, _NEEDS_ITS_KERNEL)

    return jax.tree.map(finish, take(fresh, labels)), jnp.where(valid, labels, -1)


def _for_each_item(effects: Any, site: Site) -> Any:
    """One atom stands for all."""
    atom = site.prior.base_measure.atom
    leaves = zip(jax.tree.leaves(effects), atom.shapes, strict=True)
    return atom.build(
        jnp.broadcast_to(x, (site.size, *shape)) if x.ndim <= len(shape) else x
        for x, shape in leaves
    )


def _without_a_kernel(site: Site, name: str, new: bool | None) -> Any:
    """The effects that a sample holds for these items, or else a draw for new ones."""
    n, effects = site.size, _given_atoms(name, site.prior)
    atoms, labels = (
        _given_atoms(f"{name}_atoms", site.prior),
        Surroundings(f"{name}_labels").value(),
    )
    if effects is not None:
        effects = _for_each_item(effects, site)
    elif new is False and atoms is not None:
        if labels is None:
            raise ValueError(f"for the sampled items' effects, keep {site.name} in the samples")
        effects = take(atoms, labels)
    sampled = None if effects is None else len(jax.tree.leaves(effects)[0])
    if sampled == n and not new:
        return effects
    if sampled is not None and new is False:
        raise ValueError(
            f"the samples hold {site.name} for {sampled} items, and the plate has {n}; keep its "
            "size and index the effects, or pass new=True"
        )
    (atoms, counts), urns = _known_clusters(site, name, effects), None
    if site.grouping:
        counts, *known = _known_groups(site, name, counts)
        urns = site.groups, site.grouping.concentration, *known
    if not site.around.of_kind(handlers.seed):
        raise ValueError(f"{site.name} has no value and no seed to draw one: {_NEEDS_ITS_KERNEL}")
    effects, labels = _draw(numpyro.prng_key(), site.prior, atoms, counts, n, urns)
    used = jnp.bincount(labels, length=len(counts) + n) > 0
    with outside(site.plate):
        numpyro.deterministic(f"{name}_labels", labels)
        numpyro.deterministic(f"{name}_num_clusters", used.sum())
    return effects


def _check_not_fixed(site: Site, name: str, has_kernel: bool) -> None:
    """NumPyro would pass over a value for one of these records without a word."""
    effects = leaf_names(name, site.prior)
    records = [*leaf_names(f"{name}_atoms", site.prior), *(f"{name}_{x}" for x in _OF_CLUSTERS)]
    for label in effects + records:
        around = Surroundings(label, last=SiteHandler)
        is_forced = label in records and around.intervention() is not None
        if is_forced or (has_kernel and around.value() is not None):
            raise ValueError(
                f"{around.name} cannot be fixed, since it follows from clusters that are sampled; "
                f"use handlers.do on {site.name} itself, or index plain sites by known labels"
            )


def clustered(
    name: str,
    prior: Process,
    capacity: int = 64,
    *,
    groups: Any = None,
    group_concentration: Any = None,
    new: bool | None = None,
) -> Any:
    """Give each item of the enclosing plate an atom from a random measure, with ties.

    Use an item's atom in the plate, or in rows outside it that each index one item, as in
    `effects[subject]`. Sample the model with `ClusterGibbs`.

    Args:
        name: The samples hold it, and `name_labels`, `name_num_clusters`, `name_atoms`,
            `name_counts` and `name_capacity_reached`. Leaves of pytrees add their keys.
        prior: One process, whose parameters and base may depend on sites outside the plate.
        capacity: The most clusters that the posterior may have.
        groups: An integer for each item. Each group then has a Dirichlet process of its own around
            the measure of `prior`, and the samples also hold `name_tables` and `name_groups`.
        group_concentration: That of those processes. It may depend on sites outside the plate.
        new: Whose effects `Predictive` gives: the sampled items' (False), or those of new items,
            given each sample's clusters (True). None takes a plate of the sampled size for the
            sampled items. With no samples, the effects come from the prior.

    Returns:
        An atom for each item, with the items on the plate's axis.

    Example:
        >>> import jaxbnp as bnp, numpyro, numpyro.distributions as dist
        >>> prior = bnp.DirichletProcess(1.0, dist.Normal(0.0, 3.0))
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.plate("items", 20):
        ...     effects = bnp.numpyro.clustered("effects", prior)
        >>> effects.shape
        (20,)
    """
    if new is not None and not isinstance(new, bool):
        raise TypeError(f"new must be True, False or None, got {new!r}")
    site = _site(name, prior, capacity, groups, group_concentration)
    owners = site.around.of_kind(SiteHandler)
    _check_not_fixed(site, name, bool(owners))
    effects = owners[0].effects(site, name) if owners else _without_a_kernel(site, name, new)
    with outside(site.plate):
        record(name, prior, effects)

    def on_the_plate(leaf: str, x: Array) -> Array:
        forced = Surroundings(leaf).intervention()
        x = x if forced is None else jnp.broadcast_to(forced, x.shape)
        return x.reshape(len(x), *(1,) * (-site.plate.dim - 1), *x.shape[1:])

    leaves = map(on_the_plate, leaf_names(name, prior), jax.tree.leaves(effects))
    return prior.base_measure.atom.build(leaves)
