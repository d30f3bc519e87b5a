"""The mathematics of a posterior: its weights, and the moments of a set's mass."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbnp._support.padding import padded
from jaxbnp._support.shapes import align
from jaxbnp._xla.kernels import kernel
from jaxbnp.measure import Weights
from jaxbnp.measure.random_measure import placed
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.prior import Prior
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import KeyNoise


def totals(counts: Array) -> tuple[Array, Array]:
    """The number of observations, and of distinct values."""
    return counts.sum(), (counts > 0).sum().astype(counts.dtype)


def draw_log_seen_jumps(noise: KeyNoise, discount: Array, values: Array, repeats: Array) -> Array:
    """The total jump of each group that has this many distinct values, and repeats of them."""
    seen = (values > 0)[None, :]
    shapes = jnp.where(seen, repeats[None, :] + values[None, :] * (1 - discount), 1)
    return jnp.where(seen, noise.only(seen).log_gamma(shapes, values.size), -jnp.inf)


def draw_log_jump_of_each(noise: KeyNoise, discount: Array, counts: Array) -> Array:
    whole = padded(counts, 0)  # So that the draws are the same if they come padded.
    values = (whole > 0).astype(whole.dtype)
    return draw_log_seen_jumps(noise, discount, values, whole - values)[:, : counts.size]


@dataclass(frozen=True)
class Conditioned(Construction):
    """The seen values' jumps, normalized together with the unseen part."""

    prior: Prior
    counts: Array

    def draw(self, noise: Any) -> Weights:
        unseen, log_unseen = self.prior.unseen(*totals(self.counts)).draw(noise, self.method)
        seen = draw_log_jump_of_each(noise, self.prior.discount, self.counts)
        shares = jax.nn.log_softmax(jnp.concatenate([seen, log_unseen], 1))
        log_weights = jnp.concatenate([shares[:, :-1], shares[:, -1:] + unseen.log_weights], 1)
        log_residual = shares[:, -1] + unseen.log_residual
        return replace(unseen, log_weights=log_weights, log_residual=log_residual)


def _variance_factors(law: PartitionLaw, counts: Array) -> Array:
    """Those of b (1 - b), (b - H)² and H (1 - H), for a set with the seen values' mean share b.

    A mass is (1 - R) B + R Q, where B is a beta variable that is independent of the unseen mass R
    and of its shares Q. The moments of those follow from the law of the next two observations.
    """
    (n, k), discount = totals(counts), law.discount
    seen, first = n - k * discount, jnp.exp(law.log_odds(n + 1, jnp.maximum(k, 1)[None])[0])
    second = jnp.exp(law.log_odds(n + 2, k[None] + 1)[0])
    old, new = (
        jnp.where(n > 0, seen / (seen + first), 0),
        jnp.where(n > 0, first / (seen + first), 1),
    )
    after_new = seen + 1 - discount + second
    of_rest = new * old * (1 - discount + (second - first)) / after_new
    return jnp.stack([(old**2 + of_rest) / (seen + 1), of_rest, new * (1 - discount) / after_new])


@kernel()
def cdf_moments(posterior: Any, x: Array) -> tuple[Array, Array]:
    """The mean and the variance."""
    counts, base, batch = posterior.counts, posterior.base_measure, posterior.batch_shape
    chances = for_each(posterior, lambda own: own.prior.partition_law.predictive(counts))
    factors = for_each(posterior, lambda own: _variance_factors(own.prior.partition_law, counts))
    levels, seen = base.cdf(x), chances[..., :-1]
    each = (..., *[None] * (levels.ndim - len(base.batch_shape)))
    below = jnp.zeros_like(levels)
    if counts.size:
        shares = Weights(
            jnp.log(seen / seen.sum(axis=-1, keepdims=True)), jnp.full(batch, -jnp.inf), closed=True
        )
        atoms = jnp.broadcast_to(posterior.values, batch + posterior.values.shape)
        below = jnp.where(counts.any(), placed(shares, atoms, base).cdf(x), 0)
    new, levels, below = align(chances[..., -1][each], levels, below)
    terms = below * (1 - below), (below - levels) ** 2, levels * (1 - levels)
    variance = sum(factors[..., place][each] * own for place, own in enumerate(terms))
    return below + new * (levels - below), jnp.asarray(variance)
