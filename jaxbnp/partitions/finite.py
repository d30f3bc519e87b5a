"""Partitions under a finite process. Given its number of atoms, they are Pitman-Yor at α = -γ.

After k blocks among n items, j further atoms have the weight Λ^j / (j! (γ (k + j))ₙ). That can have
two modes, so every sum and draw here looks at all j that the Poisson law allows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import is_traced
from jaxbnp._xla import loops
from jaxbnp._xla.derivative import by_forward_mode, constant
from jaxbnp._xla.logs import log
from jaxbnp._xla.pytrees import pytree
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special import poisson
from jaxbnp.special.elementary import log1mexp, softplus
from jaxbnp.special.log_gamma import log_rising_ratio
from jaxbnp.variates.poisson import draw_poisson
from jaxbnp.variates.rejection import redraw_all
from jaxbnp.weights.finite import FiniteSticks, draw_log_total
from jaxbnp.weights.noise import KeyNoise


@pytree
@dataclass(frozen=True)
class FinitePartitions(PartitionLaw):
    rate: Array
    concentration: Array

    @property
    def discount(self) -> Array:  # type: ignore[override]
        return -self.concentration

    @property
    def shift(self) -> Array:
        return self.concentration

    def _centre(self, k: Array) -> Array:
        """A likely j, about which the terms stay small."""
        rate = constant(self.rate)
        return jnp.maximum(rate - k, jnp.minimum(rate, 1))

    def log_weight(self, n: Array, k: Array, j: Array) -> Array:
        """Over that of j = 0, and less the centre."""
        gamma, centre = self.concentration, self._centre(k)
        of_prior = poisson.log_poisson(j, centre) + j * poisson.log_ratio(self.rate, centre)
        return of_prior - log_rising_ratio(gamma * k, gamma * j, n)

    def _sums(self, n: Array, k: Array, log_value: Callable[..., Array] | None, *more: Any) -> Any:
        """`log_means` of the terms, with the value `log_value(law, j, n, k, *more)` if any."""

        def sums(parameters: Array, n: Array, k: Array, *more: Array) -> Array:
            law = FinitePartitions(*parameters)
            top, log_sum, logs = poisson.log_means(
                lambda j: law.log_weight(n, k, j),
                lambda j: [log_value(law, j, n, k, *more)] if log_value else [],
                law.rate,
            )
            return jnp.concatenate([jnp.stack([top, log_sum]), logs])

        return by_forward_mode(sums, jnp.stack([self.rate, self.concentration]), n, k, *more)

    def log_scaled_v(self, n: Array, k: Array) -> Array:
        rate, gamma = self.rate, self.concentration
        of_seen = (k - 1) * log(gamma * rate) - log_rising_ratio(gamma, gamma * (k - 1), n)
        of_any = log(rate) - log1mexp(-rate) + (self._centre(k) - rate)
        return of_seen + of_any + self._sums(n, k, None).sum()

    def log_odds(self, n: Array, k: Array) -> Array:
        """γ E j, as the mean of the next term's ratio to each, so that none is 0."""

        def log_step(law: FinitePartitions, j: Array, n: Array, k: Array) -> Array:
            gamma = law.concentration
            return log(gamma * law.rate) - log_rising_ratio(gamma * (k + j), gamma, n)

        return jnp.vectorize(lambda k: self._sums(n, k, log_step)[2])(k)

    def tie_chance(self) -> Array:
        def log_chance(law: FinitePartitions, j: Array, *_: Array) -> Array:
            return -jnp.log1p(j * (law.concentration / (1 + law.concentration)))

        one = jnp.ones_like(self.rate)
        return jnp.exp(self._sums(one, one, log_chance)[2])

    def expected_num_clusters(self, n: Array) -> Array:
        return 1 + self.expected_new_clusters(jnp.ones_like(n), jnp.ones_like(n), n - 1)

    def expected_new_clusters(self, n: Array, k: Array, more: Array) -> Array:
        """E j, times the chance that one of those atoms is met. The sum is shifted as the odds'."""

        def log_met(law: FinitePartitions, j: Array, n: Array, k: Array, more: Array) -> Array:
            gamma = law.concentration
            others = gamma * (k + j)
            missed = log_rising_ratio(others + n, gamma, jnp.maximum(more, 1))
            return log(law.rate) - log_rising_ratio(others, gamma, n) + log1mexp(-missed)

        return jnp.where(more > 0, jnp.exp(self._sums(n, k, log_met, more)[2]), 0)

    def num_atoms_pmf(self, n: Array, k: Array, most: int) -> Array:
        """The chance of 0 … `most` atoms in all. One item tells as little as none."""
        n, k = jnp.maximum(n, 1), jnp.maximum(k, 1)
        j, (top, log_sum) = jnp.arange(most + 1, dtype=n.dtype) - k, self._sums(n, k, None)
        logs = (self.log_weight(n, k, jnp.maximum(j, 0)) - top) - log_sum
        return jnp.where(j < 0, 0, jnp.exp(logs))

    def typical_mass(self, n: Any, k: Any) -> Any:
        """Its greatest fixed point: j = Λ Bᵞ, with B the share that γ (k + j) has beside n."""
        xp: Any = jnp if is_traced(self, n, k) else np
        gamma, rate = xp.broadcast_arrays(self.concentration, self.rate)

        def step(unseen: Any, _: Any) -> Any:
            return rate * xp.exp(-gamma * xp.log1p(n / (gamma * (k + unseen))))

        return xp.maximum(gamma * loops.repeat_in(xp, 50, step, rate), 1e-30)

    def draw_num_unseen(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        """By rejection, under a step function that is level between neighbouring nodes."""
        law, shape = constant(self), (noise.paths, 1)

        def log_term(j: Array) -> Array:
            return law.log_weight(jnp.maximum(n, 1), jnp.maximum(k, 1), j)

        def attempt(number: Array) -> tuple[Array, Array]:
            stream = noise.stream.child(number)

            def offer(state: tuple[Array, ...], numbers: Array) -> tuple[Array, ...]:
                """Keep one of the steps so far, with a chance in proportion to its area."""
                old_top, old_total, *old = state
                first, after = (jnp.floor(poisson.node(x)[0])[None] for x in (numbers, numbers + 1))
                width = after - first
                ends = jnp.maximum(*jnp.hsplit(log_term(jnp.hstack([first, after - 1])), 2))
                log_height = ends + (width - 1) ** 2 / (8 * first + 4)
                top = jnp.maximum(old_top, log_height.max(axis=1, keepdims=True))
                before = old_total * jnp.exp(old_top - top)
                sums = before + jnp.cumsum(width * jnp.exp(log_height - top), axis=1)
                own = stream.child(numbers[0].astype(jnp.int32))
                point = own.uniform(shape) * sums[:, -1:]
                place = jnp.sum(sums[:, :-1] < point, axis=1, keepdims=True)
                steps = (jnp.take_along_axis(x, place, 1) for x in (first, width, log_height))
                chosen = [jnp.where(point < before, *pair) for pair in zip(old, steps, strict=True)]
                return top, sums[:, -1:], *chosen

            zero = jnp.zeros_like(log_term(jnp.zeros((1, 1), stream.dtype)))
            blank = zero - jnp.inf, zero, *[jnp.zeros(shape, stream.dtype)] * 3
            first, width, log_height = poisson.over_nodes(offer, blank, law.rate)[2:]
            j = first + jnp.floor(stream.uniform(shape) * width) + 0 * log_height
            return j, stream.exponential(shape) < log_height - log_term(j)

        return redraw_all(attempt, noise.stream, shape) + (n == 0).astype(n.dtype)

    def draw_log_masses(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        """For each path, ω = γ Λ Bᵞ, where B is Beta(γ (k + j), n)."""
        gamma = self.concentration
        of_atoms = gamma * (k + self.draw_num_unseen(noise, n, k))
        logs = noise.log_gamma(jnp.concatenate([of_atoms, jnp.full_like(of_atoms, n)], 1), 2)
        return log(gamma * self.rate) - gamma * softplus(logs[:, 1:] - logs[:, :1])

    def draw_log_mass(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        return self.draw_log_masses(noise, n, k).reshape(())

    def draw_unseen_jumps(self, noise: KeyNoise, more: int, log_mass: Array) -> tuple[Array, Array]:
        """Given ω, the atoms that hold no item are Poisson(ω / γ) in number."""
        gamma = self.concentration
        unseen = draw_poisson(noise.stream, jnp.exp(log_mass) / gamma, (1, 1))
        log_shares, log_left = FiniteSticks.among(noise, gamma, unseen, more)
        logs = jnp.append(log_shares + jnp.pad(log_left[:, :-1], ((0, 0), (1, 0))), log_left[:, -1])
        return log_mass, logs + draw_log_total(noise, gamma, unseen)[0]

    def draw_log_unseen(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        gamma, unseen = self.concentration, self.draw_num_unseen(noise, n, k)
        seen = noise.log_gamma(jnp.where(n > 0, n + k * gamma, 1), 1)
        first = jnp.where(n > 0, -softplus(seen - draw_log_total(noise, gamma, unseen)), 0)
        log_left = FiniteSticks.among(noise, gamma, unseen, more).log_left
        return first + jnp.pad(log_left[:, :-1], ((0, 0), (1, 0)))
