"""The base as the moves see it: atoms as vectors of free coordinates, with a density."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape, float_dtype
from jaxbnp._xla.unpromised import is_reached
from jaxbnp.base import Base, tfp_traits
from jaxbnp.base.adapter import lineage
from jaxbnp.base.marginals import Unavailable
from jaxbnp.base.numpyro import has_atoms
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream


class _Onto(NamedTuple):
    """A map from free coordinates onto a support."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]


_ONTO_UNIT = _Onto(
    jax.nn.sigmoid,
    lambda x: jnp.log(x) - jnp.log1p(-x),
    lambda u: jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u),
)


def _onto_support(distribution: Any) -> _Onto:
    if lineage(distribution, "numpyro"):
        from numpyro.distributions import biject_to

        onto = biject_to(distribution.support)
        return _Onto(onto, onto.inv, lambda u: onto.log_abs_det_jacobian(u, onto(u)))
    onto = tfp_traits.onto_support(distribution)
    # TFP caches inverses by the identity of their argument, so each call gets a new one.
    return _Onto(
        lambda u: onto.forward(u + 0),
        lambda x: onto.inverse(x + 0),
        lambda u: onto.forward_log_det_jacobian(u + 0, event_ndims=u.ndim),
    )


@dataclass(frozen=True)
class Space:
    base: Base
    dtype: np.dtype
    free_shapes: dict[int, Shape]
    """Of each leaf, in the order in which they depend on each other. A discrete base has none."""

    @classmethod
    def of(cls, prior: Process) -> Self:
        return cls.of_base(prior.base_measure, prior.dtype)

    @classmethod
    def of_base(cls, base: Base, least_dtype: Any) -> Self:
        own = () if base.is_default else (np.zeros((), dtype) for dtype in base.atom.dtypes)
        space = cls(base, float_dtype(np.zeros((), least_dtype), *own), {})

        def probe(key: Array) -> None:
            leaves = [
                x[0] for x in jax.tree.leaves(space.draw(Stream.from_key(key, space.dtype), 1))
            ]
            space._measure(leaves)

        try:
            jax.eval_shape(probe, jax.eval_shape(jax.random.key, 0))
        except Unavailable as reason:
            raise TypeError(
                f"a mixture needs the base's density, but {reason}; give a NumPyro or TFP "
                "distribution, or jaxbnp.numpyro.joint"
            ) from None
        return space

    def _measure(self, leaves: list[Array]) -> None:
        adapter, discrete = self.base.adapter, []
        earlier: dict[int, Array] = {}
        for leaf in adapter.site_order():
            discrete.append(
                not self.base.is_default and has_atoms(self._conditional(leaf, earlier))
            )
            if not discrete[-1]:
                self.free_shapes[leaf] = self._onto(leaf, earlier).inverse(leaves[leaf]).shape
            earlier[leaf] = leaves[leaf]
        if any(discrete) and not all(discrete):
            raise TypeError(
                "a mixture's atom must be all continuous or all discrete; sum the discrete part "
                "out in the likelihood"
            )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.free_shapes.values()))

    def _onto(self, leaf: int, earlier: dict[int, Array]) -> _Onto:
        if self.base.is_default:
            return _ONTO_UNIT
        return _onto_support(self._conditional(leaf, earlier))

    def _conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        """The other leaves get values too, or else each use would trace their samplers."""
        atom = self.base.atom
        ones = dict(enumerate(map(jnp.ones, atom.shapes, atom.dtypes)))
        return self.base.adapter.conditional(leaf, ones | earlier)

    def can_shift(self, leaf: int) -> bool:
        """Whether this leaf can take any real value, whatever the others are."""
        atom = self.base.atom
        if self.free_shapes.get(leaf) != atom.shapes[leaf] or self.base.is_default:
            return False

        def bends(value: Array) -> list[Array]:
            others = (
                self._onto(other, {leaf: value}).forward(jnp.ones(shape, atom.dtypes[other]))
                for other, shape in self.free_shapes.items()
                if other != leaf
            )
            return [self._onto(leaf, {}).log_jacobian(value), *others]

        return not any(is_reached(bends, jnp.ones(atom.shapes[leaf], atom.dtypes[leaf])))

    def draw(self, stream: Stream, count: int) -> Any:
        return self.base.sample(stream, (), count)

    def log_prob(self, atom: Any) -> Array:
        adapter = self.base.adapter
        log_prob = jnp.sum(adapter.log_prob(atom)).astype(self.dtype)
        if self.base.atom.is_scalar:
            # NumPyro may give a transformed law too wide a support, and a density outside it.
            with suppress(Unavailable):
                lower, upper = adapter.marginal().bounds()
                log_prob = jnp.where((atom < lower) | (atom > upper), -jnp.inf, log_prob)
        return log_prob

    # Traced once each, since a step has dozens of uses and a TFP joint base is slow to trace.
    @cached_property
    def to_atom(self) -> Callable[[Array], tuple[Any, Array]]:
        """From free coordinates to one atom, and the base's log density in those coordinates."""
        return jax.jit(self._to_atom)

    @cached_property
    def to_point(self) -> Callable[[Any], Array]:
        return jax.jit(self._to_point)

    def _to_atom(self, point: Array) -> tuple[Any, Array]:
        leaves: dict[int, Array] = {}
        start, log_jacobian = 0, jnp.zeros((), self.dtype)
        for leaf, shape in self.free_shapes.items():
            dtype = self.dtype if self.base.is_default else self.base.atom.dtypes[leaf]
            free = point[start : start + math.prod(shape)].reshape(shape).astype(dtype)
            onto, start = self._onto(leaf, leaves), start + free.size
            log_jacobian += jnp.sum(onto.log_jacobian(free))
            leaves[leaf] = onto.forward(free).astype(dtype)
        atom = self.base.atom.build(leaves[leaf] for leaf in sorted(leaves))
        return atom, self.log_prob(atom) + log_jacobian

    def _to_point(self, atom: Any) -> Array:
        leaves, parts = jax.tree.leaves(atom), []
        earlier: dict[int, Array] = {}
        for leaf in self.free_shapes:
            parts.append(self._onto(leaf, earlier).inverse(leaves[leaf]).ravel())
            earlier[leaf] = leaves[leaf]
        return jnp.concatenate(parts).astype(self.dtype)

    def resolved(self, points: Array) -> Array:
        """Which coordinates floats can follow. The rest lie within rounding of the support's edge.

        Draws pile up there, which the density does not show, so only draws may enter or leave.
        """

        def ulp(leaf: Array) -> Array:
            return jnp.finfo(leaf.dtype).eps * abs(leaf) + jnp.finfo(leaf.dtype).tiny

        def one(point: Array) -> Array:
            atom = self.to_atom(point)[0]
            back, blur = jax.jvp(self.to_point, (atom,), (jax.tree.map(ulp, atom),))
            slack = 1 / 16 + abs(back) / 2**16
            return (abs(blur) < slack) & (abs(back - point) < 4 * slack)

        return jax.vmap(one)(points)

    def spread(self, points: Array) -> Array:
        """A scale for each coordinate, from some draws of the base."""
        finite = jnp.isfinite(points)
        centre = jnp.mean(points, axis=0, where=finite, keepdims=True)
        spread = 1.25 * jnp.mean(abs(points - centre), axis=0, where=finite)
        return jnp.where((spread > 0) & (spread < jnp.inf), spread, 1)
