"""Logarithms that vectorise on a CPU.

XLA calls the C library for each float64 logarithm, which also stops the loop around it from
being vectorised. It copies cheap operations into every consumer but never a division, so
the approximant here ends in one. Over `jnp.log`, it gains 1.5 on Algorithm C to a cdf.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.floats import is_double
from jaxbnp._xla.derivative import with_derivative
from jaxbnp._xla.fusion import materialize

_WORTH_VECTORISING = 4096
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF << 52
_TWO_TO_52_BITS = 0x433 << 52


def _pade_log(x: Array, offset: float) -> Array:
    """log(offset + x) in float64, from the [7/7] Padé approximant on [√½, √2]."""
    argument = x + offset if offset else x
    bits = lax.bitcast_convert_type(argument, jnp.int64) + (_ONE_BITS - _SQRT_HALF_BITS)
    biased = lax.shift_right_logical(bits, jnp.int64(52)) | _TWO_TO_52_BITS
    exponent = lax.bitcast_convert_type(biased, jnp.float64) - (2.0**52 + 1023)
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) + _SQRT_HALF_BITS, jnp.float64)
    f = jnp.where(exponent == 0, x, mantissa - 1) if offset else mantissa - 1
    g = f + 2
    a, b = f * f, g * g
    aa, bb = a * a, b * b
    top = f * (bb * (2 * b - 100 / 39 * a) + aa * (566 / 715 * b - 512 / 15015 * a))
    bottom = g * (bb * (b - 21 / 13 * a) + aa * (105 / 143 * b - 35 / 429 * a))
    top = top + exponent * math.log(2) * bottom
    top = jnp.where(argument < jnp.inf, top, argument)
    top = jnp.where(argument <= 0, jnp.where(argument == 0, -jnp.inf, jnp.nan), top)
    return top / bottom


def _native_log1p(x: Array) -> Array:
    if not is_double(x):
        return jnp.log1p(x)
    # XLA's own loses two digits near -0.4, so there take the reciprocal of 1 + x.
    low = x < -0.25
    return jnp.where(low, -1.0, 1.0) * jnp.log1p(jnp.where(low, -x / (1 + x), x))


def _log_rule(offset: float, _: Array, inputs: Any, tangents: Any) -> Array:
    return tangents[0] / (inputs[0] + offset)


@partial(jax.jit, static_argnums=1)
def _offset_log(x: Array, offset: float) -> Array:
    native, fixed = _native_log1p if offset else jnp.log, lax.stop_gradient(x)
    if not is_double(x) or x.size < _WORTH_VECTORISING:
        value = native(fixed)
    else:
        value = lax.platform_dependent(fixed, cpu=partial(_pade_log, offset=offset), default=native)
    return with_derivative(value, partial(_log_rule, offset), x)


def log(x: Array) -> Array:
    return _offset_log(x, 0.0)


def log1p(x: Array) -> Array:
    return _offset_log(x, 1.0)


def inline_log(x: Array) -> Array:
    """For a short float64 vector in a CPU's innermost loop. It has no gradient."""
    return _pade_log(x, 0.0)


def log_once(x: Array) -> Array:
    """`log`, in a loop of its own. It gains 1.2 on Algorithm C to a cdf."""
    return materialize(log(x))
