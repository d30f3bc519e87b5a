"""The sample sites that hold the atoms of paths."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxbnp._support.checks import Shape
from jaxbnp.base import Base
from jaxbnp.base.marginals import Unavailable
from jaxbnp.base.members import by_member, by_path
from jaxbnp.base.numpyro import has_atoms
from jaxbnp.processes.process import Process


def sample_atoms(name: str, process: Process, shape: Shape, n: int) -> Any:
    """n atoms for each of the paths, whose leading axes are `shape`."""
    base = process.base_measure
    if base.is_default:
        uniform = dist.Uniform(*jnp.arange(2, dtype=process.dtype))
        return numpyro.sample(name, uniform.expand((*shape, n)).to_event(1))
    leaves: dict[int, Array] = {}
    try:
        if base.atom.is_array and not base.batch_shape:
            one = as_numpyro(base.adapter.conditional(0, {}))
            return numpyro.sample(name, one.expand((*shape, n)).to_event(1))
        for leaf in base.adapter.site_order():
            suffix = jax.tree_util.keystr(base.atom.paths[leaf], simple=True, separator="_")
            site = f"{name}_{suffix}" if suffix else name
            leaves[leaf] = numpyro.sample(site, Atoms(base, leaf, dict(leaves), shape, n))
    except Unavailable as reason:
        raise TypeError(
            f"a model needs the base's density, but {reason}; give a NumPyro or TFP distribution, "
            "or jaxbnp.numpyro.joint"
        ) from None
    return base.atom.build(leaves[leaf] for leaf in sorted(leaves))


def as_numpyro(distribution: Any) -> Any:
    if isinstance(distribution, dist.Distribution):
        return distribution
    from numpyro.contrib.tfp.distributions import TFPDistribution

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It is meant for direct use of the wrapper.
        return TFPDistribution[type(distribution)](**distribution.parameters)


class Atoms(dist.Distribution):
    """One leaf of each path's atoms, given the earlier leaves.

    A base's parameters broadcast along the last axes, but here the atoms' own axis comes after the
    batch. So every call is mapped over single atoms, the transform to the support included.
    """

    pytree_data_fields = ("base", "earlier")
    pytree_aux_fields = ("leaf", "n", "is_on_points", "_is_smooth")

    def __init__(
        self, base: Base, leaf: int, earlier: dict[int, Array], shape: Shape, n: int
    ) -> None:
        self.base, self.leaf, self.earlier, self.n = base, leaf, earlier, n
        super().__init__(shape, (n, *base.atom.shapes[leaf]), validate_args=False)
        facts = []

        def read(one: Any, value: Array) -> Array:
            facts.extend([has_atoms(one), one.has_rsample])
            return value

        jax.eval_shape(lambda: self.each(read, jnp.zeros(self.shape()), len(self.event_shape) - 1))
        self.is_on_points, self._is_smooth = facts

    def each(self, function: Callable[[Any, Array], Array], values: Array, rank: int) -> Array:
        """`function(distribution, value)` for each atom, whose value has this many axes."""
        shape, batch = values.shape[: values.ndim - rank - 1], self.base.batch_shape
        shape = jnp.broadcast_shapes(shape, self.batch_shape)

        def arrange(x: Array, rank: int) -> Array:
            return by_member(
                jnp.broadcast_to(x, shape + x.shape[x.ndim - rank - 1 :]), shape, batch
            )

        def one(earlier: dict[int, Array], value: Array) -> Array:
            return function(as_numpyro(self.base.adapter.conditional(self.leaf, earlier)), value)

        earlier = {i: arrange(x, len(self.base.atom.shapes[i])) for i, x in self.earlier.items()}
        return by_path(jax.vmap(one)(earlier, arrange(values, rank)), shape, batch, self.n)

    def total(self, function: Callable[[Any, Array], Array], values: Array, rank: int) -> Array:
        """The same, summed over each path's atoms."""
        batch = self.base.batch_shape

        def summed(one: Any, value: Array) -> Array:
            terms = function(one, value)
            return jnp.broadcast_to(terms.sum(tuple(range(len(batch), terms.ndim))), batch)

        return self.each(summed, values, rank).sum(axis=-1)

    @property
    def has_rsample(self) -> bool:
        return self._is_smooth

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return _Support(self)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys = jax.random.split(key, (*sample_shape, *self.batch_shape, self.n))
        return self.each(lambda one, keys: one.sample(keys.ravel()[0]), _typed(keys, key), 0)

    def log_prob(self, value: Array) -> Array:
        return self.total(lambda one, x: one.log_prob(x), value, self.event_dim - 1)


def _typed(keys: Array, like: Array) -> Array:
    return (
        keys if jnp.issubdtype(like.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(keys)
    )


class _Support(constraints.Constraint):
    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms

    @property
    def event_dim(self) -> int:
        return self.atoms.event_dim

    @property
    def is_discrete(self) -> bool:
        return self.atoms.is_on_points

    def __call__(self, value: Array) -> Array:
        outside = self.atoms.total(lambda one, x: ~one.support(x), value, self.event_dim - 1)
        return outside == 0

    def feasible_like(self, prototype: Array) -> Array:
        return self.atoms.each(
            lambda one, x: one.support.feasible_like(x), prototype, self.event_dim - 1
        )

    def tree_flatten(self) -> tuple[tuple[Atoms], tuple[tuple[str], dict[str, Any]]]:
        return (self.atoms,), (("atoms",), {})


class _OntoSupport(transforms.Transform):
    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        free = jax.eval_shape(
            self._inverse, jax.ShapeDtypeStruct(atoms.shape(), jnp.zeros(()).dtype)
        )
        self._free_shape = free.shape[len(atoms.batch_shape) :]

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self._free_shape))

    @property
    def codomain(self) -> constraints.Constraint:
        return _Support(self.atoms)

    def __call__(self, x: Array) -> Array:
        rank = len(self._free_shape) - 1
        return self.atoms.each(lambda one, x: transforms.biject_to(one.support)(x), x, rank)

    def _inverse(self, y: Array) -> Array:
        rank = self.atoms.event_dim - 1
        return self.atoms.each(lambda one, y: transforms.biject_to(one.support).inv(y), y, rank)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        def one_atom(one: Any, x: Array) -> Array:
            onto = transforms.biject_to(one.support)
            return onto.log_abs_det_jacobian(x, onto(x))

        return self.atoms.total(one_atom, x, len(self._free_shape) - 1)

    def forward_shape(self, shape: Shape) -> Shape:
        return shape[: len(shape) - len(self._free_shape)] + self.atoms.event_shape

    def inverse_shape(self, shape: Shape) -> Shape:
        return shape[: len(shape) - self.atoms.event_dim] + self._free_shape

    def tree_flatten(self) -> tuple[tuple[Atoms], tuple[tuple[str], dict[str, Any]]]:
        return (self.atoms,), (("atoms",), {"_free_shape": self._free_shape})


transforms.biject_to.register(_Support, lambda support: _OntoSupport(support.atoms))
