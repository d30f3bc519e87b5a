"""Partitions under the Pitman-Yor process: V(n, k) = ∏ (θ + iα) / ((θ + 1)…(θ + n - 1))."""

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla import loops
from jaxbnp._xla.logs import log
from jaxbnp.special.elementary import scaled_expm1, scaled_log1p
from jaxbnp.special.log_gamma import log_rising
from jaxbnp.weights.noise import KeyNoise


def log_v(discount: Array, concentration: Array, n: Array, k: Array, capacity: int) -> Array:
    """For 1 ≤ k ≤ capacity."""
    i = jnp.arange(1, max(capacity, 1), dtype=discount.dtype)
    opened = jnp.sum(jnp.where(i < k, log(concentration + i * discount), 0))
    return opened - log_rising(concentration + 1, n - 1)


def expected_num_clusters(discount: Array, concentration: Array, n: int) -> Array:
    """1 + (θ + α) (∏ (1 + α / (θ + i)) - 1) / α over 0 < i < n, in a form that holds at α = 0."""
    i = jnp.arange(1, n, dtype=discount.dtype)
    exponent = jnp.sum(scaled_log1p(discount, 1 / (concentration + i)))
    return 1 + (concentration + discount) * scaled_expm1(discount, exponent)


def opens_cluster(noise: KeyNoise, discount: Array, concentration: Array, n: int) -> Array:
    """Which of n items open a cluster, in the Chinese restaurant."""

    def seat(k: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        seated, uniform = step
        is_new = (seated == 0) | (uniform * (concentration + seated) < concentration + k * discount)
        return k + is_new.astype(k.dtype), is_new

    steps = jnp.arange(n, dtype=discount.dtype), noise.stream.uniform((n, noise.paths, 1))
    return loops.scan(seat, jnp.zeros((noise.paths, 1), discount.dtype), steps)[1][..., 0].T
