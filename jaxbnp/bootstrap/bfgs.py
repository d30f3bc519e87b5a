"""BFGS with a weak Wolfe line search, which also settles at a kink (Lewis and Overton 2013).

It is one loop with one evaluation in each turn, so that draws under `vmap` do not wait for each
other's line searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._xla import loops

_DESCENT, _CURVATURE = 1e-4, 0.9
_MOST_TRIALS, _MOST_IDLE, _TURNS, _TURNS_FOR_A_PARAMETER = 80, 8, 500, 100


class Search(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array
    """Of the Hessian, as far as it is known."""
    step: Array
    bracket: Array
    """Steps that were too short and too long."""
    trials: Array
    turns: Array
    first_gain: Array
    """What the first step promised, or 0 before it."""
    least_gain: Array
    idle: Array
    """The steps in a row that have neither lowered the value nor halved that least promise."""
    has_settled: Array


def minimized(
    objective: Callable[[Array], Array],
    start: Array,
    inverse: Array,
    rescales: Array,
    tolerance: Array,
) -> Search:
    """Where the search ends.

    It stops once a step promises this share of what the first did, or can no longer move. The
    first step `rescales` the inverse Hessian, if that is known only up to a factor.
    """
    evaluate, eps = jax.value_and_grad(objective), jnp.finfo(start.dtype).eps
    one, zero = jnp.ones((), start.dtype), jnp.int32(0)
    fresh = one, jnp.array([0, jnp.inf], start.dtype), zero

    def turn(now: Search) -> Search:
        direction = -jnp.matmul(now.inverse, now.gradient, precision="highest")
        x, slope = now.x + now.step * direction, jnp.sum(direction * now.gradient)
        value, gradient = evaluate(x)
        new_slope, noise = jnp.sum(direction * gradient), 8 * eps * abs(now.value)
        # Where rounding hides the fall, the slope must show that the step was not too long.
        falls = value < now.value + _DESCENT * now.step * slope - noise
        falls |= (value <= now.value + noise) & (new_slope <= -_CURVATURE * slope)
        falls &= jnp.isfinite(value + new_slope)
        is_taken = falls & (new_slope >= _CURVATURE * slope)
        low, high = bracket = jnp.where(jnp.stack([falls, ~falls]), now.step, now.bracket)
        is_stuck = (high < jnp.inf) & (
            jnp.all(now.x + low * direction == x)
            | (high - low <= 8 * eps * high)
            | (now.trials >= _MOST_TRIALS)
        )
        searching = now._replace(
            step=jnp.where(high < jnp.inf, (low + high) / 2, 2 * low),
            bracket=bracket,
            trials=now.trials + 1,
            has_settled=is_stuck & ~falls,
        )
        moved, change, is_first = x - now.x, gradient - now.gradient, now.first_gain == 0
        inverse = now.inverse * jnp.where(is_first & rescales, now.step, 1)
        pulled, bend = jnp.matmul(inverse, change, precision="highest"), jnp.sum(moved * change)
        outer = jnp.outer(moved / bend, moved * (1 + jnp.sum(change * pulled) / bend) / 2 - pulled)
        inverse = jnp.where(bend > 0, inverse + outer + outer.T, inverse)
        gain = jnp.sum(gradient * jnp.matmul(inverse, gradient, precision="highest"))
        first_gain = jnp.where(is_first, -now.step * slope, now.first_gain)
        idle = jnp.where((value < now.value - noise) | (gain < now.least_gain / 2), 0, now.idle + 1)
        has_settled = (gain <= tolerance * first_gain) | (idle >= _MOST_IDLE)
        gains = first_gain, jnp.minimum(gain, now.least_gain)
        taken = Search(x, value, gradient, inverse, *fresh, now.turns, *gains, idle, has_settled)
        return jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), taken, searching)._replace(
            turns=now.turns + 1
        )

    def is_unfinished(now: Search) -> Array:
        is_sound = jnp.isfinite(now.value + now.gradient.sum() + now.step)
        return (
            ~now.has_settled & is_sound & (now.turns < _TURNS + _TURNS_FOR_A_PARAMETER * len(start))
        )

    rest = zero, 0 * one, jnp.inf * one, zero, jnp.bool_(False)
    first = Search._make([start, *evaluate(start), inverse, *fresh, *rest])
    return loops.while_loop(is_unfinished, turn, first)
