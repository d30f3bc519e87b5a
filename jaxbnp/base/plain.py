"""The bases that need no other library: the default, and a function that draws."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, register_static

from jaxbnp._support.checks import Shape
from jaxbnp.base.adapter import Adapter
from jaxbnp.base.marginals import Continuous, Marginal
from jaxbnp.variates.stream import Stream


def as_pytree(function: Any) -> Any:
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


class FunctionAdapter(Adapter):
    """For a function `(key, shape) -> atoms`."""

    @staticmethod
    def accepts(source: Any) -> bool:
        return callable(source) and not isinstance(source, type)

    @staticmethod
    def prepare(source: Any) -> Any:
        return as_pytree(source)

    def runs_users_code(self) -> bool:
        return True

    def draw(self, stream: Stream, shape: Shape) -> Any:
        return self.source(stream.key(), shape)


@register_static
@dataclass(frozen=True)
class Uniform:
    """The default base: uniform on [0, 1], in the dtype of the process."""

    def cdf(self, x: Array) -> Array:
        return jnp.clip(x, 0, 1)

    def quantile(self, q: Array) -> Array:
        return q

    def log_prob(self, x: Array) -> Array:
        return jnp.where((x >= 0) & (x <= 1), jnp.zeros_like(x), -jnp.inf)


def is_off_the_default_base(values: Any) -> Any:
    real = values.astype(np.result_type(values.dtype, np.int8))  # Booleans count as numbers.
    return (real < 0) | (real > 1)


class _UniformMarginal(Continuous):
    def cdf(self, x: Array) -> Array:
        """It needs none of the guards of a library's cdf, which take time to compile."""
        return jnp.where(x <= 0, 0, jnp.where(x >= 1, 1, x))


class UniformAdapter(Adapter):
    @staticmethod
    def accepts(source: Any) -> bool:
        return source is None or isinstance(source, Uniform)

    @staticmethod
    def prepare(source: Any) -> Uniform:
        return Uniform()

    def draw(self, stream: Stream, shape: Shape) -> Array:
        return stream.uniform(shape)

    def marginal(self) -> Marginal:
        return _UniformMarginal(self.source.cdf, self.source.quantile, self.log_prob, 0.0, 1.0)

    def log_prob(self, atom: Array) -> Array:
        return self.source.log_prob(atom)
