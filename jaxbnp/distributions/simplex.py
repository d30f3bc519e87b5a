"""What the two laws on the simplex share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import POSITIVE, Domain
from jaxbnp._support.tfp import RebuiltUnchecked, tfb, tfd

_TOLERANCE = 1e-4
_SUMS_TO_ONE = Domain("1", lambda total: abs(total - 1) <= _TOLERANCE)


class SimplexDistribution(RebuiltUnchecked, tfd.AutoCompositeTensorDistribution):
    def __init__(self, dtype: Any, parameters: dict[str, Any]) -> None:
        super().__init__(
            dtype=dtype,
            reparameterization_type=tfd.FULLY_REPARAMETERIZED,
            validate_args=parameters["validate_args"],
            allow_nan_stats=parameters["allow_nan_stats"],
            parameters=parameters | {"_checked": True},
            name=parameters["name"],
        )

    def _sample_log(self, n: int, seed: Array) -> Array:
        raise NotImplementedError

    def _log_prob_inside(self, x: Array) -> Array:
        raise NotImplementedError

    def _sample_n(self, n: int, seed: Array) -> Array:
        # A weight that underflows is raised to the smallest float, to stay in the support.
        return jnp.maximum(jnp.exp(self._sample_log(int(n), seed)), jnp.finfo(self.dtype).tiny)

    def _log_prob(self, x: Array) -> Array:
        if x.shape[-1:] != tuple(self.event_shape):
            raise ValueError(f"x must end in the shape {tuple(self.event_shape)}, got {x.shape}")
        if self.validate_args:
            POSITIVE.check("x", x)
            _SUMS_TO_ONE.check("the sum of x", x.sum(axis=-1))
        outside = jnp.any(x <= 0, axis=-1) | (jnp.abs(x.sum(axis=-1) - 1) > _TOLERANCE)
        inside = self._log_prob_inside(jnp.where(outside[..., None], 1 / x.shape[-1], x))
        return jnp.where(outside, -jnp.inf, inside)

    def _event_shape_tensor(self) -> Any:
        return np.asarray(tuple(self._event_shape()), np.int32)

    def _default_event_space_bijector(self) -> Any:
        return tfb.SoftmaxCentered(validate_args=self.validate_args)
