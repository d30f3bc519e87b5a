"""Closed Pitman-Yor stick-breaking weights."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import as_count, float_dtype
from jaxbnp._support.shapes import align, along_last
from jaxbnp._support.tfp import ParameterProperties, tfb
from jaxbnp.distributions.simplex import SimplexDistribution
from jaxbnp.methods import StickBreaking
from jaxbnp.processes.pitman_yor import PitmanYorProcess
from jaxbnp.special.log_gamma import log_beta


class PitmanYorWeights(SimplexDistribution):
    """The n weights of `StickBreaking(n, close=True)`, a generalized Dirichlet law.

    Stick i takes a Beta(1 - α, θ + iα) share of what is left, and the last takes the rest.

    Args:
        discount: α, in [0, 1).
        concentration: θ > -α. The two broadcast to the batch.
        n: The length of a draw, at least 2.
        validate_args: Whether to check the points that it is given.
        allow_nan_stats: As in TFP.
        name: TFP's name for it.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.distributions.PitmanYorWeights(0.0, 1.0, 3).mean().tolist()
        [0.5, 0.25, 0.25]
    """

    def __init__(
        self,
        discount: ArrayLike,
        concentration: ArrayLike,
        n: int,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "PitmanYorWeights",
        *,
        _checked: bool = False,
    ) -> None:
        if not _checked:
            discount, concentration = PitmanYorProcess(discount, concentration).parameters.values()
        self._discount: Any = discount
        self._concentration: Any = concentration
        self._n = as_count("n", n, minimum=2)
        parameters = {
            "discount": self._discount,
            "concentration": self._concentration,
            "n": self._n,
        }
        options = {"validate_args": validate_args, "allow_nan_stats": allow_nan_stats, "name": name}
        super().__init__(float_dtype(discount), parameters | options)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: None = None) -> dict[str, Any]:
        return {
            "discount": ParameterProperties(default_constraining_bijector_fn=tfb.Sigmoid),
            "concentration": ParameterProperties(default_constraining_bijector_fn=tfb.Softplus),
        }

    @property
    def discount(self) -> Array:
        """α."""
        return self._discount

    @property
    def concentration(self) -> Array:
        """θ."""
        return self._concentration

    @property
    def n(self) -> int:
        """The number of weights."""
        return self._n

    def _event_shape(self) -> Any:
        return (self.n,)

    def _process(self) -> PitmanYorProcess:
        return PitmanYorProcess(self.discount, self.concentration)

    def _beta_shapes(self) -> tuple[Array, Array]:
        """Of the first n - 1 sticks, along the last axis."""
        alpha, theta = jnp.broadcast_arrays(*self._process().masked_parameters())
        b = theta[..., None] + alpha[..., None] * along_last(jnp.arange(1, self.n), alpha)
        return jnp.broadcast_to(1 - alpha[..., None], b.shape), b

    def _sample_log(self, n: int, seed: Array) -> Array:
        method = StickBreaking(self.n, close=True)
        return self._process().sample_weights(seed, n, method=method).log_weights

    def _log_prob_inside(self, x: Array) -> Array:
        x, a, b = align(x, *self._beta_shapes())
        # Summed from the far end, so that a tiny remainder is not 1 minus something.
        log_left = jnp.log(lax.cumsum(x, x.ndim - 1, reverse=True))
        before, after = log_left[..., :-1], log_left[..., 1:]
        kernel = (a - 1) * (jnp.log(x[..., :-1]) - before) + (b - 1) * (after - before)
        return jnp.sum(kernel - log_beta(a, b) - before, axis=-1)

    @staticmethod
    def _expand(taken: Array, kept: Array) -> Array:
        """takenᵢ · kept₁ ⋯ keptᵢ₋₁, where the last stick takes all."""
        left = jnp.cumulative_prod(kept, axis=-1, include_initial=True)
        return left * jnp.concatenate([taken, jnp.ones_like(taken[..., :1])], axis=-1)

    def _mean(self) -> Array:
        a, b = self._beta_shapes()
        return self._expand(a / (a + b), b / (a + b))

    def _variance(self) -> Array:
        a, b = self._beta_shapes()
        scale = (a + b) * (a + b + 1)
        return self._expand(a * (a + 1) / scale, b * (b + 1) / scale) - self._mean() ** 2

    def _covariance(self) -> Array:
        # Weighting the law by wⱼ adds 1 to b for each earlier stick, so for i < j,
        # E wᵢwⱼ = E wⱼ times the mean of wᵢ under those shapes.
        (a, b), mean = self._beta_shapes(), self._mean()
        shifted = self._expand(a / (a + b + 1), (b + 1) / (a + b + 1))
        upper = jnp.triu((shifted - mean)[..., None] * mean[..., None, :], 1)
        diagonal = jnp.multiply(
            *align(jnp.eye(self.n, dtype=mean.dtype), self._variance()[..., None])
        )
        return upper + jnp.swapaxes(upper, -1, -2) + diagonal
