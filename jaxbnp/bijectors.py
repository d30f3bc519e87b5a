"""TFP bijectors from a probability in (0, 1) to a quantile, or to its log."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    PROBABILITY,
    as_real,
    checked_floats,
    float_dtype,
)
from jaxbnp._support.shapes import align
from jaxbnp._support.tfp import ParameterProperties, RebuiltUnchecked, tfb
from jaxbnp.special import gamma, inverse_gaussian, inversion

__all__ = ["GammaQuantile", "InverseGaussianQuantile"]


class _Quantile(RebuiltUnchecked, tfb.AutoCompositeTensorBijector):
    """The quantile function of a scale family with one further parameter."""

    _family: inversion.InvertibleLaw
    _positive_parameters: tuple[str, str]

    def __init__(self, parameters: dict[str, Any]) -> None:
        for name in () if parameters["_checked"] else self._positive_parameters:
            POSITIVE.check(name, as_real(name, parameters[name]))
            if not hasattr(parameters[name], "dtype"):  # Only an array is a leaf to TFP.
                with jax.ensure_compile_time_eval():
                    parameters[name] = jnp.asarray(parameters[name]) * 1.0
        super().__init__(
            forward_min_event_ndims=0,
            validate_args=parameters["validate_args"],
            parameters=parameters | {"_checked": True},
            name=parameters["name"],
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any) -> dict[str, Any]:
        positive = ParameterProperties(default_constraining_bijector_fn=tfb.Softplus)
        return {**dict.fromkeys(cls._positive_parameters, positive), "upper": ParameterProperties()}

    def _standardize(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The log of the scale, and the family's parameter."""
        raise NotImplementedError

    def _log_density_of_log(self, log_x: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def _aligned(self, name: str, value: ArrayLike) -> list[Array]:
        """The value, log scale, parameter and tail, in one dtype and rank."""
        if self.validate_args:
            quantiles = NUMBER if self.parameters["log"] else NON_NEGATIVE
            (PROBABILITY if name == "p" else quantiles).check(name, value)
        given = {name: (self.parameters[name], POSITIVE) for name in self._positive_parameters}
        dtype = float_dtype(value, *(parameter for parameter, _ in given.values()))
        first, second = map(jnp.asarray, checked_floats(dtype, **given))
        upper = jnp.asarray(self.parameters["upper"], bool)
        return align(jnp.asarray(value, dtype), *self._standardize(first, second), upper)

    def _is_increasing(self) -> Array:
        return ~jnp.asarray(self.parameters["upper"], bool)

    def _forward(self, p: ArrayLike) -> Array:
        p, log_scale, parameter, upper = self._aligned("p", p)
        log_x = log_scale + inversion.log_quantile(self._family, p, parameter, upper)
        return log_x if self.parameters["log"] else jnp.exp(log_x)

    def _inverse(self, y: ArrayLike) -> Array:
        y, log_scale, parameter, upper = self._aligned("y", y)
        log_x = y if self.parameters["log"] else jnp.log(y)
        return jnp.exp(inversion.log_probability(self._family, log_x - log_scale, parameter, upper))

    def _inverse_log_det_jacobian(self, y: ArrayLike) -> Array:
        y, log_scale, parameter, _ = self._aligned("y", y)
        if self.parameters["log"]:
            return self._log_density_of_log(y - log_scale, parameter)
        return self._log_density_of_log(jnp.log(y) - log_scale, parameter) - jnp.log(y)

    def _forward_log_det_jacobian(self, p: ArrayLike) -> Array:
        # From log x, since x itself may underflow.
        p, log_scale, parameter, upper = self._aligned("p", p)
        standard = inversion.log_quantile(self._family, p, parameter, upper)
        stretch = 0 * log_scale if self.parameters["log"] else standard + log_scale
        return stretch - self._log_density_of_log(standard, parameter)


class GammaQuantile(_Quantile):
    """p ↦ the x with P(X ≤ x) = p, for X ~ Gamma(shape, rate). Its arrays broadcast with p.

    Args:
        shape: The law's shape, which is positive.
        rate: The law's rate, which is positive.
        upper: Where true, p is P(X > x).
        log: Whether the result is log x, which is finite where x underflows.
        validate_args: Whether to check the probabilities and quantiles that it is given.
        name: TFP's name for it.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.bijectors.GammaQuantile(1.0).forward(0.5):.4f}")
        0.6931
    """

    _family = gamma.GAMMA
    _positive_parameters = ("shape", "rate")

    def __init__(
        self,
        shape: ArrayLike,
        rate: ArrayLike = 1.0,
        upper: ArrayLike = False,
        log: bool = False,
        validate_args: bool = False,
        name: str = "gamma_quantile",
        *,
        _checked: bool = False,
    ) -> None:
        super().__init__(_arguments(locals()))

    def _standardize(self, first: Array, second: Array) -> tuple[Array, Array]:
        return -jnp.log(POSITIVE.or_nan(second)), POSITIVE.or_nan(first)

    def _log_density_of_log(self, log_x: Array, parameter: Array) -> Array:
        return gamma.log_density_of_log(log_x, parameter)


class InverseGaussianQuantile(_Quantile):
    """p ↦ the x with P(X ≤ x) = p, for an inverse-Gaussian X. Its arrays broadcast with p.

    Args:
        mean: The law's mean, which is positive.
        shape: The law's shape, which is positive.
        upper: Where true, p is P(X > x).
        log: Whether the result is log x, which is finite where x underflows.
        validate_args: Whether to check the probabilities and quantiles that it is given.
        name: TFP's name for it.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.bijectors.InverseGaussianQuantile(1.0, 1.0).forward(0.5):.3f}")
        0.676
    """

    _family = inverse_gaussian.INVERSE_GAUSSIAN
    _positive_parameters = ("mean", "shape")

    def __init__(
        self,
        mean: ArrayLike,
        shape: ArrayLike,
        upper: ArrayLike = False,
        log: bool = False,
        validate_args: bool = False,
        name: str = "inverse_gaussian_quantile",
        *,
        _checked: bool = False,
    ) -> None:
        super().__init__(_arguments(locals()))

    def _standardize(self, first: Array, second: Array) -> tuple[Array, Array]:
        return inverse_gaussian.standardize(first, second)

    def _log_density_of_log(self, log_x: Array, parameter: Array) -> Array:
        return inverse_gaussian.log_density_of_log(log_x, parameter)


def _arguments(scope: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in scope.items() if name not in ("self", "__class__")}
