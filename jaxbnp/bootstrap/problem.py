"""The minimum of one weighted loss, with the checks that it is one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp.bootstrap.bfgs import minimized

# Shares of what a draw typically gains: at which a smooth search stops, and two searches agree.
_TOLERANCE, _AGREEMENT = 1e-6, 1e-3
_MOST_SEARCHES, _AGREEING = 16, 2
# Each new search starts this many widths off, in turn.
_LEAPS, _PROBES = (1.0, 30.0), (1.0, 1 / 16, 1 / 256)


class Guide(NamedTuple):
    """What a point tells of the loss around it."""

    inverse: Array
    """Of the Hessian, if `is_curved`. Else it is that of the gradients' spread, up to a factor."""
    is_curved: Array
    gain: Array
    """About what a draw's minimum lies below the value here."""
    widths: Array
    """The step along each axis that raises the value by that much."""


def _inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """Of a symmetric one, made positive; its axes; and whether it was so already."""
    units = jnp.sqrt(abs(jnp.diagonal(matrix)))
    units = jnp.where(units > 0, units, 1)
    values, axes = jnp.linalg.eigh(jnp.nan_to_num(matrix / units[None] / units[:, None]))
    least, axes = 8 * jnp.finfo(matrix.dtype).eps, axes / units[:, None]
    inverse = jnp.matmul(axes / jnp.maximum(values, least)[None], axes.T, precision="highest")
    return inverse, axes, values[0] > least


@dataclass(frozen=True)
class Problem:
    loss: Callable[[Array, Any], Array]
    rows: Any
    weights: Array

    def _losses(self, x: Array) -> Array:
        return jax.vmap(self.loss, (None, 0))(x, self.rows).astype(x.dtype)

    def _slopes(self, x: Array) -> Array:
        return jax.vmap(jax.grad(self.loss), (None, 0))(x, self.rows)

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.weights.astype(values.dtype) * values)

    def _objective(self, x: Array) -> Array:
        return self._mean(self._losses(x))

    def _hessian(self, x: Array) -> Array:
        """A row at a time, since all at once would take the data's memory for each."""
        along = jax.linearize(jax.grad(self._objective), x)[1]
        return lax.map(along, jnp.eye(len(x), dtype=x.dtype))

    def guide(self, x: Array) -> Guide:
        (inverse, _, is_curved), slopes = _inverse(self._hessian(x)), self._slopes(x)
        slopes *= jnp.sqrt(self.weights).astype(x.dtype)[:, None]
        slopes /= jnp.maximum(abs(slopes).max(), 1)  # Their squares could overflow.
        of_spread = _inverse(jnp.matmul(slopes.T, slopes, precision="highest"))[0]
        value = self._mean(losses := self._losses(x))
        gain = self._mean(abs(losses - value)) * self._mean(self.weights.astype(x.dtype)) * len(x)

        def width(axis: Array) -> Array:
            def halved(log: Array, turn: Array) -> Array:
                is_short = self._objective(x + jnp.exp(log) * axis) < value + gain
                return log + jnp.where(is_short, 20, -20) * 0.5 ** turn.astype(x.dtype)

            return jnp.exp(loops.repeat(7, halved, jnp.zeros((), x.dtype)))

        widths = lax.map(width, jnp.eye(len(x), dtype=x.dtype))
        return Guide(jnp.where(is_curved, inverse, of_spread), is_curved, gain, widths)

    def settled(self, start: Array, guide: Guide | None = None) -> Array:
        """A minimum near `start`, or NaN. With no guide to that, each search makes its own.

        A smooth loss has no slope there, and one search shows it. Among kinks a search can stall,
        so more begin around the best end, until some in a row agree with it.
        """
        eps, leaps = jnp.finfo(start.dtype).eps, np.resize(_LEAPS, (1, _MOST_SEARCHES)).T
        leaps = leaps * np.random.default_rng(0).normal(size=(_MOST_SEARCHES, len(start)))
        leaps[0] *= 0 if guide else 1e-3  # A round number may sit on a kink or a saddle.

        def search(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, agreed, best, least = loop
            own = guide or self.guide(best)
            widths = own.widths
            if not guide:
                widths = jnp.minimum(widths, abs(best) + abs(best - start) + 1)
            near = best + jnp.asarray(leaps, start.dtype)[turn] * widths
            is_plain = own.is_curved & (turn == 0) & bool(guide)
            tolerance = jnp.where(is_plain, _TOLERANCE, 0).astype(start.dtype)
            end = minimized(self._objective, near, own.inverse, ~is_plain, tolerance)
            promise = jnp.sum(end.gradient * jnp.sum(own.inverse * end.gradient[None], axis=1))
            agrees = abs(end.value - least) <= _AGREEMENT * own.gain + 16 * eps * abs(end.value)
            agrees |= jnp.linalg.norm(end.x - best) <= 100 * eps * jnp.linalg.norm(best)
            is_better = end.value < least
            agreed = jnp.where(
                agrees & (turn > 0) & end.has_settled, agreed + 1, agreed * ~is_better
            )
            agreed = jnp.where(is_plain & (promise <= _AGREEMENT * own.gain), _AGREEING, agreed)
            return turn + 1, agreed, jnp.where(is_better, end.x, best), jnp.fmin(end.value, least)

        def is_open(loop: tuple[Array, ...]) -> Array:
            return (loop[0] < _MOST_SEARCHES) & (loop[1] < _AGREEING) & jnp.isfinite(loop[2]).all()

        first: Any = jnp.int32(0), jnp.int32(0), start, jnp.full((), jnp.inf, start.dtype)
        _, agreed, best, least = loops.while_loop(is_open, search, first)
        return jnp.where((agreed >= _AGREEING) & jnp.isfinite(least), best, jnp.nan)

    def _rises_all_round(self, x: Array, start: Array) -> Array:
        """Along each axis, the Hessian's own, and the way that the search came.

        If classes are separated, or parameters are redundant, it stays level along one of them.
        """
        ways = [jnp.eye(len(x), dtype=x.dtype), _inverse(self._hessian(x))[1].T, x - start]
        units = jnp.vstack(ways) / jnp.linalg.norm(jnp.vstack(ways), axis=1, keepdims=True)
        reach, losses = jnp.linalg.norm(x) + jnp.linalg.norm(x - start), self._losses(x)
        steps = jnp.maximum(reach, 1) * jnp.array(_PROBES, x.dtype)
        level = self._mean(losses + 16 * jnp.finfo(x.dtype).eps * abs(losses))

        def rises(way: Array) -> Array:
            return ~jnp.all(lax.map(lambda step: self._objective(x + step * way), steps) <= level)

        return lax.map(rises, jnp.vstack([units, -units])).all()

    def minimum(self, start: Array) -> Array:
        """The one that `start` leads to, or NaN if it is not one point."""
        x = self.settled(start)
        has_a_slope = jnp.any(self._slopes(x + 0.01 * (abs(x) + 1)) != 0)
        return jnp.where(has_a_slope & self._rises_all_round(x, start), x, jnp.nan)
