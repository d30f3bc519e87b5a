"""A construction's random variables as sample sites, each with its own density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from jaxbnp._support.checks import Shape
from jaxbnp._xla.kernels import kernel
from jaxbnp.special import inverse_gaussian
from jaxbnp.special.log_gamma import log_beta
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream
from jaxbnp.variates.wald import draw_log_inverse_gaussian
from jaxbnp.weights.noise import Noise


class _OnTheLine(dist.Distribution):
    """The log or logit of a variable, which unlike the variable itself never underflows."""

    support = dist.constraints.real
    has_rsample = True
    pytree_data_fields = ("parameters",)
    pytree_aux_fields = ("draw", "density")

    def __init__(
        self, draw: Callable[..., Array], density: Callable[..., Array], *parameters: Array
    ) -> None:
        self.draw, self.density, self.parameters = draw, density, parameters
        super().__init__(parameters[0].shape, validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = sample_shape + self.batch_shape
        parameters = [jnp.broadcast_to(p, shape) for p in self.parameters]
        return _draw(self.draw, key, *parameters)

    def log_prob(self, value: Array) -> Array:
        return self.density(value, *self.parameters)


@kernel(0)
def _draw(draw: Callable[..., Array], key: Array, *parameters: Array) -> Array:
    return draw(Stream.from_key(key, parameters[0].dtype), *parameters, parameters[0].shape)


def _draw_logit_beta(stream: Stream, a: Array, b: Array, shape: Shape) -> Array:
    return draw_log_gamma(stream, a, shape) - draw_log_gamma(stream, b, shape)


def _logit_beta_density(x: Array, a: Array, b: Array) -> Array:
    return a * log_sigmoid(x) + b * log_sigmoid(-x) - log_beta(a, b)


def _log_gamma_density(x: Array, a: Array) -> Array:
    return a * x - jnp.exp(x) - gammaln(a)


@dataclass
class SiteNoise(Noise):
    """Its sites are `name_0`, `name_1` and so on, each shaped `leading + (count,)`."""

    name: str
    leading: Shape
    dtype: np.dtype
    used: int = 0

    def _site(self, count: int, draw: Any, density: Any, *parameters: Any) -> Array:
        rows = math.prod(self.leading), count
        shaped = (
            jnp.broadcast_to(jnp.asarray(p, self.dtype), rows).reshape(*self.leading, count)
            for p in parameters
        )
        self.used += 1
        site = _OnTheLine(draw, density, *shaped).to_event(1)
        return numpyro.sample(f"{self.name}_{self.used - 1}", site).reshape(rows)

    def normal(self, count: int) -> Array:
        raise NotImplementedError("sticks need no normal variable")

    def exponential(self, count: int) -> Array:
        return jnp.exp(self.log_gamma(jnp.ones(()), count))

    def log_chi_square(self, count: int) -> Array:
        return math.log(2) + self.log_gamma(jnp.full((), 0.5), count)

    def log_gamma(self, a: Array, count: int, *, small: bool = False) -> Array:
        return self._site(count, draw_log_gamma, _log_gamma_density, a)

    def log_inverse_gaussian(self, log_phi: Array, count: int) -> Array:
        density = inverse_gaussian.log_density_of_log
        return self._site(count, draw_log_inverse_gaussian, density, log_phi)

    def log_beta(self, a: Array, b: Array, count: int) -> tuple[Array, Array]:
        logits = self._site(count, _draw_logit_beta, _logit_beta_density, a, b)
        return log_sigmoid(logits), log_sigmoid(-logits)
