"""∫ f dH, with an estimate of its error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import is_traced
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp.base.interface import Base
from jaxbnp.base.marginals import Unavailable
from jaxbnp.base.nodes import rules_for
from jaxbnp.base.rules import Integral, Rule
from jaxbnp.variates.stream import Stream

_NO_GRADIENT = "this base has no quantile function to differentiate; pass base_expectation"
_MOST_NUMBERS = 2**25
_STANDARD_ERRORS = 4


@dataclass(frozen=True)
class Request:
    f: Callable[[Any], Array]
    """From one atom to a vector."""
    dtype: np.dtype
    draws: int = 0
    """For a base with no quadrature rule. With none, such a base raises `Unavailable`."""
    members: Array | None = None
    """If given, only these of the base's flattened batch need an answer."""

    def at_nodes(self, points: Array) -> Array:
        """f at points that are shaped (nodes,) + the base's batch."""
        flat = points.reshape(len(points), -1)
        if self.members is None or self.members.size >= flat.shape[1]:
            return self.at(points, points.ndim)
        own = self.at(flat[:, self.members.ravel()], 2)
        every = jnp.zeros((*flat.shape, own.shape[-1]), own.dtype)
        return every.at[:, self.members.ravel()].set(own).reshape(*points.shape, own.shape[-1])

    def at(self, atoms: Any, axes: int) -> Array:
        """f over this many leading axes."""
        leading = jax.tree.leaves(atoms)[0].shape[:axes]
        flat = jax.tree.map(lambda x: x.reshape(math.prod(leading), *x.shape[axes:]), atoms)
        values = jax.vmap(self.f)(flat).astype(self.dtype)
        return values.reshape(leading + values.shape[1:])


def integrate(base: Base, request: Request) -> Integral:
    """Each array is shaped as the batch, then as f's vector. f is never compiled here."""
    if (own := base.adapter.integrate(request)) is not None:
        return own
    reason = base.why_no_cdf() if base.atom.is_scalar else "its atoms are not numbers"
    if reason is None:
        return _by_quadrature(base, request)
    if not request.draws:
        raise Unavailable(reason)
    members = math.prod(base.batch_shape)
    draws = max(min(request.draws, _MOST_NUMBERS // (members * base.atom.size)), 1024)
    axes = len(base.batch_shape) + 1
    return _average(request.at(_draws(base, draws, request.dtype), axes))


def _by_quadrature(base: Base, request: Request) -> Integral:
    atom_dtype = request.dtype if base.is_default else base.atom.dtypes[0]
    # The base computes in its own float type, so the points must not outrun that.
    dtype = atom_dtype if jnp.issubdtype(atom_dtype, jnp.floating) else request.dtype
    rules, points = _rules(base, np.promote_types(dtype, np.float32))
    if not jnp.issubdtype(atom_dtype, jnp.floating):
        points = jnp.clip(points, *_whole_range(atom_dtype))
    values = request.at_nodes(points.astype(atom_dtype))
    if is_traced(values):
        # An overflow that is left out of the sum would still make its derivative NaN.
        finite = jnp.isfinite(values).all(axis=-1)
        safe = jnp.where(finite, points, points[len(points) // 4][None]).astype(atom_dtype)
        values = jnp.where(finite[..., None], request.at_nodes(safe), constant(values))
    return _apply(rules, values)


def _whole_range(dtype: np.dtype) -> tuple[float, float]:
    return (0, 1) if dtype == np.bool_ else (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))


@kernel(1)
def _rules(base: Base, dtype: np.dtype) -> tuple[list[Rule], Array]:
    """The rules, and all their points along one first axis."""
    smooth = base.adapter.marginal().has_smooth_quantile
    marginal = (base if smooth else constant(base)).adapter.marginal()
    rules = rules_for(marginal, jnp.zeros(base.batch_shape, dtype))
    if not smooth:
        rules = [replace(r, share=base.refuse(r.share, _NO_GRADIENT)) for r in constant(rules)]
    return rules, jnp.concatenate([lax.collapse(rule.points, 0, 2) for rule in rules])


@kernel()
def _apply(rules: list[Rule], values: Array) -> Integral:
    ends = np.cumsum([math.prod(rule.points.shape[:2]) for rule in rules])
    parts = []
    for rule, own in zip(rules, jnp.split(values, ends[:-1]), strict=True):
        rule = jax.tree.map(lambda x: x.astype(values.dtype), rule)
        share = rule.share[..., None]
        found = rule.apply(own.reshape(*rule.points.shape, -1))
        parts.append([jnp.sum(share * jnp.where(share == 0, 0, x), axis=0) for x in found])
    total = Integral(*(jnp.stack(field).sum(axis=0) for field in zip(*parts, strict=True)))
    # A NaN that f did not give comes of its infinite values, which the rules cannot resolve.
    is_unresolved = jnp.isnan(total.value) & ~jnp.isnan(values).any(axis=0)
    return total._replace(error=jnp.where(is_unresolved, jnp.inf, total.error))


@kernel(1, 2)
def _draws(base: Base, count: int, dtype: np.dtype) -> Any:
    # A fixed key: these stand in for quadrature points, and their error is accounted for.
    return base.sample(Stream.from_key(jax.random.key(0), dtype), base.batch_shape, count)


@jax.jit
def _average(values: Array) -> Integral:
    count, mean, size = values.shape[-2], values.mean(axis=-2), abs(values).mean(axis=-2)
    largest = abs(values).max(axis=-2)
    error = _STANDARD_ERRORS * (values.std(axis=-2) / math.sqrt(count) + largest / count)
    height = jnp.minimum(largest, 1)
    return Integral(mean, size, error * jnp.where(height > size, size / height, 1))
