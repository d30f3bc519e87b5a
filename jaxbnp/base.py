"""One interface to every kind of base measure."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc
from jax.tree_util import Partial, register_dataclass, register_static

from jaxbnp._support.checks import Shape
from jaxbnp._xla import loops
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.variates.stream import Stream

_STATIC = {"static": True}
_TFP_ON_INTEGERS = {
    "Bernoulli",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "DirichletMultinomial",
    "Geometric",
    "Multinomial",
    "NegativeBinomial",
    "OneHotCategorical",
    "Poisson",
    "Skellam",
    "Zipf",
}
_TFP_ON_POINTS = {"BaseDeterministic", "Empirical", "FiniteDiscrete", "QuantizedDistribution"}


@register_static
@dataclass(frozen=True)
class Uniform:
    """The default base: uniform on [0, 1]."""

    def cdf(self, x: Array) -> Array:
        return jnp.clip(x, 0, 1)

    def quantile(self, q: Array) -> Array:
        return q


@register_dataclass
@dataclass(frozen=True)
class Base:
    """H, whether the default, a TFP or NumPyro distribution, or a function."""

    source: Any
    kind: str = field(metadata=_STATIC)
    event_shape: Shape = field(metadata=_STATIC)
    atom_dtype: np.dtype | None = field(metadata=_STATIC)
    """None where the atoms follow the parameters' dtype."""
    first_leaf_rank: int = field(metadata=_STATIC)

    @classmethod
    def wrap(cls, source: Any) -> "Base":
        if isinstance(source, Base):
            return source
        if source is None or isinstance(source, Uniform):
            return cls(Uniform(), "uniform", (), None, 0)
        if hasattr(source, "event_shape_tensor"):
            kind = "tfp"
        elif hasattr(source, "sample_with_intermediates"):
            kind = "numpyro"
        elif callable(source) and not isinstance(source, type):
            kind = "function"
            source = Partial(source) if jax.tree_util.all_leaves([source]) else source
        else:
            raise TypeError(
                "base must be a TFP or NumPyro distribution, or a function "
                f"(key, shape) -> atoms, got {source!r}"
            )
        if kind != "function" and tuple(source.batch_shape):
            raise ValueError(
                f"base must be one distribution, got batch shape {tuple(source.batch_shape)}; "
                "for vector atoms use Independent or to_event, and for several bases jax.vmap"
            )
        leaves = jax.tree.leaves(source)
        base = cls(source, kind, (), None, np.ndim(leaves[0]) if leaves else 0)
        probe = jax.eval_shape(lambda: jnp.asarray(base.draw(jax.random.key(0), (2, 3))))
        if probe.shape[:2] != (2, 3):
            raise ValueError(
                f"base(key, shape) must return shape + the shape of an atom; for shape (2, 3) "
                f"it returned {probe.shape}"
            )
        return replace(base, event_shape=probe.shape[2:], atom_dtype=np.dtype(probe.dtype))

    @property
    def stacked_axes(self) -> int:
        """How many leading axes `vmap` or `scan` has added to the source's parameters."""
        leaves = jax.tree.leaves(self.source)
        return np.ndim(leaves[0]) - self.first_leaf_rank if leaves else 0

    @property
    def is_discrete(self) -> bool:
        """Whether H is known to have atoms."""
        if self.kind == "tfp":
            return bool(_tfp_kinds(self.source) & (_TFP_ON_INTEGERS | _TFP_ON_POINTS))
        if self.kind == "numpyro":
            return bool(self.source.support.is_discrete)
        return self.atom_dtype is not None and not jnp.issubdtype(self.atom_dtype, jnp.floating)

    def describe(self) -> str:
        """For people. A TFP distribution's own repr hides its parameters."""
        if self.kind != "tfp":
            return repr(self.source)
        given = self.source.parameters.items()
        listed = [f"{name}={x}" for name, x in given if not isinstance(x, bool | str | None)]
        return f"{type(self.source).__name__}({', '.join(listed)})"

    def draw(self, key: Array, shape: Shape) -> Array:
        if self.kind == "tfp":
            return self.source.sample(shape, seed=key)
        return self.source.sample(key, shape) if self.kind == "numpyro" else self.source(key, shape)

    def sample(self, stream: Stream, shape: Shape) -> Array:
        if self.kind == "uniform":
            return stream.uniform(shape)
        if self.is_reparameterized:
            return jnp.asarray(self.draw(stream.key(), shape))
        return self.guard(constant(self).draw(stream.key(), shape))

    def guard(self, value: Array) -> Array:
        """Refuse the base's gradient in a function of its draws, if they carry none."""
        reason = "this base's draws have no pathwise gradient; use a reparameterized distribution"
        return value if self.is_reparameterized else refuse_gradient(value, self.source, reason)

    @property
    def is_reparameterized(self) -> bool:
        if self.kind == "tfp":
            return "NOT_REPARAMETERIZED" not in repr(self.source.reparameterization_type)
        return self.kind != "numpyro" or self.source.has_rsample

    def cdf(self, x: Array) -> Array | None:
        """H((-∞, x]) in the dtype of x, or None if the source cannot say."""
        if self.kind in ("uniform", "function"):
            return self.source.cdf(x) if self.kind == "uniform" else None
        try:
            level = (_tfp_cdf if self.kind == "tfp" else _numpyro_cdf)(self.source, x)
        except NotImplementedError:
            return None
        if not self.event_shape:
            # Off the support some cdfs are NaN. Any point of it tells which side x is on.
            inside = constant(self).draw(jax.random.key(0), ()).astype(x.dtype)
            off_support = jnp.isnan(level) & (x == x) & (inside == inside)
            level = jnp.where(off_support, (x > inside).astype(level.dtype), level)
        return level.astype(x.dtype)

    def quantile(self, q: Array) -> Array | None:
        """The least x with H((-∞, x]) ≥ q, or None if the source cannot say."""
        if self.kind == "function" or self.event_shape:
            return None
        if not self.is_discrete:
            try:
                if self.kind == "numpyro":
                    return self.source.icdf(q).astype(q.dtype)
                return self.source.quantile(q.astype(self.atom_dtype or q.dtype)).astype(q.dtype)
            except (NotImplementedError, ImportError):
                pass
        if self.cdf(q) is None:
            return None
        reason = "this base has no quantile function to differentiate; pass its share yourself"
        return refuse_gradient(_invert(constant(self), constant(q)), (self.source, q), reason)


def _tfp_kinds(distribution: Any) -> set[str]:
    """The class names of a TFP distribution and of those it is built from, which has no flag."""
    parts = [
        getattr(distribution, name, None) for name in ("distribution", "components_distribution")
    ]
    parts += getattr(distribution, "components", [])
    own = {kind.__name__.lstrip("_") for kind in type(distribution).__mro__}
    return own.union(*(_tfp_kinds(part) for part in parts if part is not None))


def _at_infinity(x: Array, event_rank: int, cdf: Any) -> Array:
    """Evaluate a scalar cdf that may not expect infinite arguments."""
    if event_rank:
        return cdf(x)
    return jnp.where(jnp.isinf(x), (x > 0).astype(x.dtype), cdf(x).astype(x.dtype))


def _tfp_cdf(distribution: Any, x: Array) -> Array:
    kinds = _tfp_kinds(distribution)
    # TFP interpolates the cdfs of its counting laws between the integers.
    counting = kinds & _TFP_ON_INTEGERS and "TransformedDistribution" not in kinds

    def cdf(x: Array) -> Array:
        if jnp.issubdtype(distribution.dtype, jnp.floating):
            return distribution.cdf((jnp.floor(x) if counting else x).astype(distribution.dtype))
        return distribution.cdf(jnp.floor(jnp.clip(x, -(2**30), 2**30)).astype(distribution.dtype))

    return _at_infinity(x, len(distribution.event_shape), cdf)


def _numpyro_cdf(distribution: Any, x: Array) -> Array:
    """NumPyro's cdfs assume a point of the support, and its finite laws have none."""
    if distribution.event_shape:
        if not hasattr(distribution, "reinterpreted_batch_ndims"):
            raise NotImplementedError
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return _numpyro_cdf(distribution.base_dist, x).prod(axes)
    support = distribution.support
    cdf = distribution.cdf
    if hasattr(distribution, "total_count") and hasattr(distribution, "probs"):  # Binomial.

        def cdf(k: Array) -> Array:
            return betainc(distribution.total_count - k, k + 1, 1 - distribution.probs)

    elif hasattr(distribution, "probs") and distribution.has_enumerate_support:
        if distribution.batch_shape:
            raise NotImplementedError
        values = distribution.enumerate_support()
        masses = jnp.exp(distribution.log_prob(values))
        below = jnp.searchsorted(values.astype(x.dtype), x, side="right")
        return jnp.cumulative_sum(masses / masses.sum(), include_initial=True)[below]
    inside = _at_infinity(jnp.floor(x) if support.is_discrete else x, 0, cdf)
    inside = jnp.where(x >= getattr(support, "upper_bound", jnp.inf), 1, inside)
    return jnp.where(x < getattr(support, "lower_bound", -jnp.inf), 0, inside)


def _invert(base: Base, q: Array) -> Array:
    """Bisect over the floats themselves, so that an atom of H is hit exactly."""
    bits = 8 * q.dtype.itemsize
    integer = jnp.dtype(f"int{bits}")

    def as_float(rank: Array) -> Array:
        size = lax.bitcast_convert_type(jnp.abs(rank), q.dtype)
        return jnp.where(rank < 0, -size, size)

    def halve(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = jnp.asarray(base.cdf(as_float(middle))) >= jnp.maximum(q, jnp.finfo(q.dtype).tiny)
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    top = lax.bitcast_convert_type(jnp.full_like(q, jnp.inf), integer)
    least = as_float(lax.fori_loop(0, bits, halve, loops.start((-top, top), partial(halve, 0)))[1])
    return jnp.where(jnp.abs(least) < jnp.finfo(q.dtype).tiny, 0, least)
