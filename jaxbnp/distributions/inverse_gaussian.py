"""The inverse-Gaussian law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbnp import variates
from jaxbnp._support.checks import POSITIVE, checked_floats, float_dtype
from jaxbnp._support.shapes import align
from jaxbnp._support.tfp import RebuiltUnchecked, tfb, tfd
from jaxbnp.special import inverse_gaussian as kernels
from jaxbnp.special.inversion import log_probability


class InverseGaussian(RebuiltUnchecked, tfd.InverseGaussian):
    """TFP's inverse-Gaussian law, plus a quantile function.

    Its draws and both tails stay accurate at extreme parameters, which broadcast to its batch.

    Args:
        loc: The mean, which is positive.
        concentration: The shape, which is positive.
        validate_args: Whether to check the points that it is given.
        allow_nan_stats: As in TFP.
        name: TFP's name for it.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.distributions.InverseGaussian(1.0, 1.0).quantile(0.5):.3f}")
        0.676
    """

    def __init__(
        self,
        loc: ArrayLike,
        concentration: ArrayLike,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "InverseGaussian",
        *,
        _checked: bool = False,
    ) -> None:
        if not _checked:
            given = checked_floats(loc=(loc, POSITIVE), concentration=(concentration, POSITIVE))
            loc, concentration = map(jnp.asarray, given)
        self._loc, self._concentration = loc, concentration
        options = {"validate_args": validate_args, "allow_nan_stats": allow_nan_stats, "name": name}
        parameters = {"loc": loc, "concentration": concentration, "_checked": True, **options}
        # The parent's own `__init__` would convert and check whatever JAX has put in the leaves.
        tfd.Distribution.__init__(
            self, float_dtype(loc), tfd.FULLY_REPARAMETERIZED, parameters=parameters, **options
        )

    @classmethod
    def _parameter_properties(cls, dtype: object, num_classes: None = None) -> dict[str, object]:
        return tfd.InverseGaussian.parameter_properties(dtype, num_classes)

    def _parameter_control_dependencies(self, is_init: bool) -> list[object]:
        return []  # The parent's would refuse a gradient too.

    def _standardized(self, x: Array) -> tuple[Array, Array]:
        x, log_mean, log_phi = align(x, *kernels.standardize(self.loc, self.concentration))
        return jnp.log(jnp.maximum(x, 0)) - log_mean, log_phi

    def _sample_n(self, n: int, seed: Array) -> Array:
        shape = (int(n), *self.batch_shape)
        return variates.inverse_gaussian(seed, self.loc, self.concentration, shape)

    def _log_prob(self, x: Array) -> Array:
        outside = (x <= 0) | (x == jnp.inf)
        x = jnp.where(outside, 1, x)
        return jnp.where(
            outside, -jnp.inf, kernels.log_density_of_log(*self._standardized(x)) - jnp.log(x)
        )

    def _log_cdf(self, x: Array) -> Array:
        return log_probability(kernels.INVERSE_GAUSSIAN, *self._standardized(x), upper=False)

    def _log_survival_function(self, x: Array) -> Array:
        return log_probability(kernels.INVERSE_GAUSSIAN, *self._standardized(x), upper=True)

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(self._log_cdf(x))

    def _survival_function(self, x: Array) -> Array:
        return jnp.exp(self._log_survival_function(x))

    def _default_event_space_bijector(self) -> object:
        return tfb.Softplus(validate_args=self.validate_args)  # TFP's choice is float32 only.

    def _quantile(self, p: Array) -> Array:
        return jnp.exp(kernels.inverse_gaussian_log_quantile(p, self.loc, self.concentration))
