"""The largest jumps of a generalized gamma measure, Jᵢ = N⁻¹(Γᵢ), and the sum of the rest.

That sum is the one approximation. Some further jumps are drawn exactly, and what lies below
them is a lognormal variable with the right conditional mean and variance.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.floats import tiny
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.exps import exp_once
from jaxbnp._xla.logs import log
from jaxbnp._xla.sorts import mend_order
from jaxbnp._xla.sums import cumsum
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass
from jaxbnp.special import levy
from jaxbnp.special.elementary import softplus
from jaxbnp.weights import lost_ties
from jaxbnp.weights.construction import Construction, Prepared, Staged
from jaxbnp.weights.diversity import BINS, LARGEST, AllJumps
from jaxbnp.weights.lost_ties import IN_JAX, Maths
from jaxbnp.weights.mixing import stick_and_mass
from jaxbnp.weights.noise import Noise, latest_arrival

_MIN_JUMPS = 32
_MIN_EXTRA_JUMPS = 8
# Of two draws, each from 64 bits, such as make an unranked arrival.
_LEAST_PRODUCT = 2.0**-132


def num_jumps(method: FergusonKlass) -> int:
    """Those that are drawn exactly."""
    return max(method.n + _MIN_EXTRA_JUMPS, _MIN_JUMPS)


def _num_arrivals(method: FergusonKlass) -> int:
    count = num_jumps(method)
    # A multiple of 16 spares the running sum its padding.
    return -(-count // 16) * 16 if method.ranked and count > 256 else count


def _arrivals(noise: Noise, method: FergusonKlass, first: Array | None, scale: Any = 1) -> Array:
    """Times `scale`. If they are ranked, `first` is the earliest."""
    n, count = method.n, _num_arrivals(method)
    if first is not None:
        return cumsum(noise.later_gaps(count) * scale, first * scale)
    # Given the n-th arrival, the earlier ones are independent and uniform below it.
    fractions = jnp.exp(-noise.exponential(n - 1))
    nth = jnp.exp(noise.log_gamma(jnp.asarray(n, fractions.dtype), 1))
    later = nth + cumsum(noise.exponential(count - n))
    return jnp.maximum(jnp.concatenate([nth * fractions, nth, later], 1) * scale, 2 * tiny(nth))


def _first_arrival(noise: Noise, method: FergusonKlass) -> Array | None:
    return noise.exponential(1) if method.ranked else None


def _in_order(log_jumps: Array, method: FergusonKlass) -> Array:
    return mend_order(log_jumps) if method.ranked else log_jumps


def _scaled_cumulants(discount: Array, log_jump: Array) -> tuple[Array, Array]:
    """The logs of K₁ and K₂, where Kᵣ = ∫ u^(r-1-α) e^(-Ju) du over (0, 1); good to 1e-8."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    root = (nodes[None, :] + 1) / 2  # u = root³ tames the singularity at 0.
    log_u, u, du = (
        jnp.asarray(v, log_jump.dtype) for v in (3 * np.log(root), root**3, 1.5 * weights * root**2)
    )
    # From J = 25 on the integral is complete, and scales as a power of J.
    log_capped = jnp.minimum(log_jump, math.log(25))
    integrand = jnp.exp((1 - discount) * log_u - jnp.exp(log_capped) * u) * du
    log_k2 = log(integrand.sum(axis=1, keepdims=True)) - (2 - discount) * (log_jump - log_capped)
    by_parts = jnp.exp(-jnp.exp(log_jump)) + jnp.exp(log_jump + log_k2)
    return log(by_parts / (1 - discount)), log_k2


def draw_log_rest(noise: Noise, log_mean: Array, log_dispersion: Array) -> Array:
    """The log of a lognormal variable with this mean, and this variance over its mean."""
    spread = softplus(log_dispersion - log_mean)
    return log_mean - spread / 2 + jnp.sqrt(spread) * noise.normal(1)


def _prepare_jumps(
    noise: Noise, discount: Array, log_mass: Array, method: FergusonKlass
) -> Prepared:
    """The first arrival, and the scale that turns arrivals into levels, bound the table."""
    log_scale, first = levy.log_level_scale(discount, log_mass), _first_arrival(noise, method)
    count = _num_arrivals(method)
    if not levy.is_tabulated(discount, noise.paths * count):
        return Prepared((log_scale, first))
    # A table holds normal floats alone. Beyond them, the weights are all equal or all but one 0.
    least, latest = 2 * tiny(log_scale), latest_arrival(count)
    log_scale -= constant(jnp.maximum(log_scale + math.log(2 * least * latest), 0))
    log_scale += constant(jnp.maximum(math.log(2 * least) - log_scale, 0))
    scale = constant(jnp.exp(log_scale))
    first = None if first is None else jnp.maximum(first, least / scale)
    lowest = jnp.maximum((_LEAST_PRODUCT if first is None else first) * scale, least)
    ends = jnp.stack(jnp.broadcast_arrays(0.999 * lowest, latest * scale))
    return Prepared((log_scale, first), levy.inverse_table(ends, discount))


def _log_jumps(
    noise: Noise, discount: Array, method: FergusonKlass, prepared: Prepared
) -> tuple[Array, Array]:
    """Log jumps in order, and the log of the sum of the smaller ones as a column."""
    log_scale, first = prepared.columns[:2]
    levels = _arrivals(noise, method, first, jnp.exp(log_scale))
    log_jumps = _in_order(levy.log_inverse(levels, discount, prepared.table), method)
    last = log_jumps[:, -1:]
    log_k1, log_k2 = _scaled_cumulants(discount, last)
    # Cumulant r is m J^(r-α) Kᵣ / Γ(1 - α). The powers of J cancel here by hand, not in floats.
    log_mean = log_k1 - discount * last - log_scale
    return log_jumps, last + draw_log_rest(noise, log_mean, log_k2 - log_k1)


def _normalize(
    log_jumps: Array, log_rest: Array, method: FergusonKlass
) -> tuple[Array, Array, Array]:
    """The same as shares of their total, and the log of that total."""
    largest = log_jumps[:, :1] if method.ranked else log_jumps.max(axis=1, keepdims=True)
    top = constant(jnp.maximum(largest, log_rest))
    log_jumps, log_rest = log_jumps - top, log_rest - top
    log_total = log(exp_once(log_jumps).sum(axis=1, keepdims=True) + jnp.exp(log_rest))
    return log_jumps - log_total, log_rest - log_total, top + log_total


def _keep(n: int, log_weights: Array, *log_rest: Array) -> Weights:
    dropped = jnp.concatenate([log_weights[:, n:], *log_rest], axis=1)
    return Weights(log_weights[:, :n], jax.nn.logsumexp(dropped, axis=1))


def largest(log_jumps: Array, log_rest: Array, method: FergusonKlass) -> Weights:
    return _keep(method.n, *_normalize(log_jumps, log_rest, method)[:2])


def generalized_gamma(
    noise: Noise, discount: Array, log_mass: Array, method: FergusonKlass
) -> tuple[Weights, Array]:
    """The weights, and as a column the log of the total that normalized them."""
    prepared = _prepare_jumps(noise, discount, log_mass, method)
    log_jumps, log_rest = _log_jumps(noise, discount, method, prepared)
    log_weights, log_rest, log_total = _normalize(log_jumps, log_rest, method)
    return _keep(method.n, log_weights, log_rest), log_total


def all_jumps(noise: Noise, discount: Array, log_mass: Array) -> AllJumps:
    prepared = _prepare_jumps(noise, discount, log_mass, LARGEST)
    logs = _log_jumps(noise, discount, LARGEST, prepared)[0]
    return AllJumps.below(logs, -prepared.columns[0], discount, noise.normal(BINS))


@dataclass(frozen=True)
class Jumps(Construction):
    """What the processes' series share."""

    method: FergusonKlass
    discount: Array

    @abstractmethod
    def lost_share(self, n: Any, maths: Maths = IN_JAX) -> Any:
        """The share of E Σ wᵢ² that lies beyond the n largest weights."""

    def variance_ratio(self, true_squares: Array) -> Array:
        return 1 - self.lost_share(jnp.asarray(self.method.n, true_squares.dtype))


class _FixedMassJumps(Jumps, Staged):
    def finish(self, noise: Noise, prepared: Prepared) -> Weights:
        return largest(*_log_jumps(noise, self.discount, self.method, prepared), self.method)


@dataclass(frozen=True)
class GeneralizedGammaJumps(_FixedMassJumps):
    mass: Array

    def prepare(self, noise: Noise) -> Prepared:
        return _prepare_jumps(noise, self.discount, log(self.mass), self.method)

    def lost_share(self, n: Any, maths: Maths = IN_JAX) -> Any:
        return lost_ties.generalized_gamma(maths, self.discount, self.mass, n)


@dataclass(frozen=True)
class PitmanYorJumps(Jumps, Staged):
    concentration: Array

    def prepare(self, noise: Noise) -> Prepared:
        log_stick, log_left, log_mass = stick_and_mass(noise, self.discount, self.concentration)
        columns, table = _prepare_jumps(noise, self.discount, log_mass, self.method)
        return Prepared((*columns, log_stick, log_left), table)

    def finish(self, noise: Noise, prepared: Prepared) -> Weights:
        method, (log_stick, log_left) = self.method, prepared.columns[2:]
        log_jumps, log_rest = _log_jumps(noise, self.discount, method, prepared)
        log_total = _normalize(log_jumps, log_rest, method)[2]

        def scaled(log_jump: Array) -> Array:
            return (log_jump - log_total) + log_left

        n = method.n
        smallest = scaled(log_jumps[:, n - 1 : n])
        if method.ranked:
            # Slide the stick into the ranks: each place keeps the middle one of three candidates.
            above = jnp.pad(log_jumps[:, : n - 1], ((0, 0), (1, 0)), constant_values=jnp.inf)
            merged = jnp.maximum(jnp.minimum(scaled(above), log_stick), scaled(log_jumps[:, :n]))
        else:
            merged = jnp.concatenate(
                [scaled(log_jumps[:, : n - 1]), jnp.maximum(smallest, log_stick)], 1
            )
        displaced = jnp.minimum(smallest, log_stick)
        return _keep(n, merged, displaced, scaled(log_jumps[:, n:]), scaled(log_rest))

    def lost_share(self, n: Any, maths: Maths = IN_JAX) -> Any:
        return lost_ties.pitman_yor(maths, self.discount, self.concentration, n)


class DirichletJumps(_FixedMassJumps, PitmanYorJumps):
    """At discount 0 the mass is the concentration, and is not random."""

    def prepare(self, noise: Noise) -> Prepared:
        return _prepare_jumps(noise, self.discount, log(self.concentration), self.method)


class StableJumps(PitmanYorJumps):
    """The limit of no tilt, where jumps and cumulants have closed forms."""

    def prepare(self, noise: Noise) -> Prepared:
        return Prepared(_first_arrival(noise, self.method))

    def finish(self, noise: Noise, prepared: Prepared) -> Weights:
        discount, method = self.discount, self.method
        arrivals = _arrivals(noise, method, prepared.columns)
        log_jumps = _in_order(log(arrivals) * (-1 / discount), method)
        log_mean = log(discount / (1 - discount)) - discount * log_jumps[:, -1:]
        log_rest = log_jumps[:, -1:] + draw_log_rest(
            noise, log_mean, log((1 - discount) / (2 - discount))
        )
        return largest(log_jumps, log_rest, method)
