"""Partitions under the Pitman-Yor process: V(n, k) = ∏ (θ + iα) / ((θ + 1)…(θ + n - 1))."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxbnp._xla import loops
from jaxbnp._xla.logs import log
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.elementary import scaled_expm1, scaled_log1p
from jaxbnp.special.log_gamma import log_rising
from jaxbnp.weights.noise import KeyNoise


@register_dataclass
@dataclass(frozen=True)
class PitmanYorPartitions(PartitionLaw):
    discount: Array
    concentration: Array

    def log_v(self, n: Array, k: Array, capacity: int) -> Array:
        i = jnp.arange(1, max(capacity, 1), dtype=self.discount.dtype)
        opened = jnp.sum(jnp.where(i < k, log(self.concentration + i * self.discount), 0))
        return opened - log_rising(self.concentration + 1, n - 1)

    def log_odds(self, n: Array, k: Array) -> Array:
        return log(self.concentration + k * self.discount)

    def tie_chance(self) -> Array:
        return (1 - self.discount) / (1 + self.concentration)

    def expected_num_clusters(self, n: int) -> Array:
        """1 + (θ + α) (∏ (1 + α / (θ + i)) - 1) / α over 0 < i < n, in a form good at α = 0."""
        discount, concentration = self.discount, self.concentration
        i = jnp.arange(1, n, dtype=discount.dtype)
        exponent = jnp.sum(scaled_log1p(discount, 1 / (concentration + i)))
        return 1 + (concentration + discount) * scaled_expm1(discount, exponent)

    def opens_cluster(self, noise: KeyNoise, n: int) -> Array:
        """The Chinese restaurant."""
        discount, concentration = self.discount, self.concentration

        def seat(k: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            seated, uniform = step
            is_new = (seated == 0) | (
                uniform * (concentration + seated) < concentration + k * discount
            )
            return k + is_new.astype(k.dtype), is_new

        steps = jnp.arange(n, dtype=discount.dtype), noise.stream.uniform((n, noise.paths, 1))
        return loops.scan(seat, jnp.zeros((noise.paths, 1), discount.dtype), steps)[1][..., 0].T
