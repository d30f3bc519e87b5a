"""Partitions under the normalized generalized gamma process, through its latent variable U.

V(n, k) = m^k / Γ(n) ∫ g, with g(u) = u^(n-1) (1 + u)^(kα-n) exp(-m ((1 + u)^α - 1) / α).
In v = log u the integrand is log-concave, which serves both quadrature and rejection.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxbnp._support.padding import bucket
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.fusion import materialize
from jaxbnp._xla.logs import log
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.elementary import log1mexp, scaled_expm1, scaled_log1p, softplus, softplus_pair
from jaxbnp.special.levy import tilt_share
from jaxbnp.special.log_gamma import log_gamma_1m, log_gamma_1p, log_rising
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import as_exponential, as_uniform
from jaxbnp.weights import masses
from jaxbnp.weights.noise import KeyNoise

_NO_GRADIENT = (
    "this posterior's latent variable is drawn by rejection and has no pathwise gradient; "
    "differentiate log_eppf or the predictive probabilities instead"
)


class Latent(NamedTuple):
    """The law of log U given k clusters among n ≥ 1 items. The fields share one shape."""

    discount: Array
    mass: Array
    n: Array
    k: Array

    def log_density(self, v: Array) -> Array:
        """Up to a constant."""
        time, reverse = softplus_pair(v)
        exponent = self.mass * scaled_expm1(self.discount, time)
        return self.k * self.discount * time - self.n * reverse - exponent

    def _rises(self, v: Array) -> Array:
        pull = self.mass * jnp.exp(self.discount * softplus(v)) - self.k * self.discount
        return self.n * jax.nn.sigmoid(-v) > pull * jax.nn.sigmoid(v)

    def unwarp(self, w: Array) -> Array:
        """v from a coordinate that is fine at the cliff near log n, and coarse on the plateau."""
        return log(self.n) + (jnp.exp(w) - jnp.exp(-w)) / 2

    def span(self, drop: float) -> tuple[Array, Array, Array]:
        """In w: the mode, and either side of it a point where the log density is `drop` lower."""
        lowest, highest = jnp.full_like(self.n, -8), jnp.full_like(self.n, 60)
        mode = _bisect(lambda w: self._rises(self.unwarp(w)), lowest, highest, 36)
        floor, reach = self.log_density(self.unwarp(mode)) - drop, jnp.stack([lowest, highest])

        # On a log scale, since only the distance's first digits matter.
        def point(halvings: Array) -> Array:
            return mode[None] + (reach - mode[None]) * jnp.exp2(-halvings)

        def is_below(halvings: Array) -> Array:
            return jax.vmap(lambda w: self.log_density(self.unwarp(w)) <= floor)(point(halvings))

        left, right = point(_bisect(is_below, 0 * reach, 0 * reach + 32, 12))
        return left, mode, right


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    def halve(inside: Array, step: Array) -> Array:
        middle = inside + width * jnp.exp2(-1 - step.astype(inside.dtype))
        return jnp.where(holds(middle), middle, inside)

    width = outside - inside
    return loops.repeat(steps, halve, inside)


def _quadrature(latent: Latent, nodes: int) -> tuple[Array, Array]:
    """Nodes in v, and their weights, for scalar fields."""
    left, _, right = constant(latent).span(40.0)
    w, step = jnp.linspace(left, right, nodes, retstep=True, dtype=left.dtype)
    return materialize(constant(latent).unwarp(w)), step * (jnp.exp(w) + jnp.exp(-w)) / 2


def _log_integral(log_values: Array, weights: Array) -> Array:
    top = constant(log_values.max())
    return top + log(jnp.sum(weights * jnp.exp(log_values - top)))


def _propose(uniforms: Array, *fields: Array) -> tuple[Array, Array]:
    """From an envelope that is flat between left and right, and follows the chords beyond."""
    latent, (left, mode, right) = Latent(*fields[:4]), fields[4:]
    top = latent.log_density(mode)
    left_drop, right_drop = top - latent.log_density(left), top - latent.log_density(right)
    left_scale, right_scale = (mode - left) / left_drop, (right - mode) / right_drop
    left_area, right_area = left_scale * jnp.exp(-left_drop), right_scale * jnp.exp(-right_drop)
    point = left - left_area + as_uniform(uniforms[0]) * (left_area + right - left + right_area)
    depth = as_exponential(uniforms[1])
    sides = [point < left, point > right]
    v = jnp.select(sides, [left - left_scale * depth, right + right_scale * depth], point)
    envelope = top - jnp.select(sides, [left_drop + depth, right_drop + depth], 0 * depth)
    return v, log(as_uniform(uniforms[2])) > latent.log_density(v) - envelope


def posterior_log_mass(noise: KeyNoise, discount: Array, mass: Array, n: Array, k: Array) -> Array:
    """log m (1 + U)^α, the mass of the unseen part, as a column. With no data U is 0."""
    fields = jnp.broadcast_arrays(discount, mass, jnp.maximum(n, 1), jnp.maximum(k, 1))
    latent = constant(Latent(*fields))
    points = map(latent.unwarp, latent.span(1.0))
    v = rejection_sample(Proposal(3, _propose), noise.stream, (noise.paths, 1), *latent, *points)
    v = refuse_gradient(v, (discount, mass), _NO_GRADIENT)
    return log(mass) + discount * jnp.where(n > 0, softplus(v), 0)


@register_dataclass
@dataclass(frozen=True)
class GeneralizedGammaPartitions(PartitionLaw):
    discount: Array
    mass: Array
    nodes: int = field(default=768, metadata={"static": True})
    """Of the quadrature. A tiny discount and mass need them all."""

    def log_v(self, n: Array, k: Array) -> Array:
        latent = Latent(self.discount, self.mass, n, k)
        v, weights = _quadrature(latent, self.nodes)
        log_integral = _log_integral(latent.log_density(v), weights)
        return k * log(self.mass) - log_rising(jnp.ones_like(n), n - 1) + log_integral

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

    def typical_mass(self, n: float, k: float) -> Any:
        """m (1 + u)^α at the mode of log U."""
        alpha, mass = np.broadcast_arrays(self.discount, self.mass)
        if n == 0:
            return mass + 2 * alpha
        low, high = np.full_like(mass, -700), np.full_like(mass, 700)
        for _ in range(24):
            v = (low + high) / 2
            with np.errstate(over="ignore"):
                odds = mass * np.exp(alpha * np.logaddexp(0, v))
                rises = n * np.exp(-v) > odds - k * alpha
            low, high = np.where(rises, v, low), np.where(rises, high, v)
        return odds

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
        """A jump that is first met at time t, in the race below, is Gamma(1 - α) e^-t."""
        alpha, count = self.discount, bucket(more)
        # Below this mass the process is stable, and the times could overflow.
        log_mass = jnp.maximum(posterior_log_mass(noise, alpha, self.mass, n, k), -40)
        times = scaled_log1p(alpha, jnp.cumsum(noise.exponential(count), 1) * jnp.exp(-log_mass))
        first, last = times[:, :1], times[:, -1:]
        rest = masses.generalized_gamma(noise, alpha, log_mass + alpha * last, jnp.ones_like(last))
        jumps = noise.log_gamma(1 - alpha, count, small=True)
        logs = jnp.concatenate([jumps - (times - first), rest - (last - first)], axis=1)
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
