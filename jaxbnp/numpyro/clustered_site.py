"""A site that gives each item of a plate an atom, with ties."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.handlers import condition, do, substitute

from jaxbnp._support.checks import as_count, as_device_array, is_traced
from jaxbnp.mixture.gibbs import check_prior, checked_grouping
from jaxbnp.mixture.slots import take
from jaxbnp.numpyro import unpromised
from jaxbnp.numpyro.effects import (
    NEEDS_ITS_KERNEL,
    Clustered,
    Clusters,
    Site,
    draw,
    held_atoms,
    leaf_names,
)
from jaxbnp.numpyro.unpromised import Message, Messenger, Surroundings, outside
from jaxbnp.processes.process import Process


def is_clustered(message: Message) -> bool:
    return message["type"] == "sample" and isinstance(
        unpromised.unwrapped(message["fn"])[0], Clustered
    )


def _cannot_be_fixed(label: str, site: Site) -> ValueError:
    return ValueError(
        f"{label} cannot be fixed, since it follows from clusters that are sampled; "
        f"use handlers.do on {site.name} itself, or index plain sites by known labels"
    )


class SiteHandler(Messenger):
    """Decides the value of every clustered site inside it. Outside, those are mere records."""

    def __init__(self) -> None:
        self._leaves: dict[str, list[Array]] = {}
        super().__init__()

    def effects(self, site: Site, name: str) -> Any:
        """An atom for each item, along the first axis."""
        raise NotImplementedError

    def process_message(self, message: Message) -> None:
        if not is_clustered(message):
            return
        law, masks = unpromised.unwrapped(message["fn"])
        site = law.site._replace(scale=message["scale"], masks=tuple(masks))
        if message["value"] is not None:
            raise _cannot_be_fixed(message["name"], site)
        if site.name not in self._leaves:
            self._leaves[site.name] = jax.tree.leaves(self.effects(site, law.name))
        message.update(type="deterministic", value=self._leaves[site.name][law.leaf])


def record(name: str, site: Site, **parts: Any) -> None:
    """Sites that belong to all the items. A part that is None is left out."""
    with outside(site.plate):
        for part, value in parts.items():
            label = f"{name}_{part}"
            labels = leaf_names(label, site.prior) if part == "atoms" else [label]
            for label, leaf in zip(labels, jax.tree.leaves(value), strict=value is not None):
                numpyro.deterministic(label, leaf)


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


def _plate(name: str, around: Surroundings) -> Any:
    plates = around.of_kind(numpyro.plate)
    if len(plates) != 1:
        raise ValueError(
            f"clustered({name!r}) must stand in one plate, that of the items, got {len(plates)}"
        )
    if plates[0].subsample_size != plates[0].size:
        raise ValueError(f"clustered({name!r}) needs every item, so its plate cannot subsample")
    return plates[0]


def _grouped(groups: Any, concentration: Any, size: int) -> tuple[Any, Any]:
    if groups is not None and len(getattr(groups, "shape", ())) == 1:
        _check_labels(groups, size)
    grouping = checked_grouping(groups, concentration, size)
    if grouping and not isinstance(groups, Array):
        if (groups := np.asarray(groups)).dtype.kind not in "iub":
            raise TypeError(
                f"groups must be integers, such as pandas.factorize gives, got {groups.dtype}"
            )
        groups = as_device_array("groups", groups)
    return groups, grouping


def _check_not_fixed(site: Site, name: str, has_kernel: bool) -> None:
    """NumPyro would pass over a value for one of these names without a word."""
    whole, leaves = Surroundings(name, "sample"), leaf_names(site.name, site.prior)
    if leaves != [site.name] and whole.is_named_by(do, condition, substitute):
        raise ValueError(f"{site.name} is not a site; give values for {', '.join(leaves)}")
    parts = "labels", "counts", "num_clusters"
    for label in (*leaf_names(f"{name}_atoms", site.prior), *(f"{name}_{x}" for x in parts)):
        around = Surroundings(label, last=SiteHandler)
        if around.is_named_by(do) or (has_kernel and around.value() is not None):
            raise _cannot_be_fixed(around.name, site)


def _held(label: str) -> Array | None:
    return Surroundings(label).value()


class _WithoutAKernel:
    """Settles each leaf's value, where no handler has given one or the items are new."""

    def __init__(self, name: str, site: Site, samples: dict[str, Any] | None) -> None:
        self.name, self.site, self.samples = name, site, samples
        self.known = Clusters.held(name, site, _held) if site.is_new else None
        self.effects: Any = None
        self.drawn: Clusters | None = None
        self.given: list[str] = []
        if site.is_new and samples and not self.known:
            raise ValueError(
                f"to draw {site.name} for new items, keep {Clusters.needed(site)} in the samples; "
                "to draw from its prior, fix the other sites with handlers.condition"
            )

    def _all_leaves(self, key: Array | None) -> Any:
        site = self.site
        if not site.is_new and self.samples:
            atoms = held_atoms(f"{self.name}_atoms", site.prior, _held)
            if atoms is None or (labels := _held(f"{self.name}_labels")) is None:
                raise ValueError(
                    f"the samples lack {site.name}; keep it in them, or to draw it from its prior, "
                    "fix the other sites with handlers.condition"
                )
            return take(atoms, labels)
        if key is None and (key := numpyro.prng_key()) is None:
            raise ValueError(
                f"{site.name} has no value and no seed to draw one: {NEEDS_ITS_KERNEL}"
            )
        effects, self.drawn = draw(key, site, self.known)
        return effects

    def settle(self, leaf: int, message: Message) -> None:
        if unpromised.is_intervened(message):
            return
        if message["value"] is None or self.known:
            if self.effects is None:
                self.effects = self._all_leaves(message["kwargs"]["rng_key"])
            message.update(value=jax.tree.leaves(self.effects)[leaf], is_observed=False)
        else:
            self.given.append(message["name"])
        message["value"] = for_each_item(message["value"], self.site, leaf)
        if self.samples:  # `Predictive` would not return a site that its samples hold.
            message["type"] = "deterministic"

    def finish(self) -> None:
        if not (drawn := self.drawn):
            return
        if self.given:
            raise ValueError(
                f"the parts of {self.site.name} share their ties, so give them all or none, and "
                f"not {', '.join(self.given)} alone"
            )
        number = jnp.count_nonzero(drawn.counts)
        whole = drawn._asdict() | {"capacity_reached": number >= self.site.capacity}
        parts = {"labels": drawn.labels} if self.known else whole
        record(self.name, self.site, **parts, num_clusters=number)


def for_each_item(values: Any, site: Site, leaf: int) -> Array:
    """One atom stands for all."""
    values, shape = jnp.asarray(values), (site.size, *site.prior.base_measure.atom.shapes[leaf])
    if values.ndim < len(shape):
        return jnp.broadcast_to(values, shape)
    if len(values) != site.size:
        raise ValueError(
            f"{site.name} is given for {len(values)} items, and the plate has {site.size}; give "
            "`clustered` new=True for new items, or keep the plate's size and index the effects"
        )
    return values.reshape(shape)


def clustered(
    name: str,
    prior: Process,
    capacity: int = 64,
    *,
    groups: Any = None,
    group_concentration: Any = None,
    new: bool = False,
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
            given each sample's clusters (True). `log_likelihood` then scores held-out items. With
            no samples, the effects come from the prior.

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
        raise TypeError(f"new must be True or False, got {new!r}")
    check_prior(prior)
    labels, atom = leaf_names(name, prior), prior.base_measure.atom
    around = Surroundings(labels[0], "sample", last=SiteHandler)
    scoped, plate = around.name.removesuffix(labels[0]) + name, _plate(name, around)
    grouped = _grouped(groups, group_concentration, int(plate.size))
    site = Site(scoped, prior, as_count("capacity", capacity), plate, bool(new), *grouped)
    _check_not_fixed(site, name, has_kernel=bool(around.of_kind(SiteHandler)))
    alone = _WithoutAKernel(name, site, around.samples())

    def sampled(leaf: int, label: str) -> Array:
        law = Clustered(name, site, alone.known, leaf)
        values = unpromised.sample(label, law, partial(alone.settle, leaf))
        return for_each_item(values, site, leaf).reshape(law.shape())

    effects = atom.build([sampled(leaf, label) for leaf, label in enumerate(labels)])
    alone.finish()
    return effects
