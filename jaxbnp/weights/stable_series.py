"""Algorithm B: Γᵢ^(-1/α), normalized."""

from jax import Array

from jaxbnp.measure import Weights
from jaxbnp.weights.noise import Noise
from jaxbnp.weights.normalize import normalize_ranked, without_residual


def log_weights(noise: Noise, discount: Array, runs: int, n: int) -> Array:
    """Independent runs of the series, shaped (paths, runs, n)."""
    return normalize_ranked(noise.log_arrivals(runs, n) * (-1 / discount.reshape(-1, 1, 1)))


def stable_series(noise: Noise, discount: Array, n: int) -> Weights:
    return without_residual(log_weights(noise, discount, 1, n)[:, 0])
