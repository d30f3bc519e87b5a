"""Integrals against paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import float_dtype, is_traced, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp.base.integration import Request, integrate
from jaxbnp.base.marginals import Unavailable
from jaxbnp.base.rules import Integral
from jaxbnp.measure import padded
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
    return _combine(paths.log_weights, paths.log_residual, values, of_base)


@jax.jit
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
    dtype = float_dtype(paths.log_weights, *outputs)

    def as_vector(atom: Any) -> Array:
        return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(f(atom))])

    def evaluate(paths: Paths) -> Any:
        known = None if share is None else _as_vectors(shares, outputs, paths, dtype)
        value = _checked(paths, Request(as_vector, dtype), known)
        parts = jnp.split(value, np.cumsum([x.size for x in outputs])[:-1], axis=-1)
        shaped = (x.reshape(paths.shape + y.shape) for x, y in zip(parts, outputs, strict=True))
        return structure.unflatten(shaped)

    shares = [] if share is None else structure.flatten_up_to(share)
    if any(jnp.asarray(x).ndim > y.ndim for x, y in zip(shares, outputs, strict=False)):
        return evaluate(paths)  # Each path has a share of its own.
    return padded.integrals(evaluate, paths, sum(x.size for x in outputs))


def _as_vectors(shares: list[Any], outputs: list[Any], paths: Paths, dtype: np.dtype) -> Array:
    """A user's ∫ f dH, which may differ from path to path."""
    vectors = []
    for share, output in zip(shares, outputs, strict=True):
        share = jnp.broadcast_to(jnp.asarray(share, dtype), paths.shape + output.shape)
        vectors.append(share.reshape(*paths.shape, output.size))
    return jnp.concatenate(vectors, axis=-1)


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
            "fast for the base's tail, or has a pole. If it exists, pass it as base_expectation. "
            "Else draw more atoms, until the residual "
            f"(now up to {paths.residual.max():.2g}) is too small to matter"
        )
    return value
