"""Partitions under the normalized generalized gamma process, through its latent variable U.

V(n, k) = m^k / Γ(n) ∫ g, with g(u) = u^(n-1) (1 + u)^(kα-n) exp(-m ((1 + u)^α - 1) / α).
The integral is found by quadrature in v = log u.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import is_traced
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp._xla.pytrees import pytree
from jaxbnp.partitions import gibbs
from jaxbnp.partitions.latent import Latent, posterior_log_mass
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.elementary import log1mexp, scaled_expm1, scaled_log1p, softplus
from jaxbnp.special.levy import tilt_share
from jaxbnp.special.log_gamma import log_gamma_1m, log_gamma_1p
from jaxbnp.weights.noise import KeyNoise


def _quadrature(latent: Latent, nodes: int) -> tuple[Array, Array]:
    """Nodes in v, and their weights, for scalar fields."""
    left, right = constant(latent).span(40.0)
    w, step = jnp.linspace(left, right, nodes, retstep=True, dtype=left.dtype)
    return materialize(constant(latent).unwarp(w)), step * (jnp.exp(w) + jnp.exp(-w)) / 2


def _log_integral(log_values: Array, weights: Array) -> Array:
    top = constant(log_values.max())
    return top + log(jnp.sum(weights * jnp.exp(log_values - top)))


@pytree
@dataclass(frozen=True)
class GeneralizedGammaPartitions(PartitionLaw):
    discount: Array
    mass: Array
    nodes: int = field(default=768, metadata={"static": True})
    """Of the quadrature. A tiny discount and mass need them all."""

    @property
    def shift(self) -> Array:
        return jnp.zeros_like(self.discount)

    def log_scaled_v(self, n: Array, k: Array) -> Array:
        latent = Latent(self.discount, self.mass, n, k)
        v, weights = _quadrature(latent, self.nodes)
        return k * log(self.mass) + _log_integral(latent.log_density(v), weights)

    def log_odds(self, n: Array, k: Array) -> Array:
        """The odds are E[m (1 + U)^α]: a mean, so nothing large cancels."""

        def one(k: Array) -> Array:
            latent = Latent(self.discount, self.mass, n, k)
            v, weights = _quadrature(latent, self.nodes)
            logs = latent.log_density(v)
            logs -= constant(logs.max())
            tilted = _log_integral(logs + self.discount * softplus(v), weights)
            return log(self.mass) + tilted - _log_integral(logs, weights)

        return in_chunks(jax.vmap(one), k, size=1024)

    def draw_log_mass(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        """Given U, the odds are m (1 + U)^α whatever the number of clusters."""
        return posterior_log_mass(noise, self.discount, self.mass, n, k).reshape(())

    def tie_chance(self) -> Array:
        """(1 - α) E[U / (1 + U)]."""
        exponential, dtype = np.exp(np.arange(-40, 4.1, 0.25)), self.mass.dtype
        weights = jnp.asarray(0.25 * exponential * np.exp(-exponential), dtype)
        share = tilt_share(self.discount, self.mass, jnp.asarray(exponential, dtype))
        return (1 - self.discount) * jnp.sum(weights * share)

    def typical_mass(self, n: Any, k: Any) -> Any:
        """m (1 + u)^α at the mode of log U."""
        xp: Any = jnp if is_traced(self, n, k) else np
        alpha, mass = xp.broadcast_arrays(self.discount, self.mass)
        if not is_traced(n) and n == 0:
            return mass + 2 * alpha

        def odds(v: Any) -> Any:
            return mass * xp.exp(alpha * xp.logaddexp(0, v))

        def halve(ends: Any, _: Any) -> Any:
            v = (ends[0] + ends[1]) / 2
            rises = n * xp.exp(-v) > odds(v) - k * alpha
            return xp.where(rises, v, ends[0]), xp.where(rises, ends[1], v)

        with np.errstate(over="ignore"):
            ends = loops.repeat_in(xp, 24, halve, (0 * mass - 700, 0 * mass + 700))
        return odds(ends[0])

    def expected_num_clusters(self, n: Array) -> Array:
        """m n ∫ e^(-ψ(s)) E (1 + sX)^(-n-1) ds, for X ~ Beta(1 - α, 1 + α).

        Here ψ is the Laplace exponent, and T the total mass. Clusters open at rate ψ′(u), and the
        n-th item comes at Γₙ / T, so the mean is E ψ(Γₙ / T). That is a Laplace transform in T.
        """
        alpha, mass, log_n = self.discount, self.mass, log(n)
        fixed = constant(self)
        # z is logit X, less the place where the power cuts off. Its left tail is long near α = 1.
        z, dz = _warped(-40 / (1 - fixed.discount), 40, 1.0, 320)
        log_norm = log_gamma_1m(alpha) + log_gamma_1p(alpha)

        @jax.checkpoint
        def integrand(v: Array) -> Array:
            """In v = log s. Powers of s and X cancel by hand, since v may be huge."""
            log_x_odds = softplus(z - softplus(v + log_n))
            log_scaled = z - softplus(-v - log_n)
            power = (n + 1) * softplus(log_scaled - log_n - log_x_odds)
            inner = (1 - alpha) * log_scaled - 2 * log_x_odds - power - log_norm
            outer = log(mass) + alpha * (v + log_n) - mass * scaled_expm1(alpha, softplus(v))
            return jnp.sum(jnp.exp(inner + outer) * dz)

        end = scaled_log1p(fixed.discount, 45 / fixed.mass)
        ends = -log(n + fixed.mass) - 35, end + log1mexp(-end)
        middle = -log(n + fixed.mass) / 2
        v, dv = _warped(ends[0] - middle, ends[1] - middle, 4 - middle, 1024)
        return jnp.sum(lax.map(integrand, middle + v, batch_size=32) * dv)

    def draw_log_unseen(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        alpha = self.discount
        log_mass = jnp.maximum(
            posterior_log_mass(noise, alpha, self.mass, n, k), gibbs.LEAST_LOG_MASS
        )
        logs, first = gibbs.unseen_jumps(noise, alpha, log_mass, more)
        unseen = lax.cumlogsumexp(logs, axis=1, reverse=True)[:, :more]
        seen = noise.log_gamma(jnp.where(n > 0, n - k * alpha, 1), 1) + first
        return unseen - jnp.logaddexp(unseen[:, :1], jnp.where(n > 0, seen, -jnp.inf))

    def opens_cluster(self, noise: KeyNoise, more: int, n: Array, k: Array) -> Array:
        """Each step is a race between two clocks with closed forms.

        Let observations arrive at the rate of the total mass, and measure time as log(1 + u). Old
        clusters then gain items at rate n - kα, and new ones open at rate m e^(α time).
        """
        alpha = self.discount
        first_rate = jnp.exp(posterior_log_mass(noise, alpha, self.mass, n, k))

        def race(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, Array]:
            (opened, time, dropped), (seated, clocks) = state, step
            new_wait = scaled_log1p(alpha, clocks[0] / (first_rate * jnp.exp(alpha * time)))
            clusters = k + opened.astype(n.dtype)
            old_wait = clocks[1] / (n + seated.astype(n.dtype) - clusters * alpha)
            is_new = new_wait <= old_wait
            # Kahan's sum, since late waits are too short to move the time in float32.
            wait = jnp.minimum(new_wait, old_wait) + dropped
            later = time + wait
            return (opened + is_new.astype(opened.dtype), later, wait - (later - time)), is_new

        none = jnp.zeros((noise.paths, 1), n.dtype)
        steps = (
            jnp.arange(more, dtype=jnp.int32),
            noise.stream.exponential((more, 2, noise.paths, 1)),
        )
        return loops.scan(race, (none.astype(jnp.int32), none, none), steps)[1][..., 0].T


def _warped(
    low: Array, high: Array | float, scale: Array | float, count: int
) -> tuple[Array, Array]:
    """Trapezoid nodes and weights that are even within `scale` of 0, and spread out beyond."""
    first, last = (jnp.arcsinh(jnp.asarray(end / scale, low.dtype)) for end in (low, high))
    w, step = jnp.linspace(first, last, count, retstep=True, dtype=low.dtype)
    return scale * jnp.sinh(w), scale * step * jnp.cosh(w)
