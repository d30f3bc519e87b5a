"""The generalized gamma process's latent variable U, given a partition. Its log is log-concave."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.floats import epsilon, tiny
from jaxbnp._xla import loops
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.exps import exp_remainder
from jaxbnp._xla.logs import log, log1p
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.special.elementary import (
    scaled_expm1,
    softplus,
    softplus_pair,
)
from jaxbnp.variates.rejection import Proposal, rejection_sample
from jaxbnp.variates.stream import as_exponential, as_uniform
from jaxbnp.weights.noise import KeyNoise

NO_LATENT_GRADIENT = (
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

    def mode(self) -> Array:
        """In w."""
        return _bisect(lambda w: self._rises(self.unwarp(w)), *self._ends(), 36)

    def _ends(self) -> tuple[Array, Array]:
        return jnp.full_like(self.n, -8), jnp.full_like(self.n, 60)

    def span(self, drop: float) -> tuple[Array, Array]:
        """In w: either side of the mode, a point where the log density is `drop` lower."""
        mode, reach = self.mode(), jnp.stack(self._ends())
        top = self.log_density(self.unwarp(mode))
        floor = top - (drop + 8 * epsilon(top) * abs(top))  # Or rounding could swallow the drop.

        # On a log scale, since only the distance's first digits matter.
        def point(halvings: Array) -> Array:
            return mode[None] + (reach - mode[None]) * jnp.exp2(-halvings)

        def is_below(halvings: Array) -> Array:
            return jax.vmap(lambda w: self.log_density(self.unwarp(w)) <= floor)(point(halvings))

        left, right = point(_bisect(is_below, 0 * reach, 0 * reach + 32, 12))
        return left, right


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    def halve(inside: Array, step: Array) -> Array:
        middle = inside + width * jnp.exp2(-1 - step.astype(inside.dtype))
        return jnp.where(holds(middle), middle, inside)

    width = outside - inside
    return loops.repeat(steps, halve, inside)


class _AboutTheMode(NamedTuple):
    """The same law, for the distance d of log U from its mode.

    Given much data, the terms of the log density are too large for a float32 to keep their sum.
    Here their slopes have cancelled by hand, which leaves two terms of one sign.
    """

    discount: Array
    mode: Array
    mass: Array
    """m (1 + U)^α at the mode."""
    seen: Array
    """n - kα."""

    def drop(self, d: Array) -> Array:
        """How far the log density lies below its top."""
        minus_log_q, minus_log_p = softplus_pair(self.mode)
        p, q = jnp.exp(-minus_log_p), jnp.exp(-minus_log_q)
        near = log1p(q * exp_remainder(-p * d) + p * exp_remainder(q * d))
        far = jnp.logaddexp(-minus_log_q - p * d, q * d - minus_log_p)
        bend = jnp.where(abs(d) < 1, near, far)  # log(1 + U) has grown by p d and this.
        tilt = exp_remainder(self.discount * (p * d + bend)) / jnp.maximum(self.discount, tiny(d))
        return (self.seen + self.mass) * bend + self.mass * tilt

    def reach(self) -> Array:
        """To the left and to the right, a distance at which the drop has just passed 1."""
        sign = jnp.stack([-jnp.ones_like(self.mode), jnp.ones_like(self.mode)])

        def is_past(octave: Array) -> Array:
            return jax.vmap(self.drop)(sign * jnp.exp2(octave)) >= 1

        return sign * jnp.exp2(_bisect(is_past, 0 * sign + 100, 0 * sign - 80, 12))


def _propose(uniforms: Array, *fields: Array) -> tuple[Array, Array]:
    """From an envelope that is flat between left and right, and follows the chords beyond."""
    law, (left, right, left_drop, right_drop) = _AboutTheMode(*fields[:4]), fields[4:]
    left_scale, right_scale = -left / left_drop, right / right_drop
    left_area, right_area = left_scale * jnp.exp(-left_drop), right_scale * jnp.exp(-right_drop)
    point = left - left_area + as_uniform(uniforms[0]) * (left_area + right - left + right_area)
    depth = as_exponential(uniforms[1])
    sides = [point < left, point > right]
    d = jnp.select(sides, [left - left_scale * depth, right + right_scale * depth], point)
    envelope = jnp.select(sides, [left_drop + depth, right_drop + depth], 0 * depth)
    return d, log(as_uniform(uniforms[2])) > envelope - law.drop(d)


def posterior_log_mass(noise: KeyNoise, discount: Array, mass: Array, n: Array, k: Array) -> Array:
    """log m (1 + U)^α, the mass of the unseen part, as a column. With no data U is 0."""
    fields = jnp.broadcast_arrays(discount, mass, jnp.maximum(n, 1), jnp.maximum(k, 1))
    latent = constant(Latent(*fields))
    alpha, mode = latent.discount, latent.unwarp(latent.mode())
    at_mode = jnp.exp(log(latent.mass) + alpha * softplus(mode))
    law = _AboutTheMode(alpha, mode, at_mode, (latent.n - latent.k) + latent.k * (1 - alpha))
    ends = law.reach()
    envelope = *ends, *jax.vmap(law.drop)(ends)
    d = rejection_sample(Proposal(3, _propose), noise.stream, (noise.paths, 1), *law, *envelope)
    v = refuse_gradient(mode + d, (discount, mass), NO_LATENT_GRADIENT)
    return log(mass) + discount * jnp.where(n > 0, softplus(v), 0)
