"""Log-quantiles of any law whose density in log x is log-concave."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.floats import epsilon, is_double, tiny
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.derivative import with_derivative
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.table import WORTH_TABULATING, tabulated
from jaxbnp.special.elementary import log1mexp

_MAX_STEPS = 24
# Elements whose working arrays still fit in a CPU's cache.
_CHUNK = 2**17


class Tail(NamedTuple):
    """The tail at log x that can be computed without cancellation."""

    log_probability: Array
    slope: Array
    """The derivative of `log_probability` in log x: negative for an upper tail."""
    upper: Array


class InvertibleLaw(NamedTuple):
    """A law with one parameter.

    A *signed probability* is a lower-tail probability, or minus an upper-tail one, and is at
    most ½ in size. It holds either end of (0, 1) to full relative precision.
    """

    tail: Callable[[Array, Array], Tail]
    """From log x and the parameter."""
    solve: Callable[[Array, Array], Array]
    """The log-quantile, from a signed probability and the parameter."""


def log_tails(signed: Array) -> tuple[Array, Array]:
    """The logs of the lower and the upper tail of a signed probability."""
    near, far = log(jnp.abs(signed)), log1p(-jnp.abs(signed))
    return jnp.where(signed > 0, near, far), jnp.where(signed > 0, far, near)


def rough_normal_score(log_tail: Array) -> Array:
    """The normal deviate with this upper tail, to 0.003 (Abramowitz and Stegun, 26.2.22)."""
    t = jnp.sqrt(-2 * log_tail)
    return t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))


def refine(
    guess: Array,
    log_lower: Array,
    log_upper: Array,
    tail: Callable[[Array], Tail],
    log_density_slopes: Callable[[Array], tuple[Array, Array]],
    spread: Array | float,
) -> Array:
    """Solve for log x by Householder's fourth-order steps; two or three suffice.

    `log_density_slopes` gives the first two derivatives of the log density of log X, and
    `spread` the scale on which it varies.
    """
    tolerance = (2e-4 if is_double(guess) else 2e-2) * spread

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, log_x, step = state
        resolution = 8 * epsilon(guess) * jnp.abs(log_x)
        return (count < _MAX_STEPS) & jnp.any(jnp.abs(step) > tolerance + resolution)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, log_x, step = state
        log_x = log_x + step
        here = tail(log_x)
        first, second = log_density_slopes(log_x)
        newton = (jnp.where(here.upper, log_upper, log_lower) - here.log_probability) / here.slope
        bend = newton * (first - here.slope)
        twist = bend * (bend - newton * here.slope) + newton * newton * second
        trusted = (jnp.abs(bend) < 0.6) & (jnp.abs(twist) < 1.5)
        top = jnp.where(trusted, newton * (1 + bend / 2), jnp.clip(newton, -3, 3))
        bottom = jnp.where(trusted, 1 + bend + twist / 6, 1 + jnp.clip(bend, 0, 4) / 2)
        return count + 1, log_x, top / bottom

    # The first step must run, and must start from the guess itself.
    _, log_x, step = lax.while_loop(
        lambda state: (state[0] == 0) | unfinished(state),
        advance,
        (jnp.int32(0), guess, jnp.zeros_like(guess)),
    )
    return log_x + step


def _parameter_slope(family: InvertibleLaw, log_x: Array, parameter: Array) -> Array:
    """d log x / d parameter at a fixed probability, by the implicit function theorem."""

    def implicit(log_x: Array, parameter: Array) -> Array:
        ones = jnp.ones_like(parameter)
        tail, change = jax.jvp(partial(family.tail, log_x), (parameter,), (ones,))
        return -change.log_probability / tail.slope

    return in_chunks(implicit, log_x, parameter, size=_CHUNK)


def _quantile_rule(family: InvertibleLaw, log_x: Array, inputs: Any, tangents: Any) -> Array:
    (signed, parameter), (signed_dot, parameter_dot) = inputs, tangents
    log_x_dot = jnp.zeros_like(log_x)
    if signed_dot is not None:
        tail = family.tail(log_x, parameter)
        probability = jnp.where(tail.upper == (signed < 0), jnp.abs(signed), 1 - jnp.abs(signed))
        log_x_dot += signed_dot / (probability * jnp.abs(tail.slope))
    if parameter_dot is not None:
        log_x_dot += parameter_dot * _parameter_slope(family, log_x, parameter)
    return log_x_dot


def signed_log_quantile(family: InvertibleLaw, signed: Array, parameter: Array) -> Array:
    """The log-quantile at a signed probability, which has the shape of the result."""
    at, fixed = lax.stop_gradient((signed, parameter))
    if parameter.size == 1 and signed.size >= WORTH_TABULATING:
        log_x = tabulated(lambda x: family.solve(x, fixed.reshape(())), at, signed=True)
    else:
        log_x = in_chunks(family.solve, at, fixed, size=_CHUNK)
    return with_derivative(log_x, partial(_quantile_rule, family), signed, parameter)


def reparameterized(family: InvertibleLaw, log_draw: Array, parameter: Array) -> Array:
    """Give a draw, however it was made, the derivative of the quantile that it equals."""

    def rule(log_x: Array, inputs: Any, tangents: Any) -> Array:
        return tangents[0] * _parameter_slope(family, log_x, inputs[0])

    return with_derivative(log_draw, rule, parameter)


def log_quantile(family: InvertibleLaw, p: Array, parameter: Array, upper: Array) -> Array:
    """The log-quantile at probability p of either tail; NaN where p is outside [0, 1]."""
    p, upper, _ = jnp.broadcast_arrays(p, upper, parameter)
    reflected = p > 0.5
    smaller = jnp.where(reflected, 1 - p, p)  # Exact, by Sterbenz's lemma.
    sign = jnp.where(upper != reflected, -1.0, 1.0).astype(p.dtype)
    interior = smaller >= tiny(p)
    log_x = signed_log_quantile(family, sign * jnp.where(interior, smaller, 0.5), parameter)
    edge = jnp.where((smaller >= 0) & (parameter == parameter), -sign * jnp.inf, jnp.nan)
    return jnp.where(interior, log_x, edge)


def log_probability(
    family: InvertibleLaw, log_x: Array, parameter: Array, upper: Array | bool
) -> Array:
    """The log of either tail at log x, which may be infinite."""
    log_x, upper, _ = jnp.broadcast_arrays(log_x, upper, parameter)
    at_edge = jnp.isinf(log_x)
    tail = family.tail(jnp.where(at_edge, 0, log_x), parameter)
    wanted = tail.upper == upper
    other = log1mexp(jnp.where(wanted, -1, tail.log_probability))
    edge = jnp.where((log_x > 0) == upper, -jnp.inf, 0 * parameter)
    return jnp.where(at_edge, edge, jnp.where(wanted, tail.log_probability, other))


def signed_normal_probability(z: Array) -> Array:
    """Φ(z) as a signed probability. It is flat beyond the reach of the dtype's derivatives."""
    reach = 25.0 if is_double(z) else 8.5
    sign = jnp.where(z > 0, -1.0, 1.0).astype(z.dtype)
    return sign * lax.erfc(jnp.minimum(-sign * z, reach) * 0.5**0.5) / 2
