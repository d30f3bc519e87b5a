"""Partitions under the Pitman-Yor process: V(n, k) = ∏ (θ + iα) / ((θ + 1)…(θ + n - 1))."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import is_traced
from jaxbnp._support.polynomial import polynomial
from jaxbnp._xla import loops
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.pytrees import pytree
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.elementary import scaled_expm1, scaled_log1p, softplus
from jaxbnp.special.log_gamma import log_stepped_rising
from jaxbnp.weights.noise import KeyNoise

_BERNOULLI = (1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66)
_DIRECT_TERMS = 24


def _beyond_the_log(alpha: Array, x: Array) -> Array:
    """log(Γ(x + α) / Γ(x)) / α - log x for large x, by the series in Bernoulli polynomials."""

    def term(k: int) -> Array:
        powers = [math.comb(k, i) * _BERNOULLI[k - i] for i in range(1, k + 1)]
        return (-1) ** k * polynomial(powers, alpha) / (k * (k - 1))

    return polynomial([term(k) for k in range(2, len(_BERNOULLI) + 1)], 1 / x) / x


@pytree
@dataclass(frozen=True)
class PitmanYorPartitions(PartitionLaw):
    discount: Array
    concentration: Array

    @property
    def shift(self) -> Array:
        return self.concentration

    def log_scaled_v(self, n: Array, k: Array) -> Array:
        return log_stepped_rising(self.concentration + self.discount, self.discount, k - 1)

    def log_odds(self, n: Array, k: Array) -> Array:
        return log(self.concentration + k * self.discount)

    def draw_log_mass(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        """ω is α Gamma(θ / α + k), which tends to θ with α."""
        odds = self.concentration + k * self.discount
        if not is_traced(self.discount) and not np.any(np.asarray(self.discount)):
            return log(odds)
        shape = jnp.minimum(odds / self.discount, 1e18)
        return log(odds / shape) + noise.log_gamma(shape, 1).reshape(())

    def tie_chance(self) -> Array:
        return (1 - self.discount) / (1 + self.concentration)

    def typical_mass(self, n: Any, k: Any) -> Any:
        xp: Any = jnp if is_traced(self, n, k) else np
        return xp.add(*xp.broadcast_arrays(self.concentration, (k + 1) * self.discount))

    def expected_num_clusters(self, n: Array) -> Array:
        return 1 + self.expected_new_clusters(jnp.ones_like(n), jnp.ones_like(n), n - 1)

    def expected_new_clusters(self, n: Array, k: Array, more: Array) -> Array:
        """(θ + kα) (∏ (1 + α / (θ + n + i)) - 1) / α over i < more, in a form good at α = 0."""
        alpha, first = self.discount, self.concentration + n
        i = jnp.arange(_DIRECT_TERMS, dtype=alpha.dtype)
        head = jnp.sum(jnp.where(i < more, scaled_log1p(alpha, 1 / (first + i)), 0))
        start, rest = first + _DIRECT_TERMS, jnp.maximum(more - _DIRECT_TERMS, 0)
        series = _beyond_the_log(alpha, start + rest) - _beyond_the_log(alpha, start)
        growth = scaled_expm1(alpha, head + (log1p(rest / start) + series))
        return (self.concentration + k * alpha) * growth

    def draw_log_unseen(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        """What is left of the stick. The first piece is that of all the blocks seen."""
        j = jnp.arange(more, dtype=n.dtype)[None]
        is_absent = (j == 0) & (n == 0)
        taken = jnp.where(j == 0, n - k * self.discount, 1 - self.discount)
        left = self.concentration + (k + j) * self.discount
        logs = [noise.log_gamma(jnp.where(is_absent, 1, a), more) for a in (taken, left)]
        return -jnp.cumsum(jnp.where(is_absent, 0, softplus(logs[0] - logs[1])), axis=1)

    def opens_cluster(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        """The Chinese restaurant. It counts in integers, since float32 stops at 2**24."""
        alpha, theta = self.discount, self.concentration

        def seat(opened: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            seated, clusters = n + step[0].astype(n.dtype), k + opened.astype(n.dtype)
            is_new = (seated == 0) | (step[1] * (theta + seated) < theta + clusters * alpha)
            return opened + is_new.astype(opened.dtype), is_new

        steps = jnp.arange(more, dtype=jnp.int32), noise.stream.uniform((more, noise.paths, 1))
        return loops.scan(seat, jnp.zeros((noise.paths, 1), jnp.int32), steps)[1][..., 0].T
