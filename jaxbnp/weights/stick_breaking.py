"""Weights in size-biased order."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.room import with_room_for_a_path
from jaxbnp._xla.sums import cumsum
from jaxbnp.measure import Weights
from jaxbnp.methods import StickBreaking
from jaxbnp.special.elementary import log1mexp
from jaxbnp.special.gamma import GAMMA
from jaxbnp.special.inverse_gaussian import INVERSE_GAUSSIAN
from jaxbnp.special.quadrature import average, log_nodes
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import KeyNoise, Noise
from jaxbnp.weights.normalize import without_residual

_NO_STOPPING_GRADIENT = (
    "the epsilon rule stops at a random stick, so the weights jump as the parameters move and "
    "have no pathwise gradient; use StickBreaking(n) without epsilon, or FergusonKlass(n)"
)
_STOPPING_PATHS = 2**19


class Sticks(NamedTuple):
    log_fraction: Array
    """The share of what was left that each stick takes."""
    log_left: Array
    """What is left after each stick."""


def to_weights(sticks: Sticks, method: StickBreaking) -> Weights:
    log_before = jnp.pad(sticks.log_left[:, :-1], ((0, 0), (1, 0)))
    log_weights = sticks.log_fraction + log_before
    index = lax.broadcasted_iota(jnp.int32, log_weights.shape, 1)
    if method.epsilon is None:
        if method.close:
            return without_residual(jnp.where(index == method.n - 1, log_before, log_weights))
        return Weights(log_weights, sticks.log_left[:, -1])

    small = log_weights < math.log(method.epsilon)
    last = jnp.where(small, index, method.n - 1).min(axis=1, keepdims=True)
    log_residual = jnp.take_along_axis(sticks.log_left, last, axis=1)[:, 0]
    if method.close:
        log_weights = jnp.where(index == last, log_before, log_weights)
        log_residual = jnp.full_like(log_residual, -jnp.inf)
    log_weights = jnp.where(index <= last, log_weights, -jnp.inf)
    return Weights(
        refuse_gradient(log_weights, sticks, _NO_STOPPING_GRADIENT),
        refuse_gradient(log_residual, sticks, _NO_STOPPING_GRADIENT),
        exhausted=~small.any(axis=1),
        closed=method.close,
    )


@dataclass(frozen=True)
class BrokenSticks(Construction):
    """What all stick-breaking shares: closing, stopping, and their effect on the variance."""

    method: StickBreaking

    is_heavy: ClassVar[bool] = True

    @abstractmethod
    def sticks(self, noise: Noise, n: int) -> Sticks: ...

    @abstractmethod
    def leftover(self, n: int) -> tuple[Array, Array]:
        """After n sticks: the mean square of what is left, and E Σ wᵢ² over the later sticks."""

    def draw(self, noise: Noise) -> Weights:
        return to_weights(self.sticks(noise, self.method.n), self.method)

    def require_smooth(self) -> None:
        if self.method.epsilon is not None:
            raise ValueError(_NO_STOPPING_GRADIENT)

    def variance_ratio(self, true_squares: Array) -> Array:
        if self.method.epsilon is not None:
            return 1 + self._excess_of_stopping(true_squares.dtype) / true_squares
        if not self.method.close:
            return 1 - self.leftover(self.method.n)[1] / true_squares
        square, later = self.leftover(self.method.n - 1)
        return 1 + (square - later) / true_squares

    def _excess_of_stopping(self, dtype: np.dtype) -> Array:
        """What the epsilon rule adds. It has no closed form, so this simulates, on a fixed seed."""
        method = self.method
        paths = min(max(2**17 // method.n, 1), _STOPPING_PATHS)
        open_method = StickBreaking(method.n, epsilon=method.epsilon)

        def block(key: Array) -> Array:
            drawn = self.sticks(KeyNoise(Stream.from_key(key, dtype), paths), method.n + 1)
            kept = Sticks(*(logs[:, :-1] for logs in drawn))
            stopped = to_weights(kept, open_method)
            count = stopped.count[:, None]
            left = stopped.residual[:, None]
            last = jnp.take_along_axis(stopped.weights, count - 1, axis=1)
            later = left * left * jnp.exp(jnp.take_along_axis(drawn.log_fraction, count, axis=1))
            return jnp.mean((left * (left + 2 * last) if method.close else 0) - later)

        blocks = min(_STOPPING_PATHS // paths, 128)
        return lax.map(block, jax.random.split(jax.random.key(0), blocks)).mean()


@dataclass(frozen=True)
class PitmanYorSticks(BrokenSticks):
    """Fraction i is Beta(1 - α, θ + iα)."""

    discount: Array
    concentration: Array

    def sticks(self, noise: Noise, n: int) -> Sticks:
        discount, concentration = self.discount, self.concentration
        index = jnp.arange(1, n + 1, dtype=discount.dtype)[None, :]
        log_fraction, log_kept = noise.log_beta(1 - discount, concentration + index * discount, n)
        return Sticks(log_fraction, cumsum(log_kept))

    def leftover(self, n: int) -> tuple[Array, Array]:
        discount, concentration = self.discount, self.concentration
        discount = with_room_for_a_path(discount, n, discount.dtype)
        b = concentration + discount * jnp.arange(1, n + 1, dtype=discount.dtype)
        square = jnp.exp(-jnp.sum(log1p((1 - discount) / b) + log1p((1 - discount) / (b + 1))))
        return square, square * (1 - discount) / (1 + concentration + n * discount)


class DirichletSticks(PitmanYorSticks):
    """Fractions are Beta(1, θ), so 1 - V = U^(1/θ)."""

    def sticks(self, noise: Noise, n: int) -> Sticks:
        log_kept = noise.exponential(n) * (-1 / self.concentration)
        return Sticks(log1mexp(log_kept), cumsum(log_kept))


@dataclass(frozen=True)
class InverseGaussianSticks(BrokenSticks):
    """After j sticks, c / (c + N₁² + … + Nⱼ²) is left, where c = θ² / T and T is the total mass.

    This is the law of the paper's GIG recursion with its index corrected, and cannot collapse.
    """

    concentration: Array

    def sticks(self, noise: Noise, n: int) -> Sticks:
        log_theta = log(self.concentration)
        log_c = log_theta - noise.log_inverse_gaussian(log_theta, 1)
        log_steps = noise.log_chi_square(n) - log_c
        log_left = -log1p(cumsum(jnp.exp(log_steps)))
        return Sticks(log_steps + log_left, log_left)

    def leftover(self, n: int) -> tuple[Array, Array]:
        """By size-biasing, the second is the mean of what is left times the next weight."""
        concentration = self.concentration
        half = jnp.full_like(concentration, 0.5)
        step, steps = 2 * jnp.exp(log_nodes(GAMMA, half, half * max(n, 1)))
        c = concentration * jnp.exp(-log_nodes(INVERSE_GAUSSIAN, log(concentration))).reshape(
            -1, 1, 1
        )
        spent, step = c + min(n, 1) * steps[None, :, None], step[None, None, :]
        square = (c / spent) ** 2
        return average(square[..., 0]), average(square * step / (spent + step))
