"""Algorithms A and D: upper-tail quantiles at Γᵢ / Γₙ₊₁, normalized.

The bijectors are imported on use, because they load TFP.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.fusion import where_once
from jaxbnp.measure import Weights
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import Noise
from jaxbnp.weights.normalize import normalize_ranked, without_residual


def _smaller_tails(noise: Noise, n: int) -> tuple[Array, Array]:
    """The smaller of Γᵢ / Γₙ₊₁ and its complement, and whether it is the first."""
    above, below = noise.ordered_uniforms(n)
    signed = where_once(above < below, -above, below)
    return jnp.abs(signed), signed < 0


def dirichlet(noise: Noise, concentration: Array, n: int) -> Weights:
    from jaxbnp.bijectors import GammaQuantile

    p, upper = _smaller_tails(noise, n)
    quantile = GammaQuantile(concentration / n, upper=upper, log=True)
    return without_residual(normalize_ranked(quantile.forward(p)))


def dirichlet_squares(concentration: Array, n: int) -> Array:
    """E Σ wᵢ² under Algorithm A, whose weights are a sorted symmetric Dirichlet(θ/n)."""
    return (1 + concentration / n) / (1 + concentration)


@dataclass(frozen=True)
class GammaQuantiles(Construction):
    """Algorithm A."""

    concentration: Array

    def draw(self, noise: Noise) -> Weights:
        return dirichlet(noise, self.concentration, self.method.n)

    def variance_ratio(self, true_squares: Array) -> Array:
        return dirichlet_squares(self.concentration, self.method.n) / true_squares


@dataclass(frozen=True)
class InverseGaussianQuantiles(Construction):
    """Algorithm D."""

    concentration: Array

    def draw(self, noise: Noise) -> Weights:
        from jaxbnp.bijectors import InverseGaussianQuantile

        n = self.method.n
        p, upper = _smaller_tails(noise, n)
        # The paper's law has mean θ/n and shape (θ/n)². This is that law over its mean.
        quantile = InverseGaussianQuantile(1.0, self.concentration / n, upper=upper, log=True)
        return without_residual(normalize_ranked(quantile.forward(p)))

    def variance_ratio(self, true_squares: Array) -> Array:
        """The weights are the exact masses of n equal cells."""
        n = self.method.n
        return (1 / n + (1 - 1 / n) * true_squares) / true_squares
