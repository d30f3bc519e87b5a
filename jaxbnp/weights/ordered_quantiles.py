"""Algorithms A and D: upper-tail quantiles at Γᵢ / Γₙ₊₁, normalized.

The bijectors are imported on use, because they load TFP.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.derivative import constant
from jaxbnp._xla.table import WORTH_TABULATING, tabulated
from jaxbnp.measure import Weights
from jaxbnp.special.gamma import GAMMA
from jaxbnp.special.inverse_gaussian import INVERSE_GAUSSIAN
from jaxbnp.special.inversion import Family, reparameterized
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import Noise
from jaxbnp.weights.normalize import normalize_ranked, without_residual


def _normalized_quantiles(
    noise: Noise, n: int, bijector: Callable[..., Any], family: Family, parameter: Array
) -> Weights:
    """`bijector(parameter, **options)` is the quantile function of the family's law."""

    def log_quantiles(parameter: Array, odds: Array) -> Array:
        upper = odds > 1
        smaller_tail = jnp.where(upper, 1, odds) / (1 + odds)
        return bijector(parameter, upper=upper, log=True).forward(smaller_tail)

    odds = noise.ordered_odds(n)
    if noise.is_smooth or parameter.size > 1 or odds.size < WORTH_TABULATING:
        log_jumps = log_quantiles(parameter, odds)
    else:
        shared = parameter.reshape(())
        log_jumps = tabulated(partial(log_quantiles, constant(shared)), odds, rows_are_sorted=True)
        log_jumps = reparameterized(family, log_jumps, shared)
    return without_residual(normalize_ranked(log_jumps))


def dirichlet(noise: Noise, concentration: Array, n: int) -> Weights:
    from jaxbnp.bijectors import GammaQuantile

    return _normalized_quantiles(noise, n, GammaQuantile, GAMMA, concentration / n)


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

        def bijector(log_shape: Array, **options: Any) -> Any:
            """The paper's law has mean θ/n and shape (θ/n)². This is that law over its mean."""
            return InverseGaussianQuantile(1.0, jnp.exp(log_shape), **options)

        n = self.method.n
        log_shape = jnp.log(self.concentration / n)
        return _normalized_quantiles(noise, n, bijector, INVERSE_GAUSSIAN, log_shape)

    def variance_ratio(self, true_squares: Array) -> Array:
        """The weights are the exact masses of n equal cells."""
        n = self.method.n
        return (1 / n + (1 - 1 / n) * true_squares) / true_squares
