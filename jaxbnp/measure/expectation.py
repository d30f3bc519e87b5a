"""Integrals against paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import broadcast_given, float_dtype, is_masked, is_traced, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp.base.integration import Request, integrate
from jaxbnp.base.marginals import Unavailable
from jaxbnp.base.rules import Integral
from jaxbnp.measure.paths import Paths, per_base
from jaxbnp.measure.weights import share_error

_TOLERANCE = 1e-4
# Sample sizes for a base that has no quadrature rule. The least that will do is used.
_DRAWS = (2**16, 2**19, 2**22)


def integrate_paths(paths: Paths, request: Request, share: Array | None = None) -> Integral:
    """Each array is shaped as the paths, then as f's vector. `share` is ∫ f dH, if it is known."""
    of_base = None
    if share is not None:
        of_base = Integral(share, abs(share), jnp.zeros_like(share))
    elif not paths.closed:
        of_base = integrate(paths.base, request)
    values = request.at(paths.atoms, len(paths.shape) + 1)
    if is_traced(values) and values.size:
        values = request.at(_atoms_in_use(paths), len(paths.shape) + 1)
    return _combine(paths.log_weights, paths.log_residual, values, of_base)


def _atoms_in_use(paths: Paths) -> Any:
    """With the heaviest in each empty slot, where an infinite f would make a derivative NaN."""
    axis, heaviest = len(paths.shape), paths.log_weights.argmax(-1, keepdims=True)

    def replaced(atoms: Array) -> Array:
        each = (..., *[None] * (atoms.ndim - axis - 1))
        is_empty = paths.log_weights[each] == -jnp.inf
        return jnp.where(is_empty, jnp.take_along_axis(atoms, heaviest[each], axis), atoms)

    return jax.tree.map(replaced, paths.atoms)


@kernel()
def _combine(log_weights: Array, log_residual: Array, values: Array, of_base: Any) -> Integral:
    log_weights = log_weights[..., None].astype(values.dtype)
    terms = jnp.exp(log_weights) * jnp.where(log_weights == -jnp.inf, 0, values)
    size = constant(abs(terms).sum(axis=-2))
    total = Integral(terms.sum(axis=-2), size, jnp.zeros_like(size))
    if of_base is None:
        return total
    residual = jnp.exp(log_residual[..., None]).astype(values.dtype)

    def add(of_atoms: Array, share: Array) -> Array:
        return of_atoms + residual * jnp.where(
            residual == 0, 0, jnp.broadcast_to(share, size.shape)
        )

    return jax.tree.map(add, total, of_base)


def expect(paths: Paths, f: Callable[[Any], Any], share: Any) -> Any:
    """∫ f dP. Where the residual's share is not known well enough, an error, or NaN if traced."""
    rank = len(paths.shape) + 1
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), paths.atoms)
    structure: Any
    outputs, structure = jax.tree.flatten(jax.eval_shape(lambda atom: f(atom), one))
    reals = [jax.eval_shape(_as_reals, x) for x in outputs]
    dtype, ends = float_dtype(paths.log_weights, *reals), np.cumsum([x.size for x in reals])

    def as_vector(atom: Any) -> Array:
        leaves = jax.tree.leaves(f(atom))
        return jnp.concatenate([jnp.ravel(_as_reals(x)).astype(dtype) for x in leaves])

    if share is not None:
        share = _as_vectors(share, structure, outputs, paths, dtype)
    parts = jnp.split(_checked(paths, Request(as_vector, dtype), share), ends[:-1], axis=-1)
    return structure.unflatten(map(_from_reals, parts, outputs))


def _as_reals(x: Any) -> Any:
    return jnp.stack([jnp.real(x), jnp.imag(x)]) if jnp.iscomplexobj(x) else x


def _from_reals(vectors: Array, like: Any) -> Array:
    if jnp.issubdtype(like.dtype, jnp.complexfloating):
        vectors = lax.complex(*jnp.split(vectors, 2, axis=-1))
    return vectors.reshape(vectors.shape[:-1] + like.shape)


def _as_vectors(
    share: Any, structure: Any, outputs: list[Any], paths: Paths, dtype: np.dtype
) -> Array:
    """A user's ∫ f dH, which may differ from path to path."""
    try:
        shares = structure.flatten_up_to(share)
    except ValueError as error:
        raise ValueError(f"base_expectation must be structured as f's values: {error}") from None
    xp: Any = jnp if is_traced(share, paths) else np
    vectors = []
    for given, output in zip(shares, outputs, strict=True):
        parts = [given]
        if jnp.issubdtype(output.dtype, jnp.complexfloating) and not is_masked(given):
            parts = [xp.asarray(given).real, xp.asarray(given).imag]
        for part in parts:
            whole = broadcast_given("base_expectation", part, paths.shape + output.shape, dtype, xp)
            vectors.append(whole.reshape(*paths.shape, output.size))
    return xp.concatenate(vectors, axis=-1)


def _attempt(paths: Paths, request: Request, share: Array | None) -> tuple[Array, Array]:
    """The integrals, and their errors over the errors allowed."""

    def one(paths: Paths, share: Array | None) -> tuple[Array, Array]:
        found = integrate_paths(paths, request, share)
        excess = jnp.where(jnp.isinf(found.error), jnp.inf, found.error / found.size / _TOLERANCE)
        return paths.base.guard(found.value), jnp.where(excess == excess, constant(excess), 0)

    return per_base(one, paths, share)


def _by_draws(paths: Paths, request: Request, reason: Unavailable) -> Array:
    needed = math.inf if is_traced(paths) else 0.0
    for draws in _DRAWS:
        if draws >= needed:
            value, excess = _attempt(paths, replace(request, draws=draws), None)
            worst = math.inf if is_traced(excess) else float(excess.max(initial=0))
            if worst <= 1:
                return value
            needed = draws * worst**2
    raise share_error(
        f"it has no quantile function ({reason}), and its draws can stand in only for a small "
        "residual outside jit, so pass base_expectation"
    ) from None


def _checked(paths: Paths, request: Request, share: Array | None) -> Array:
    try:
        value, excess = _attempt(paths, request, share)
    except Unavailable as reason:
        return _by_draws(paths, request, reason)
    if is_traced(excess):
        return nan_unless(excess <= 1, value)
    if np.any(excess > 1):
        raise ValueError(
            "the residual's share, ∫ f dH, does not exist or is not resolved to 1e-4: f grows too "
            "fast for the base's tail, has a pole, or varies too quickly, perhaps where the base's "
            "values underflow. If it exists, pass it as base_expectation. Else draw more atoms, "
            "until the residual "
            f"(now up to {paths.residual.max():.2g}) is too small to matter"
        )
    return value
