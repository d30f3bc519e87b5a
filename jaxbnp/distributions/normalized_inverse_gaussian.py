"""The normalized inverse-Gaussian law on the simplex."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE, checked_floats, float_dtype
from jaxbnp._support.shapes import align, along_last
from jaxbnp._support.tfp import ParameterProperties, tfb
from jaxbnp.distributions.simplex import SimplexDistribution
from jaxbnp.processes.inverse_gaussian import NormalizedInverseGaussianProcess
from jaxbnp.variates.stream import Stream
from jaxbnp.variates.wald import draw_log_inverse_gaussian


def _log_scaled_bessel(order: float, z: Array) -> Array:
    """log e^z K(z) = log ½ ∫ exp(order · t - z (cosh t - 1)) dt, about the integrand's mode."""
    fixed = lax.stop_gradient(z)[..., None]
    w, step = jnp.linspace(-5.2, 3.0, 256, retstep=True, dtype=z.dtype)
    w, width = along_last(w, z), lax.rsqrt(jnp.hypot(fixed, order))
    t = jnp.arcsinh(order / fixed) + width * jnp.sinh(w)
    t = jnp.maximum(t, -80)  # Beyond this the terms are 0, and sinh² would overflow float32.
    log_terms = order * t - 2 * z[..., None] * jnp.sinh(t / 2) ** 2
    return jax.nn.logsumexp(log_terms, axis=-1, b=width * jnp.cosh(w) * step / 2)


class NormalizedInverseGaussian(SimplexDistribution):
    """Independent inverse-Gaussian variables of means γᵢ and shapes γᵢ², over their sum.

    The process of concentration θ gives a partition masses of this law, with γᵢ = θ H(Aᵢ).

    Args:
        concentration: γ, shaped as the batch + (k,), with k ≥ 2.
        validate_args: Whether to check the points that it is given.
        allow_nan_stats: As in TFP.
        name: TFP's name for it.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.distributions.NormalizedInverseGaussian([1.0, 3.0]).mean().tolist()
        [0.25, 0.75]
    """

    def __init__(
        self,
        concentration: ArrayLike,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "NormalizedInverseGaussian",
        *,
        _checked: bool = False,
    ) -> None:
        if not _checked:
            (gamma,) = checked_floats(concentration=(concentration, POSITIVE))
            if gamma.ndim == 0 or gamma.shape[-1] < 2:
                raise ValueError(f"concentration must have shape (..., k ≥ 2), got {gamma.shape}")
            concentration = jnp.asarray(gamma)
        self._concentration: Any = concentration
        options = {"validate_args": validate_args, "allow_nan_stats": allow_nan_stats, "name": name}
        super().__init__(
            float_dtype(concentration), {"concentration": self._concentration, **options}
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: None = None) -> dict[str, Any]:
        positive = ParameterProperties(event_ndims=1, default_constraining_bijector_fn=tfb.Softplus)
        return {"concentration": positive}

    @property
    def concentration(self) -> Array:
        """γ, along the last axis."""
        return self._concentration

    def _event_shape(self) -> Any:
        return self.concentration.shape[-1:]

    def _sample_log(self, n: int, seed: Array) -> Array:
        log_gamma = jnp.log(POSITIVE.or_nan(self.concentration))[None]
        stream, shape = Stream.from_key(seed, self.dtype), (n, *self.concentration.shape)
        return jax.nn.log_softmax(log_gamma + draw_log_inverse_gaussian(stream, log_gamma, shape))

    def _log_prob_inside(self, x: Array) -> Array:
        """Lijoi, Mena and Prünster (2005), equation 3, with Σ γᵢ²/xᵢ = (Σ γᵢ)² (1 + excess)."""
        x, gamma = align(x, POSITIVE.or_nan(self.concentration))
        total, k = gamma.sum(axis=-1), gamma.shape[-1]
        excess = jnp.sum((gamma / total[..., None] - x) ** 2 / x, axis=-1)
        stretch = jnp.sqrt(1 + excess)
        bessel = _log_scaled_bessel(k / 2, total * stretch) - total * excess / (1 + stretch)
        powers = jnp.sum(jnp.log(gamma) - 1.5 * jnp.log(x), axis=-1)
        return bessel + powers - k / 2 * jnp.log(2 * math.pi * total * stretch) + math.log(2)

    def _mean(self) -> Array:
        return self.concentration / self.concentration.sum(axis=-1, keepdims=True)

    def _xi(self) -> Array:
        return NormalizedInverseGaussianProcess(self.concentration.sum(axis=-1, keepdims=True)).xi()

    def _variance(self) -> Array:
        return self._mean() * (1 - self._mean()) / self._xi()

    def _covariance(self) -> Array:
        mean = self._mean()
        identity, others = align(jnp.eye(mean.shape[-1], dtype=mean.dtype), mean[..., None, :])
        return (mean / self._xi())[..., None] * (identity - others)
