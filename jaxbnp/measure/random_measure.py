"""The user's view of random measures. Each operation checks, then calls its own file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from textwrap import shorten
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    QUANTILE_LEVEL,
    ShapeLike,
    as_device_array,
    as_shape,
    check_key,
    checked_float,
    checked_points,
    common_shape,
    float_dtype,
    is_traced,
    nan_unless,
    require,
    require_function,
    require_instance,
)
from jaxbnp._support.shapes import broadcasts_to
from jaxbnp._xla.blocks import vmap_in_blocks
from jaxbnp._xla.kernels import unsplit
from jaxbnp._xla.pytrees import pytree
from jaxbnp._xla.room import with_room
from jaxbnp.base import Base, selection
from jaxbnp.base.members import member_numbers
from jaxbnp.base.plain import is_off_the_default_base
from jaxbnp.measure import cdf, choosing, distance, expectation
from jaxbnp.measure.missed_ties import misses_ties
from jaxbnp.measure.paths import Paths
from jaxbnp.measure.weights import Weights, has_no_residual, share_error

_NEGLIGIBLE = 1e-7


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class RandomMeasure(Weights):
    """Σ wᵢ δ(atomᵢ) + residual · H, for one or many paths.

    It comes from a process's `sample`, or from `from_weights`. It has all that `Weights` has, and
    can itself be the base of a process.

    Args:
        log_weights: Shaped (..., n). Unused slots hold -inf.
        log_residual: The log of the mass that is spread like H, shaped (...).
        atoms: Shaped (..., n) + the shape of one atom; or a pytree of such arrays.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> paths = bnp.DirichletProcess(2.0).sample(jax.random.key(0), 5)
        >>> paths.atoms.shape, paths.cdf([0.2, 0.5]).shape, paths.expect(lambda x: x * x).shape
        ((5, 1000), (5, 2), (5,))
    """

    atoms: Any
    _base: Base

    @classmethod
    def from_weights(cls, weights: Weights, atoms: Any, base: Any = None) -> "RandomMeasure":
        """Place weights on atoms.

        Args:
            weights: Shaped (..., n).
            atoms: Shaped (..., n) + the shape of one atom; or a pytree of such arrays.
            base: H, as for a process. A batch of bases must broadcast to (...).

        Returns:
            The measures.
        """
        hint = "; for a vector w that sums to 1, pass Weights(jnp.log(w), jnp.array(-jnp.inf))"
        require_instance("weights", weights, Weights, hint=hint)
        base = Base.wrap(base)
        named = {
            name: as_device_array(name, x) for name, x in base.atom.split("atoms", atoms).items()
        }
        for (name, leaf), event in zip(named.items(), base.atom.shapes, strict=True):
            if leaf.shape != (expected := weights.log_weights.shape + event):
                raise ValueError(f"{name} must have shape {expected}, got {leaf.shape}")
        if not broadcasts_to(base.batch_shape, weights.shape):
            raise ValueError(
                f"the base's batch shape {base.batch_shape} must broadcast to the paths' "
                f"{weights.shape}; for vector atoms use Independent or to_event"
            )
        flags: dict[str, Any] = {"exhausted": weights.exhausted, "closed": weights.closed}
        atoms = base.atom.build(named.values())
        rest = weights.log_residual
        if base.is_default and not weights.closed:
            rest = _residual_on_the_default_base(weights, atoms)
        return cls(weights.log_weights, rest, atoms, base, **flags)

    @property
    def base(self) -> Any:
        """H, as it was given."""
        return self._base.source

    @property
    def base_measure(self) -> Base:
        """H, behind the interface that every kind of base shares."""
        return self._base

    def _summary(self) -> list[str]:
        base = "" if self._base.is_default else " ".join(self._base.adapter.describe().split())
        return super()._summary() + ([f"base={shorten(base, 60, placeholder='…')}"] if base else [])

    def __getitem__(self, index: Any) -> Self:
        selected = super().__getitem__(index)
        path = jnp.arange(math.prod(self.shape)).reshape(self.shape)[index]

        def pick(leaf: Array) -> Array:
            return leaf.reshape(math.prod(self.shape), *leaf.shape[len(self.shape) :])[path]

        base = selection.of_paths(unsplit(self._base), self.shape, path)
        return replace(selected, atoms=jax.tree.map(pick, unsplit(self.atoms)), _base=base)

    def map(self, function: Callable[["RandomMeasure"], Any]) -> Any:
        """Apply `jax.vmap` along the first axis of paths, which may share one base.

        If the function makes large arrays, it gets a block of paths at a time.

        Args:
            function: From the measure at one place on that axis, to arrays.

        Returns:
            Its results, stacked.
        """
        require_function("function", function)
        if not self.shape:
            raise ValueError("this is one path, so call the function on it; map needs several")
        base, bare = self._base, replace(self, _base=Base.wrap(None))
        if base.stacked_axes:
            return vmap_in_blocks(function, self)
        if len(base.batch_shape) < len(self.shape):
            return vmap_in_blocks(lambda path: function(replace(path, _base=base)), bare)

        def with_its_base(path: RandomMeasure, numbers: Array) -> Any:
            return function(replace(path, _base=selection.select(base, numbers)))

        numbers = member_numbers((self.shape[0], *base.batch_shape[1:]), base.batch_shape)
        return vmap_in_blocks(with_its_base, bare, numbers)

    def cdf(self, x: ArrayLike, *, base_cdf: ArrayLike | None = None) -> Array:
        """P((-∞, x]). For vector atoms it compares every coordinate.

        Args:
            x: The points, each shaped like an atom.
            base_cdf: H((-∞, x]), needed only if there is a residual and the base has no cdf.
                It broadcasts to the result.

        Returns:
            An array shaped (...) + the shape of the points.
        """
        x = checked_points(self._dtype(), x)
        self._base.check_points(x)
        paths = as_paths(self)
        if base_cdf is None and not paths.closed and (reason := self._base.why_no_cdf()):
            raise share_error(f"it has no cdf ({reason}), so pass base_cdf")
        x = with_room(x, math.prod(self.shape) * x.size, x.dtype, self)
        levels = (
            None if base_cdf is None or paths.closed else cdf.checked_levels(base_cdf, paths, x)
        )
        return cdf.cdf(paths, x, levels)

    def quantile(self, q: ArrayLike) -> Array:
        """The least x with P((-∞, x]) ≥ q, for scalar atoms.

        Args:
            q: Probabilities.

        Returns:
            An array shaped (...) + q.shape.
        """
        if not self._base.atom.is_scalar:
            raise ValueError(f"quantile needs scalar atoms, got {self._base.atom}")
        q, paths = checked_float(self._dtype(), "q", q, QUANTILE_LEVEL), as_paths(self)
        if not paths.closed and (reason := self._base.why_no_cdf()):
            raise share_error(f"it has no cdf to invert ({reason})")
        q = with_room(q, math.prod(self.shape) * q.size, q.dtype, self)
        return cdf.quantile(paths, q)

    def expect(self, f: Callable[[Any], Any], *, base_expectation: Any = None) -> Any:
        """∫ f dP.

        The residual's share, ∫ f dH, comes from quadrature, or from draws of H if it has no
        quantile function. If its error could move the result by 1e-4 of ∫ |f| dP, or of a step's
        height, or if it does not exist, this raises ValueError. Under `jit` that path is NaN.

        Args:
            f: A JAX function from one atom to an array, or to a pytree of arrays.
            base_expectation: ∫ f dH, if you know it. It broadcasts to the result.

        Returns:
            Arrays shaped (...) + the shapes of f's values.
        """
        require_function("f", f)
        return expectation.expect(as_paths(self), f, base_expectation)

    def distance(self, other: Any, kind: str = "kolmogorov") -> Array:
        """The distance of each path P from G, for scalar atoms. It needs no grid.

        With P and G as cdfs, "kolmogorov" is the greatest size of P - G, and "wasserstein" the
        integral of that size along x. "cramer-von-mises" is ∫ (P - G)² dG, and "anderson-darling"
        divides that square by G (1 - G), wherever G is below 1.

        Where the floats cannot resolve a tail that matters, this raises ValueError. Under `jit`
        that path is NaN.

        Args:
            other: G: a distribution, as a base may be, or paths. Any batch broadcasts with these.
            kind: As above.

        Returns:
            A number for each path.
        """
        require(kind in distance.KINDS, "kind", repr(kind), f"one of {distance.KINDS}")
        if not isinstance(other, RandomMeasure):
            try:
                base = Base.wrap(other)
            except TypeError as error:
                raise TypeError(f"other must be paths, or what a base may be: {error}") from None
            base.require_unstacked()
            shapes = (*base.batch_shape, 0), base.batch_shape
            empty: list[Any] = [np.zeros(shape, self._dtype()) for shape in shapes]
            other = placed(Weights(*empty), empty[0], base)
        common_shape(paths=self.shape, other=other.shape)
        pair = [replace(own, closed=has_no_residual(own)) for own in (self, other)]
        for name, own in zip(("each path", "other"), pair, strict=True):
            if not own.base_measure.atom.is_scalar:
                raise ValueError(f"{name} must have scalar atoms, got {own.base_measure.atom}")
            if not own.closed and (reason := own.base_measure.why_no_cdf()):
                raise ValueError(f"the base of {name} must have a cdf, but {reason}")
        dtype = float_dtype(self.log_weights, self.atoms, other.log_weights, other.atoms)
        return distance.checked(kind, *distance.distances(*pair, kind, dtype))

    def sample(self, key: Array, shape: ShapeLike = ()) -> Any:
        """Draw independent observations from each path.

        One that falls in the residual is a fresh draw from H, and so never ties. If that would
        add over 1% to the number of distinct values, this raises ValueError, or gives NaN for that
        path under `jit`.

        Args:
            key: A JAX random key.
            shape: How many to draw from each path.

        Returns:
            Atoms with leading axes `shape + (...)`.
        """
        check_key(key)
        shape = as_shape(shape)
        numbers = math.prod(shape + self.shape) * self._base.atom.size
        key = with_room(key, numbers, self._dtype(), self)
        paths = as_paths(self)
        if (flags := misses_ties(paths, math.prod(shape))) is not None:
            paths = replace(paths, log_residual=nan_unless(~flags, paths.log_residual))
        return choosing.sample(paths, key, shape)

    def _dtype(self) -> np.dtype:
        return float_dtype(self.log_weights, *jax.tree.leaves(self.atoms))


def _residual_on_the_default_base(weights: Weights, atoms: Any) -> Array:
    """Its log, unless it matters and the atoms are plainly not from that base."""
    xp: Any = jnp if is_traced(weights, atoms) else np
    logs, rest, atoms = map(xp.asarray, (weights.log_weights, weights.log_residual, atoms))
    matters = (rest[..., None] > math.log(_NEGLIGIBLE)) & (logs > -np.inf)
    is_outside = matters & is_off_the_default_base(atoms)
    if xp is jnp:
        return nan_unless(~is_outside.any(axis=-1), rest)
    if is_outside.any():
        raise ValueError(
            f"atoms holds {atoms[is_outside][0]!s}, but the residual would be spread like the "
            "default base, which is uniform on [0, 1]; pass the atoms' law as base"
        )
    return weights.log_residual


def placed(weights: Weights, atoms: Any, base: Base) -> RandomMeasure:
    """For atoms that were drawn from this base, and so need no check."""
    return RandomMeasure(**vars(weights), atoms=atoms, _base=base)


def as_paths(measure: RandomMeasure) -> Paths:
    """This marks a residual that is visibly zero, before `jit` hides it."""
    parts = measure.log_weights, measure.log_residual, measure.atoms, measure.base_measure
    return Paths(*parts, closed=has_no_residual(measure))
