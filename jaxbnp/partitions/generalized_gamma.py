"""Partitions under the normalized generalized gamma process, through its latent variable U.

V(n, k) = m^k / Γ(n) ∫ g, with g(u) = u^(n-1) (1 + u)^(kα-n) exp(-m ((1 + u)^α - 1) / α).
In v = log u the integrand is log-concave, which serves both quadrature and rejection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxbnp._xla import loops
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.logs import log
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.special.elementary import scaled_expm1, scaled_log1p, softplus
from jaxbnp.special.levy import tilt_share
from jaxbnp.special.log_gamma import log_rising
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import as_exponential, as_uniform
from jaxbnp.weights.noise import KeyNoise

_NODES = 384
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
        time = softplus(v)
        exponent = self.mass * scaled_expm1(self.discount, time)
        return self.k * self.discount * time - self.n * softplus(-v) - exponent

    def _rises(self, v: Array) -> Array:
        pull = self.mass * jnp.exp(self.discount * softplus(v)) - self.k * self.discount
        return self.n * jax.nn.sigmoid(-v) > pull * jax.nn.sigmoid(v)

    def unwarp(self, w: Array) -> Array:
        """v from a coordinate that is fine at the cliff near log n, and coarse on the plateau."""
        return log(self.n) + jnp.sinh(w)

    def span(self, drop: float) -> tuple[Array, Array, Array]:
        """In w: the mode, and either side of it the point where the log density is `drop` lower."""
        lowest, highest = jnp.full_like(self.n, -8), jnp.full_like(self.n, 60)
        mode = _bisect(lambda w: self._rises(self.unwarp(w)), lowest, highest)
        floor = self.log_density(self.unwarp(mode)) - drop
        above = jax.vmap(lambda w: self.log_density(self.unwarp(w)) > floor)
        left, right = _bisect(above, jnp.stack([mode, mode]), jnp.stack([lowest, highest]))
        return left, mode, right


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    def halve(step: Array, inside: Array) -> Array:
        middle = inside + width * jnp.exp2(-step.astype(inside.dtype))
        return jnp.where(holds(middle), middle, inside)

    width = outside - inside
    return lax.fori_loop(1, 40, halve, loops.start(inside, partial(halve, jnp.int32(1))))


def _quadrature(latent: Latent) -> tuple[Array, Array]:
    """Nodes in v, and the logs of their terms, for scalar fields."""
    left, _, right = constant(latent).span(40.0)
    w, step = jnp.linspace(left, right, _NODES, retstep=True, dtype=left.dtype)
    v = constant(latent).unwarp(w)
    return v, latent.log_density(v) + log(step * jnp.cosh(w))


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

    def log_v(self, n: Array, k: Array, capacity: int) -> Array:
        log_integral = jax.nn.logsumexp(_quadrature(Latent(self.discount, self.mass, n, k))[1])
        return k * log(self.mass) - log_rising(jnp.ones_like(n), n - 1) + log_integral

    def log_odds(self, n: Array, k: Array) -> Array:
        """The odds are E[m (1 + U)^α]: a mean, so nothing large cancels."""

        def one(k: Array) -> Array:
            v, log_terms = _quadrature(Latent(self.discount, self.mass, n, k))
            tilted = jax.nn.log_softmax(log_terms) + self.discount * softplus(v)
            return log(self.mass) + jax.nn.logsumexp(tilted)

        return in_chunks(jax.vmap(one), k, size=1024)

    def tie_chance(self) -> Array:
        """(1 - α) E[U / (1 + U)]."""
        exponential, dtype = np.exp(np.arange(-40, 4.1, 0.25)), self.mass.dtype
        weights = jnp.asarray(0.25 * exponential * np.exp(-exponential), dtype)
        share = tilt_share(self.discount, self.mass, jnp.asarray(exponential, dtype))
        return (1 - self.discount) * jnp.sum(weights * share)

    def opens_cluster(self, noise: KeyNoise, n: int) -> Array:
        """Each step is a race between two clocks with closed forms.

        Let observations arrive at the rate of the total mass, and measure time as log(1 + u). Old
        clusters then gain items at rate n - kα, and new ones open at rate m e^(α time).
        """
        discount, mass = self.discount, self.mass

        def race(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
            (k, rate), (seated, clocks) = state, step
            new_wait = scaled_log1p(discount, clocks[0] / rate)
            old_wait = clocks[1] / (seated - k * discount)
            is_new = new_wait <= old_wait
            rate = rate * jnp.exp(discount * jnp.minimum(new_wait, old_wait))
            return (k + is_new.astype(k.dtype), rate), is_new

        none = jnp.zeros((noise.paths, 1), mass.dtype)
        steps = jnp.arange(n, dtype=mass.dtype), noise.stream.exponential((n, 2, noise.paths, 1))
        return loops.scan(race, (none, none + mass), steps)[1][..., 0].T
