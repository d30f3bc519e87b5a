"""The law of a clustered site's effects: from the prior, or given the clusters of a sample."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.mixture.groups import labels_in_groups
from jaxbnp.mixture.slots import take
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

NEEDS_ITS_KERNEL = (
    "a clustered site has no density for NUTS to follow; use MCMC(ClusterGibbs(NUTS(model))), "
    "with ClusterGibbs from jaxbnp.numpyro, and let no handlers.block hide the site from it"
)
Lookup = Callable[[str], Array | None]


class Site(NamedTuple):
    name: str
    """With the prefixes of any `scope`."""
    prior: Process
    capacity: int
    plate: Any
    is_new: bool
    groups: Any = None
    """As they were given."""
    grouping: Any = None
    scale: Any = None
    masks: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return int(self.plate.size)

    @property
    def batch_shape(self) -> Shape:
        return (self.size, *(1,) * (-self.plate.dim - 1))

    def by_item(self, values: Array) -> Array:
        """A row for each item, from an array that broadcasts with a site in the plate."""
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(jnp.shape(values), self.batch_shape))
        return jnp.moveaxis(values, self.plate.dim, 0).reshape(self.size, -1)

    def is_scaled(self) -> Array:
        return jnp.any(jnp.asarray(1 if self.scale is None else self.scale) != 1)

    def is_unmasked(self) -> Array | None:
        """For each item, or None if there is no mask."""
        flags = [self.by_item(mask).any(axis=1) for mask in self.masks]
        return jnp.stack(flags).all(axis=0) if flags else None


def leaf_names(name: str, prior: Process) -> list[str]:
    """The site of each leaf of an atom."""
    keys = (
        jax.tree_util.keystr(p, simple=True, separator="_") for p in prior.base_measure.atom.paths
    )
    return [f"{name}_{key}" if key else name for key in keys]


def held_atoms(name: str, prior: Process, held: Lookup) -> Any:
    leaves = list(map(held, leaf_names(name, prior)))
    return None if any(leaf is None for leaf in leaves) else prior.base_measure.atom.build(leaves)


class Clusters(NamedTuple):
    """What a sample holds of one site. Only a site with groups needs the last three."""

    atoms: Any
    counts: Any
    labels: Any = None
    tables: Any = None
    groups: Any = None

    @classmethod
    def held(cls, name: str, site: Site, held: Lookup) -> "Clusters | None":
        """None if too little is held."""
        atoms = held_atoms(f"{name}_atoms", site.prior, held)
        counts, labels, tables, groups = (held(f"{name}_{part}") for part in cls._fields[1:])
        if site.grouping and any(x is None for x in (atoms, labels, tables, groups)):
            return None
        if atoms is None and labels is not None:
            effects, counts = held_atoms(name, site.prior, held), None
            atoms = jax.tree.map(lambda x: x.at[labels].set(x), effects)
        if atoms is not None and counts is None and labels is not None:
            counts = jnp.bincount(labels, length=len(jax.tree.leaves(atoms)[0]))
        if atoms is None or counts is None:
            return None
        return cls(atoms, counts, labels, *((tables, groups) if site.grouping else ()))

    @staticmethod
    def needed(site: Site) -> str:
        parts = ("labels", "tables", "groups") if site.grouping else ("labels", "counts")
        atoms = leaf_names(f"{site.name}_atoms", site.prior)
        return ", ".join([*atoms, *(f"{site.name}_{part}" for part in parts)])

    @property
    def seen(self) -> Array:
        """The counts that the prior has seen."""
        return self.counts if self.tables is None else self.tables


@kernel(3, 4)
def _draw(
    key: Array, prior: Process, known: Clusters | None, n: int, slots: int, urns: Any
) -> tuple[Any, Clusters]:
    stream = Stream.from_key(key, prior.dtype)
    law = prior.with_parameters(*constant(prior.masked_parameters())).partition_law
    seen = jnp.zeros(0) if known is None else known.seen
    labels = law.draw_labels(KeyNoise(stream, 1), n, seen.astype(prior.dtype))[0]
    tables, groups, size = None, None, len(seen) + slots
    if urns is not None:
        groups, shared = urns[0], labels
        earlier = (labels[:0], groups[:0]) if known is None else (known.labels, known.groups)
        labels, used = labels_in_groups(stream, shared, *urns, *earlier)
        tables = jnp.bincount(jnp.where(jnp.arange(n) < used, shared, size), length=size)
    atoms = prior.base_measure.sample(stream, (), slots)
    if known is not None:
        atoms = jax.tree.map(lambda x, y: jnp.concat([x.astype(y.dtype), y]), known.atoms, atoms)
    valid = ~jnp.isnan(sum(jax.tree.leaves(law)))

    def finish(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return refuse_gradient(nan_unless(valid, leaf), prior.parameters, NEEDS_ITS_KERNEL)

    atoms, counts = jax.tree.map(finish, atoms), jnp.bincount(labels, length=size)
    return take(atoms, labels), Clusters(
        atoms, counts, jnp.where(valid, labels, -1), tables, groups
    )


def draw(key: Array, site: Site, known: Clusters | None) -> tuple[Any, Clusters]:
    """The items' effects, and their clusters, whose slots follow the known ones."""
    urns = site.grouping and (site.groups, site.grouping.concentration)
    return _draw(key, site.prior, known, site.size, max(site.size, site.capacity), urns)


class Clustered(dist.Distribution):
    """One leaf of the effects. Ties have no density, so its log density counts for nothing."""

    def __init__(self, name: str, site: Site, known: Clusters | None, leaf: int) -> None:
        self.name, self.site, self.known, self.leaf = name, site, known, leaf
        shape = site.prior.base_measure.atom.shapes[leaf]
        super().__init__(site.batch_shape, shape, validate_args=False)

    def _one(self, key: Array) -> Array:
        return jax.tree.leaves(draw(key, self.site, self.known)[0])[self.leaf]

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return _Tied(self.event_dim, self.site.prior.base_measure.atom.dtypes[self.leaf])

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        if not sample_shape:
            return self._one(key).reshape(self.shape())
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(self._one)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        # Through a draw, so that NumPyro's graphs see which sites the prior depends on.
        drawn = constant(self._one(jax.random.key(0))).sum()
        zeros = jnp.broadcast_to(jnp.where(drawn == 0, 0.0, 0.0), self.batch_shape)
        return refuse_gradient(zeros, value, NEEDS_ITS_KERNEL)


class _Tied(constraints.Constraint):
    def __init__(self, rank: int, dtype: Any) -> None:
        self._event_dim, self.dtype = rank, dtype

    def __call__(self, value: Array) -> Array:
        return constraints.independent(constraints.real, self.event_dim)(value)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Any]]]:
        return (), ((), dict(vars(self)))


class _WithNoDensity(transforms.IdentityTransform):
    """NumPyro's tools can draw starting values through it, and its samplers cannot go on."""

    def __init__(self, support: _Tied) -> None:
        self.dtype = support.dtype

    def __call__(self, x: Array) -> Array:
        return x if jnp.issubdtype(self.dtype, jnp.floating) else x.astype(self.dtype)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> NoReturn:
        raise TypeError(NEEDS_ITS_KERNEL)


transforms.biject_to.register(_Tied, _WithNoDensity)
