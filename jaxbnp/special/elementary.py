"""Elementary functions that keep their digits near zero."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.polynomial import polynomial
from jaxbnp._xla.derivative import with_derivative
from jaxbnp._xla.exps import exp, expm1, series
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log, log1p


@jax.jit
def scaled_expm1(rate: Array, x: Array) -> Array:
    """(e^(rate x) - 1) / rate, which is x at rate 0."""
    near_zero, rest = series(rate * x, 1)
    return jnp.where(near_zero, x * rest, (jnp.exp(rate * x) - 1) / jnp.where(near_zero, 1, rate))


@jax.jit
def scaled_log1p(rate: Array, x: Array) -> Array:
    """log(1 + rate x) / rate, which is x at rate 0."""
    product = rate * x
    near_zero = jnp.abs(product) < 0.01
    near = polynomial([1 / k for k in range(1, 9)], jnp.where(near_zero, -product, 0))
    return jnp.where(near_zero, x * near, log1p(product)) / jnp.where(near_zero, 1, rate)


def softplus(x: Array) -> Array:
    """log(1 + e^x)."""
    fixed = lax.stop_gradient(x)
    value = jnp.maximum(fixed, 0) + log1p(exp(-jnp.abs(fixed)))
    return with_derivative(value, lambda _, at, tangents: tangents[0] * jax.nn.sigmoid(at[0]), x)


def log_add_exp(x: Array, y: Array) -> Array:
    """log(e^x + e^y), where both may be -inf. Unlike JAX's own, it vectorises on a CPU."""
    high, low = jnp.maximum(x, y), jnp.minimum(x, y)
    return high + softplus(low - jnp.where(high == -jnp.inf, 0, high))


def softplus_pair(x: Array) -> tuple[Array, Array]:
    """Of x and of -x, from one logarithm, which a CPU takes in a loop of its own."""
    size = jnp.where(x > 0, x, -x)
    shared = materialize(log1p(materialize(exp(-size))))
    return jnp.where(x > 0, x, 0) + shared, jnp.where(x > 0, 0, -x) + shared


def log1mexp(x: Array) -> Array:
    """log(1 - e^x) for x ≤ 0."""
    near_zero = x > -0.5
    return jnp.where(
        near_zero,
        log(-expm1(jnp.where(near_zero, x, -0.5))),
        log1p(-jnp.exp(jnp.where(near_zero, -0.5, x))),
    )
