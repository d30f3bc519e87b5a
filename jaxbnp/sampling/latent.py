"""A process's weights as a smooth function of standard normals, for gradient-based samplers."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import NUMBER, Shape, checked_float, common_shape
from jaxbnp._xla.kernels import kernel
from jaxbnp.measure import Weights
from jaxbnp.methods import Method
from jaxbnp.sampling.batching import as_rows, finish_rows
from jaxbnp.sampling.prior import Prior
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import CountingNoise, NormalNoise


class LatentCalls(Prior):
    """The part of `Process` that deals in latent normals."""

    def latent_size(self, method: Method | None = None) -> int:
        """Count the standard normals that `weights_from_normal` takes.

        Args:
            method: The method that it will be given.

        Returns:
            The number for one path.
        """
        method = self.checked_method(method)
        construction = self.construction(method)
        construction.require_smooth()
        return _latent_size(type(construction), method, self.dtype)

    def weights_from_normal(self, z: ArrayLike, *, method: Method | None = None) -> Weights:
        """The weights as a differentiable function of z and the parameters.

        Args:
            z: Shaped (..., `latent_size(method)`). Its leading axes broadcast with `batch_shape`.
            method: How to make the weights, with the default of `sample`.

        Returns:
            Weights that have the law of `sample_weights` when z is standard normal.
        """
        bare: LatentCalls = self._without_base()
        prior, method = bare._fit_for(method), self.checked_method(method)
        z, size = checked_float(self.dtype, "z", z, NUMBER), self.latent_size(method)
        if z.shape[-1:] != (size,):
            raise ValueError(f"z must have shape (..., {size}) for {method!r}, got {z.shape}")
        leading = common_shape(z=z.shape[:-1], batch_shape=self.batch_shape)
        return _weights_from_normal(prior, z, leading, method)


@cache
def _latent_size(kind: type[Construction], method: Method, dtype: np.dtype) -> int:
    noise, parameters = CountingNoise(dtype), [jax.ShapeDtypeStruct((), dtype)] * len(kind.reads())
    jax.eval_shape(lambda *scalars: kind(method, *scalars).draw(noise), *parameters)
    return noise.used


@kernel(2, 3)
def _weights_from_normal(prior: Prior, z: Array, leading: Shape, method: Method) -> Weights:
    rows = as_rows(prior, leading, method)
    z = jnp.broadcast_to(z, leading + z.shape[-1:]).reshape(math.prod(leading), z.shape[-1])
    weights = prior.with_parameters(*rows).construction(method).draw(NormalNoise(z))
    return finish_rows(weights, rows, leading)
