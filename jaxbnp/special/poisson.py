"""The Poisson law's log, and sums over its values at a cost of the root of its rate.

A term that bends no more than 1 / j! is smooth on the scale √j. So a sum of such terms equals that
over nodes which start as 0, 1, 2, … and then spread out smoothly, each weighted by its spacing.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxbnp._xla import loops
from jaxbnp._xla.exps import exp_remainder
from jaxbnp._xla.logs import log, log1p
from jaxbnp.special.log_gamma import STIRLING_FROM, stirling_remainder

State = TypeVar("State")

_NODES_AT_ONCE = 64
_WHOLE_NODES, _BEND, _SPREAD = 32, 2.0, 0.1


def log_ratio(x: Array, y: Array) -> Array:
    """log x / y, with all its digits near 0."""
    is_near = 2 * x > y
    return jnp.where(is_near, log1p(jnp.where(is_near, x - y, 0) / y), log(x / y))


def log_poisson(j: Array, rate: Array) -> Array:
    """For real j ≥ 0. No large terms cancel, so that float32 serves any rate."""
    few, many = jnp.minimum(j, STIRLING_FROM), jnp.maximum(j, STIRLING_FROM)
    deviance = many * exp_remainder(log_ratio(rate, many))
    stirling = -deviance - log(2 * math.pi * many) / 2 - stirling_remainder(many)
    return jnp.where(j < STIRLING_FROM, few * log(rate) - rate - gammaln(few + 1), stirling)


def node(number: Array) -> tuple[Array, Array]:
    """Its place, and the spacing there."""
    x = (number - _WHOLE_NODES) / _BEND
    beyond = _BEND * jnp.logaddexp(x, 0)
    return number + _SPREAD * beyond**2, 1 + 2 * _SPREAD * beyond * lax.logistic(x)


def over_nodes(step: Callable[[State, Array], State], blank: State, rate: Array) -> State:
    """Hand `step` the numbers of the nodes, some at a time, as far as a Poisson law can reach."""
    reach = rate + 10 * jnp.sqrt(rate) + 20
    count = jnp.max(jnp.nan_to_num(_WHOLE_NODES + jnp.sqrt(reach / _SPREAD), nan=1.0))

    def further(loop: tuple[Array, State]) -> tuple[Array, State]:
        first, state = loop
        return first + _NODES_AT_ONCE, step(state, first + lax.iota(rate.dtype, _NODES_AT_ONCE))

    first = jnp.zeros((), rate.dtype), blank
    return loops.while_loop(lambda loop: loop[0] < count, further, first)[1]


def log_means(
    log_term: Callable[[Array], Array], log_values: Callable[[Array], list[Array]], rate: Array
) -> tuple[Array, Array, Array]:
    """Of terms that fall at least as a Poisson law does: the logs of the largest, of their sum
    over that, and of the mean of each value. It has derivatives in forward mode only."""

    def add(state: tuple[Array, Array], numbers: Array) -> tuple[Array, Array]:
        (old_top, old), (j, spacing) = state, node(numbers)
        logs = log_term(j) + log(spacing)
        top = jnp.maximum(old_top, lax.stop_gradient(logs.max()))
        rows = (logs - top)[None] + jnp.stack([jnp.zeros_like(j), *log_values(j)])
        rows = jnp.concatenate([(old + (old_top - top))[:, None], rows], axis=1)
        tops = lax.stop_gradient(rows.max(axis=1))
        return top, tops + log(jnp.exp(rows - tops[:, None]).sum(axis=1))

    least = jnp.finfo(rate.dtype).min / 4
    blank = jnp.full_like(rate, least), jnp.full(1 + len(log_values(rate)), least, rate.dtype)
    top, logs = over_nodes(add, blank, lax.stop_gradient(rate))
    return top, logs[0], logs[1:] - logs[0]
