"""The one interface to every kind of base measure."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_pytree_node_class

from jaxbnp._support.checks import Shape, float_dtype, is_traced
from jaxbnp._support.precision import require_undamaged
from jaxbnp._xla.closures import Stamp
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.base import members, plain
from jaxbnp.base import numpyro as _registers_adapters  # noqa: F401
from jaxbnp.base.adapter import Adapter
from jaxbnp.base.atoms import AtomType
from jaxbnp.base.marginals import Unavailable
from jaxbnp.variates.stream import Stream

_NOT_MONOTONE = "its transform is not monotone on the support of what it transforms"
_NO_DRAW_GRADIENT = (
    "this base's draws have no pathwise gradient; use a reparameterized distribution"
)
_OUTDATED = (
    "the base reads a value that has changed since this process was made, so its calls would mix "
    "the old value and the new; make a new process"
)
_NO_QUANTILE_GRADIENT = (
    "this base has no quantile function to differentiate; pass its share yourself"
)


@dataclass(frozen=True)
class _Facts:
    """All that is static about a base."""

    kind: type[Adapter]
    structure: Any
    static_leaves: tuple[Any, ...]
    """The source's leaves, with None in the place of each array."""
    first_rank: int
    batch_shape: Shape
    atom: AtomType
    has_atoms: bool
    stamp: Stamp | None = field(default=None, repr=False)
    """Of a user's function, when the base was made."""


@dataclass(frozen=True, eq=False)
class _Held:
    """A static leaf. One that cannot be hashed may hold arrays, so it equals only itself."""

    value: Any

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            return id(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Held) or hash(self) != hash(other):
            return False
        return self.value is other.value or self.value == other.value


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | int | float)


@register_pytree_node_class
class Base:
    """H, or a batch of them. Its pytree leaves are the arrays of its source.

    The source is rebuilt only when it is used, since TFP checks its arguments on each rebuild,
    and JAX's transformations put other things than parameters in a pytree's leaves.
    """

    _has_cdf = False
    """Once that has been found of concrete parameters, since asking runs a kernel."""

    def __init__(self, facts: _Facts, arrays: tuple[Any, ...], given: Any = None) -> None:
        self._facts, self._arrays, self._given = facts, arrays, given

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Facts]:
        return self._arrays, self._facts

    @classmethod
    def tree_unflatten(cls, facts: _Facts, arrays: Any) -> Self:
        return cls(facts, tuple(arrays))

    @classmethod
    def wrap(cls, source: Any) -> "Base":
        """The base for whatever a user gave as one."""
        if isinstance(source, Base):
            return source
        # Distributions can be called, so functions must come last.
        kinds = sorted(Adapter.kinds, key=lambda kind: kind is plain.FunctionAdapter)
        kind = next((kind for kind in kinds if kind.accepts(source)), None)
        if kind is None:
            raise TypeError(
                "base must be a TFP or NumPyro distribution, a RandomMeasure, or a function "
                f"(key, shape) -> atoms, got {source!r}"
            )
        source = kind.prepare(source)
        leaves, structure = jax.tree.flatten(
            source, None if kind.is_pytree(source) else lambda _: True
        )
        arrays = tuple(filter(_is_array, leaves))
        for whole in (x for x in arrays if isinstance(x, np.ndarray | np.integer)):
            if whole.dtype.kind in "iu":
                require_undamaged("a parameter of base", whole)
        static = tuple(None if _is_array(leaf) else _Held(leaf) for leaf in leaves)
        rank = np.ndim(arrays[0]) if arrays else 0
        facts = _Facts(kind, structure, static, rank, *_probe(kind(source)))

        def draw(arrays: tuple[Any, ...], words: Array) -> Any:
            return cls(facts, arrays).adapter.draw(Stream(words, float_dtype()), (2, 3))

        if kind(source).runs_users_code():
            facts = replace(facts, stamp=Stamp(draw, arrays, np.zeros(2, np.uint32)))
        return cls(facts, arrays, source)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "first_leaf_rank": self._facts.first_rank,
            "flat": bool(self._arrays),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = state["source"]
        arrays = tuple(filter(_is_array, jax.tree.leaves(source))) if state["flat"] else ()
        stacked = np.ndim(arrays[0]) - state["first_leaf_rank"] if arrays else 0
        one = jax.tree.map(lambda leaf: leaf[(0,) * stacked], source) if stacked else source
        self._facts, self._arrays, self._given = Base.wrap(one).tree_flatten()[1], arrays, source

    @property
    def source(self) -> Any:
        if self._given is not None:
            return self._given
        arrays, facts = iter(self._arrays), self._facts
        leaves = [next(arrays) if leaf is None else leaf.value for leaf in facts.static_leaves]
        return facts.structure.unflatten(leaves)

    @property
    def adapter(self) -> Adapter:
        return self._facts.kind(self.source)

    @property
    def is_default(self) -> bool:
        return self._facts.kind is plain.UniformAdapter

    @property
    def batch_shape(self) -> Shape:
        return self._facts.batch_shape

    @property
    def atom(self) -> AtomType:
        return self._facts.atom

    @property
    def has_atoms(self) -> bool:
        """Whether two draws are known to be equal with positive chance."""
        return self._facts.has_atoms

    @property
    def stacked_axes(self) -> int:
        """How many leading axes `vmap` or `scan` has added to the source's parameters."""
        added = np.ndim(self._arrays[0]) - self._facts.first_rank if self._arrays else 0
        if added < 0:
            raise ValueError(
                "jax.vmap or scan has cut into a batch of bases; build the process inside the "
                "mapped function, or use paths.map"
            )
        return added

    def require_unstacked(self) -> None:
        if self.stacked_axes:
            raise ValueError("this process holds a stack of bases, so call it under jax.vmap")

    def sample(self, stream: Stream, shape: Shape, n: int) -> Any:
        """n atoms for each path. The batch broadcasts to the paths' leading axes, `shape`."""
        if self._facts.stamp:
            self._facts.stamp.require_current(_OUTDATED)
        smooth, batch = self.adapter.is_reparameterized(), self.batch_shape
        adapter = (self if smooth else constant(self)).adapter
        if batch:
            drawn = adapter.draw(stream, (math.prod(shape) * n // math.prod(batch),))
            atoms = jax.tree.map(lambda leaf: members.by_path(leaf, shape, batch, n), drawn)
        else:
            atoms = jax.tree.map(jnp.asarray, adapter.draw(stream, (*shape, n)))
        return atoms if smooth else jax.tree.map(self.guard, constant(atoms))

    def guard(self, value: Array) -> Array:
        """Refuse the base's gradient in a function of its draws, if they carry none."""
        return value if self.adapter.is_reparameterized() else self.refuse(value, _NO_DRAW_GRADIENT)

    def refuse(self, value: Array, reason: str) -> Array:
        """Return a value whose derivative in the base's parameters raises TypeError(reason)."""
        inputs: list[Any] = [self._arrays]
        if not self._arrays or any(leaf is not None for leaf in self._facts.static_leaves):
            # Parameters may hide in a closure, but its density still depends on them.
            adapter, stream = self.adapter, Stream.from_key(jax.random.key(0), float_dtype())
            with contextlib.suppress(Unavailable, NotImplementedError):
                inputs.append(adapter.log_prob(constant(adapter.draw(stream, ()))))
        return refuse_gradient(value, inputs, reason)

    def why_no_cdf(self) -> str | None:
        """A clause that says why `cdf` and `quantile` cannot be used, or None if they can."""
        if self.is_default or self._has_cdf:
            return None
        try:
            sound = _is_sound(self)
        except Unavailable as error:
            return str(error)
        self._has_cdf = not is_traced(sound) and bool(sound)
        return None if is_traced(sound) or sound else _NOT_MONOTONE

    def require_cdf(self, remedy: str) -> None:
        if reason := self.why_no_cdf():
            raise ValueError(f"this needs the cdf of the base, which has none ({reason}); {remedy}")

    def check_points(self, x: Array) -> None:
        """Raise unless x holds points that a cdf can compare with atoms."""
        if not self.atom.is_array:
            raise ValueError(
                f"a cdf needs atoms that are arrays, got {self.atom}; use expect with an indicator"
            )
        (event,) = self.atom.shapes
        if x.shape[max(x.ndim - len(event), 0) :] != event:
            raise ValueError(f"x must end in the shape of an atom, {event}, got {x.shape}")

    def cdf(self, x: Array) -> Array:
        """H((-∞, x]) in the dtype of x, shaped any stacked axes + batch + the points' shape."""
        return _shared(self, x, False)

    def quantile(self, q: Array) -> Array:
        """The least x with H((-∞, x]) ≥ q for every member, shaped batch + q.shape."""
        return _shared(self, q, True)

    def cdf_by_path(self, x: Array) -> Array:
        """The cdf at each path's own points, which are shaped as its atoms are."""
        return self._by_path(x, False)

    def quantile_by_path(self, q: Array) -> Array:
        return self._by_path(q, True)

    def _by_path(self, values: Array, invert: bool) -> Array:
        *shape, n = values.shape[: values.ndim - len(self.atom.shapes[0])]
        grouped = members.by_member(values, tuple(shape), self.batch_shape)
        return members.by_path(_evaluate(self, grouped, invert), tuple(shape), self.batch_shape, n)


def _probe(adapter: Adapter) -> tuple[Shape, AtomType, bool]:
    """The batch shape, the type of an atom, and whether H has atoms; found with no computing."""
    found: list[Any] = []

    def draw(key: Array) -> Any:
        found.extend([adapter.batch_shape(), adapter.has_atoms()])
        return jax.tree.map(jnp.asarray, adapter.draw(Stream.from_key(key, float_dtype()), (2, 3)))

    if isinstance(adapter, plain.UniformAdapter):
        return (), AtomType.of(np.zeros((), np.float32), 0), False
    try:
        atoms = jax.eval_shape(draw, jax.eval_shape(jax.random.key, 0))
    except (NotImplementedError, TypeError) as error:
        raise TypeError(
            f"base must be able to draw inside jax.jit, but {adapter.describe():.200} raised "
            f"{type(error).__name__}: {error!s:.200}"
        ) from error
    (batch, has_atoms), leaves = found, jax.tree.leaves(atoms)
    if not leaves or any(leaf.shape[: 2 + len(batch)] != (2, 3, *batch) for leaf in leaves):
        raise ValueError(
            "base(key, shape) must return shape + the shape of an atom; for shape (2, 3) it "
            f"returned {jax.tree.map(lambda leaf: leaf.shape, atoms)}"
        )
    if 0 in batch:
        raise ValueError(f"a batch of bases must not be empty, got batch shape {batch}")
    whole = not any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)
    return batch, AtomType.of(atoms, 2 + len(batch)), has_atoms or whole


@kernel()
def _is_sound(base: Base) -> Array:
    if base.stacked_axes:
        return jax.vmap(_is_sound)(base).all()
    return jnp.all(base.adapter.marginal().is_sound())


def _evaluate(base: Base, values: Array, invert: bool) -> Array:
    marginal = base.adapter.marginal()
    if not invert:
        return marginal.cdf(values)
    if marginal.has_smooth_quantile:
        return marginal.quantile(values)
    found = constant(constant(base).adapter.marginal().quantile(constant(values)))
    return base.refuse(refuse_gradient(found, values, _NO_QUANTILE_GRADIENT), _NO_QUANTILE_GRADIENT)


@kernel(2)
def _shared(base: Base, values: Array, invert: bool) -> Array:
    if base.stacked_axes:
        return jax.vmap(lambda own: _shared(own, values, invert))(base)
    (event,), batch = base.atom.shapes, base.batch_shape
    points = values.shape[: values.ndim - len(event)]
    m = math.prod(points)
    spread = jnp.broadcast_to(values.reshape(m, *(1,) * len(batch), *event), (m, *batch, *event))
    return jnp.moveaxis(_evaluate(base, spread, invert), 0, -1).reshape(batch + points)
