"""Key-first wrappers: each checks its arguments and calls a jitted kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxbnp._support.checks import (
    OPEN_UNIT,
    POSITIVE,
    Domain,
    Shape,
    ShapeLike,
    as_real,
    as_shape,
    check_key,
    checked_floats,
    common_shape,
    float_dtype,
    is_traced,
)
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.logs import log
from jaxbnp._xla.room import with_room
from jaxbnp.special.inverse_gaussian import standardize
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stable import draw_log_stable, draw_log_tilted_stable
from jaxbnp.variates.stream import Stream
from jaxbnp.variates.wald import draw_log_inverse_gaussian


@kernel(0, 1, 2)
def _run(
    sampler: Callable[..., Array],
    domains: tuple[Domain, ...],
    shape: Shape,
    key: Array,
    *given: Any,
) -> Array:
    parameters = [
        domain.or_nan(p).reshape((1,) * (len(shape) - p.ndim) + p.shape if p.ndim else ())
        for domain, p in zip(domains, given, strict=True)
    ]
    return sampler(Stream.from_key(key, given[0].dtype), *parameters, shape)


def _draw(
    sampler: Callable[..., Array],
    key: Array,
    shape: ShapeLike | None,
    dtype: DTypeLike | None,
    **arguments: tuple[Any, Domain],
) -> Array:
    check_key(key)
    parameters = checked_floats(dtype, **arguments)
    needed = jnp.broadcast_shapes(*(p.shape for p in parameters))
    shape = needed if shape is None else as_shape(shape)
    if common_shape(parameters=needed, shape=shape) != shape:
        raise ValueError(f"shape must be one that the parameters' {needed} expands to, got {shape}")
    key = with_room(key, math.prod(shape), parameters[0].dtype, parameters, "draw it in parts")
    domains = tuple(domain for _, domain in arguments.values())
    return _run(sampler, domains, shape, key, *parameters)


def _logit_beta(stream: Stream, a: Array, b: Array, shape: Shape) -> Array:
    log_a, log_b = draw_log_gamma(stream, a, shape), draw_log_gamma(stream, b, shape)
    # Both logs can overflow. They are then exponential, so have no memory of how far they came.
    neither = (log_a == -jnp.inf) & (log_b == -jnp.inf)
    winner = jnp.where(stream.uniform(shape) * (1 + constant(b / a)) < 1, jnp.inf, -jnp.inf)
    return jnp.where(neither, winner.astype(a.dtype), log_a - log_b)


def _beta(stream: Stream, a: Array, b: Array, shape: Shape) -> Array:
    return jax.nn.sigmoid(_logit_beta(stream, a, b, shape))


def _beta_shapes(a: Any, b: Any, dtype: DTypeLike | None) -> dict[str, tuple[Any, Domain]]:
    a, b = _off_subnormal(a, b, dtype)
    return {"a": (a, POSITIVE), "b": (b, POSITIVE)}


def _off_subnormal(a: Any, b: Any, dtype: DTypeLike | None) -> tuple[Any, Any]:
    """XLA reads a subnormal shape as 0. With shapes so small, only their ratio shows in a draw."""
    if is_traced(a, b):
        return a, b
    kind = float_dtype(a, b) if dtype is None else float_dtype(np.zeros((), dtype))
    wide = [np.asarray(as_real(name, x), np.longdouble) for name, x in (("a", a), ("b", b))]
    least = 2 * np.longdouble(np.finfo(kind).tiny)
    if not all(np.all(x > 0) for x in wide) or all(np.all(x >= least) for x in wide):
        return a, b
    smaller, larger = np.minimum(*wide), np.maximum(*wide)
    factor = np.maximum(np.minimum(least / smaller, np.sqrt(least) / larger), 1)
    first, second = (np.maximum(x * factor, least).astype(kind) for x in wide)
    return first, second


def _inverse_gaussian(stream: Stream, mean: Array, concentration: Array, shape: Shape) -> Array:
    _, log_phi = standardize(mean, concentration)
    return mean * jnp.exp(draw_log_inverse_gaussian(stream, log_phi, shape))


def _log_tilted_stable(stream: Stream, discount: Array, t: Array, shape: Shape) -> Array:
    return draw_log_tilted_stable(stream, discount, log(discount) + log(t), shape)


def log_gamma(
    key: Array, a: ArrayLike, shape: ShapeLike | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draw log X, for X with density ∝ x^(a-1) e^(-x). It is finite where X would underflow.

    Args:
        key: A JAX random key.
        a: The law's shape, which is positive.
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.log_gamma(jax.random.key(0), 1e-4, 1000)
        >>> print(draws.shape, jax.numpy.isfinite(draws).all())
        (1000,) True
    """
    return _draw(draw_log_gamma, key, shape, dtype, a=(a, POSITIVE))


def logit_beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw log(X / (1 - X)) for X ~ Beta(a, b). It tells apart draws that round to 0 or 1.

    Args:
        key: A JAX random key.
        a: The first shape, which is positive.
        b: The second shape, which is positive.
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.logit_beta(jax.random.key(0), 1e-4, 1e-4, 1000)
        >>> print(draws.shape, jax.numpy.isfinite(draws).all())
        (1000,) True
    """
    return _draw(_logit_beta, key, shape, dtype, **_beta_shapes(a, b, dtype))


def beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw X with density ∝ x^(a-1) (1 - x)^(b-1). For tiny a or b, prefer `logit_beta`.

    Args:
        key: A JAX random key.
        a: The first shape, which is positive.
        b: The second shape, which is positive.
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.beta(jax.random.key(0), 2.0, 8.0, 1000)
        >>> print(f"{draws.mean():.1f}")
        0.2
    """
    return _draw(_beta, key, shape, dtype, **_beta_shapes(a, b, dtype))


def inverse_gaussian(
    key: Array,
    mean: ArrayLike,
    concentration: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw X with density ∝ x^(-3/2) exp(-λ (x - mean)² / (2 mean² x)).

    Args:
        key: A JAX random key.
        mean: The law's mean, which is positive.
        concentration: λ > 0, which is often called the law's shape.
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.inverse_gaussian(jax.random.key(0), 2.0, 200.0, 1000)
        >>> print(f"{draws.mean():.1f}")
        2.0
    """
    parameters = {"mean": (mean, POSITIVE), "concentration": (concentration, POSITIVE)}
    return _draw(_inverse_gaussian, key, shape, dtype, **parameters)


def log_stable(
    key: Array, discount: ArrayLike, shape: ShapeLike | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draw log X, for the positive X with E e^(-sX) = exp(-s^α).

    Args:
        key: A JAX random key.
        discount: α, in (0, 1).
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.log_stable(jax.random.key(0), [0.2, 0.8], (1000, 2))
        >>> print(draws.shape)
        (1000, 2)
    """
    return _draw(draw_log_stable, key, shape, dtype, discount=(discount, OPEN_UNIT))


def log_tilted_stable(
    key: Array,
    discount: ArrayLike,
    t: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw log X, for the X with E e^(-sX) = exp(-t ((1 + s)^α - 1)), whose mean is αt.

    The cost is bounded in both parameters. Differentiating it raises TypeError.

    Args:
        key: A JAX random key.
        discount: α, in (0, 1).
        t: The tilt, which is positive.
        shape: That of the result; by default that of the parameters.
        dtype: float32 or float64; by default that of the parameters.

    Returns:
        Independent draws, shaped `shape`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> draws = bnp.variates.log_tilted_stable(jax.random.key(0), 0.5, 10.0, 1000)
        >>> print(f"{jax.numpy.exp(draws).mean():.0f}")
        5
    """
    parameters = {"discount": (discount, OPEN_UNIT), "t": (t, POSITIVE)}
    return _draw(_log_tilted_stable, key, shape, dtype, **parameters)
