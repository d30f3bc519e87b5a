"""Algorithms A and D: upper-tail quantiles at Γᵢ / Γₙ₊₁, normalized.

The bijectors are imported on use, because they load TFP.
"""

import jax.numpy as jnp
from jax import Array

from jaxbnp._xla.fusion import materialize
from jaxbnp.measure import Weights
from jaxbnp.weights.noise import Noise
from jaxbnp.weights.normalize import normalize_ranked, without_residual


def _smaller_tails(noise: Noise, n: int) -> tuple[Array, Array]:
    """The smaller of Γᵢ / Γₙ₊₁ and its complement, and whether it is the first."""
    above, below = noise.ordered_uniforms(n)
    signed = materialize(jnp.where(above < below, -above, below))
    return jnp.abs(signed), signed < 0


def dirichlet(noise: Noise, concentration: Array, n: int) -> Weights:
    from jaxbnp.bijectors import GammaQuantile

    p, upper = _smaller_tails(noise, n)
    quantile = GammaQuantile(concentration / n, upper=upper, log=True)
    return without_residual(normalize_ranked(quantile.forward(p)))


def inverse_gaussian(noise: Noise, concentration: Array, n: int) -> Weights:
    from jaxbnp.bijectors import InverseGaussianQuantile

    p, upper = _smaller_tails(noise, n)
    # The paper's law has mean θ/n and shape (θ/n)². This is that law over its mean.
    quantile = InverseGaussianQuantile(1.0, concentration / n, upper=upper, log=True)
    return without_residual(normalize_ranked(quantile.forward(p)))
