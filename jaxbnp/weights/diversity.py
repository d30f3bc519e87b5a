"""Hill numbers of all of a measure's jumps: the largest one by one, and the rest in bins.

Below the least jump drawn, J, a bin holds the jumps near J e^(-t). There are many, so its count is
drawn as a normal variable with the right mean and variance. Every order reads the same counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp.methods import FergusonKlass

LARGEST = FergusonKlass(248)
"""With its further jumps, this draws 256 exactly."""
# The trapezoid rule in log t, which reaches orders from 1e-6 above the discount up to 1e4.
_STEP = 0.25
_LOG_DEPTHS = np.arange(-16, 17, _STEP)
BINS = len(_LOG_DEPTHS)
_NEAR_ORDER_ONE = 0.1


def bins(dtype: np.dtype) -> tuple[Array, Array]:
    """The depths t, and the logs of their widths, as rows."""
    rows = np.exp(_LOG_DEPTHS[None]), _LOG_DEPTHS[None] + np.log(_STEP)
    return jnp.asarray(rows[0], dtype), jnp.asarray(rows[1], dtype)


class AllJumps(NamedTuple):
    """With a row for each path."""

    logs: Array
    log_least: Array
    log_counts: Array
    """The bins' mean counts, less `growth` times their depths, which float32 could not add."""
    growth: Array
    """The discount, or -inf if the jumps are finite in number."""
    normals: Array

    @classmethod
    def below(
        cls, logs: Array, log_intensity: Array, discount: Array, normals: Array
    ) -> "AllJumps":
        """From ranked jumps of the intensity c x^(-1-α) e^(-x), and log c."""
        (depths, log_widths), least = bins(logs.dtype), logs[:, -1:]
        counts = log_intensity - discount * least - jnp.exp(least - depths) + log_widths
        return cls(logs, least, counts, jnp.broadcast_to(discount, least.shape), normals)

    def scaled(self, log_factor: Array) -> "AllJumps":
        return self._replace(logs=self.logs + log_factor, log_least=self.log_least + log_factor)

    def with_more(self, logs: Array) -> "AllJumps":
        return self._replace(logs=jnp.concatenate([logs, self.logs], axis=1))

    def terms(self, order: Array | float) -> tuple[Array, Array]:
        """The logs and factors of those that add up to Σ jumpᵠ."""
        depths, growth = bins(self.logs.dtype)[0], jnp.maximum(self.growth, 0)
        is_any = self.log_least > -jnp.inf
        at_least = jnp.where(is_any, order * self.log_least, -jnp.inf)
        logs = [
            jnp.where(self.logs == -jnp.inf, -jnp.inf, order * self.logs),
            at_least + self.log_counts - (order - growth) * depths,
            at_least + self.log_counts / 2 - (order - growth / 2) * depths,
        ]
        factors = [jnp.ones_like(self.logs), jnp.ones_like(self.normals), self.normals]
        return jnp.concatenate(logs, axis=1), jnp.concatenate(factors, axis=1)

    def log_sum(self, order: Array | float = 1.0) -> Array:
        logs, factors = self.terms(order)
        return jax.nn.logsumexp(logs, axis=1, b=factors, keepdims=True)

    def hill_numbers(self, orders: Array) -> Array:
        """With a column for each order."""
        jumps = self.scaled(-self.logs.max(axis=1, keepdims=True))
        log_total = jumps.log_sum()
        own = jumps.scaled(-log_total)
        in_bins = own.log_least - bins(own.logs.dtype)[0]
        (logs, factors), sizes = own.terms(1.0), jnp.hstack([own.logs, in_bins, in_bins])
        masses = factors * jnp.exp(logs)
        sizes = jnp.where(masses == 0, 0, sizes)

        def log_number(order: Array) -> Array:
            step, log_sum = order - 1, own.log_sum(order)
            # Near order 1 the log of the sum is near 0, and has few digits.
            powers = jnp.expm1(jnp.minimum(step * sizes, 60))
            near = jnp.log1p(jnp.sum(masses * powers, axis=1, keepdims=True))
            found = -jnp.where(abs(log_sum) < _NEAR_ORDER_ONE, near, log_sum) / step
            found = jnp.where(step == 0, -jnp.sum(masses * sizes, axis=1, keepdims=True), found)
            found = jnp.where(order == jnp.inf, log_total, found)
            return jnp.where(order <= own.growth, jnp.inf, found)[:, 0]

        numbers = jnp.exp(lax.map(log_number, orders).T)
        return jnp.where(orders[None] == 0, numbers.round(), numbers)
