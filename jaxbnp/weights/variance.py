"""E Σ wᵢ² under each construction, which sets Var P(A) = H(A) (1 - H(A)) E Σ wᵢ².

Every function takes scalar parameters, and integrates by the trapezoid rule in a variable
that makes its integrand smooth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.floats import tiny
from jaxbnp._xla.logs import log, log1p
from jaxbnp.methods import StickBreaking
from jaxbnp.special import levy
from jaxbnp.special.elementary import expm1, scaled_log1p
from jaxbnp.special.gamma import GAMMA, SMALL_SHAPE_GAMMA
from jaxbnp.special.inverse_gaussian import INVERSE_GAUSSIAN
from jaxbnp.special.inversion import (
    Family,
    log_probability,
    signed_log_quantile,
    signed_normal_probability,
)
from jaxbnp.special.log_gamma import log_gamma_1m, log_gamma_1p
from jaxbnp.variates.stream import Stream
from jaxbnp.weights import stick_breaking
from jaxbnp.weights.ferguson_klass import log_level_scale
from jaxbnp.weights.mixing import off_zero
from jaxbnp.weights.noise import KeyNoise, Noise

_SCORES = np.linspace(-8, 8, 65)
_STOPPING_PATHS = 2**19


def _log_nodes(family: Family, *parameters: Array) -> Array:
    """Log quantiles at equally spaced normal scores, a row for each parameter, for `_average`."""
    column = jnp.stack(parameters)[:, None]
    signed = signed_normal_probability(jnp.asarray(_SCORES, column.dtype))
    return signed_log_quantile(family, jnp.tile(signed, (column.size, 1)), column)


def _average(values: Array) -> Array:
    weights = np.exp(-(_SCORES**2) / 2)
    for _ in range(values.ndim):
        values = jnp.matmul(
            values, (weights / weights.sum()).astype(values.dtype), precision="highest"
        )
    return values


def _tie_chance(discount: Array, mass: Array, exponential: Array) -> Array:
    """U / (1 + U), where U is the time at which the Laplace exponent reaches `exponential`."""
    return -expm1(-scaled_log1p(discount, exponential / mass))


def generalized_gamma(discount: Array, mass: Array) -> Array:
    """The true value, (1 - α) E[U / (1 + U)]."""
    exponential = np.exp(np.arange(-40, 4.1, 0.25))
    weights = jnp.asarray(0.25 * exponential * np.exp(-exponential), mass.dtype)
    chance = _tie_chance(discount, mass, jnp.asarray(exponential, mass.dtype))
    return (1 - discount) * jnp.sum(weights * chance)


def _below_nth_jump(discount: Array, log_masses: Array, log_arrivals: Array) -> Array:
    """P(Gamma(2 - α) < Jₙ), for each mass (rows) and value of the n-th arrival (columns)."""
    log_levels = log_level_scale(discount, log_masses)[:, None] + log_arrivals[None, :]
    log_jump = levy.log_inverse(jnp.maximum(jnp.exp(log_levels), tiny(log_levels)), discount)
    return jnp.exp(log_probability(SMALL_SHAPE_GAMMA, log_jump, 2 - discount, False))


def generalized_gamma_lost(discount: Array, mass: Array, n: Array) -> Array:
    """The share of E Σ wᵢ² that lies beyond the n largest weights.

    Given U, two tied observations sit on a Gamma(2 - α) jump, beside a generalized gamma
    measure of mass m + αE. The tie is lost if n of that measure's jumps are larger.
    """
    log_exponential, log_arrivals = _log_nodes(GAMMA, jnp.ones_like(n), n)
    exponential = jnp.exp(log_exponential)
    chance = _tie_chance(discount, mass, exponential)
    lost = _below_nth_jump(discount, log(mass + discount * exponential), log_arrivals)
    return _average(chance[:, None] * lost) / _average(chance)


def pitman_yor_lost(discount: Array, concentration: Array, n: Array) -> Array:
    """The same share. Here the other jumps have mass α Gamma(θ/α + 1), whatever U."""
    alpha = off_zero(discount)
    log_gammas, log_arrivals = _log_nodes(GAMMA, (concentration + discount) / alpha, n)
    return _average(_below_nth_jump(discount, log(alpha) + log_gammas, log_arrivals))


def ordered_dirichlet(concentration: Array, n: int) -> Array:
    """Algorithm A's weights are a sorted symmetric Dirichlet(θ/n)."""
    return (1 + concentration / n) / (1 + concentration)


def stable_series(discount: Array, n: int) -> Array:
    """n ∫ s L″(s) L(s)^(n-1) ds, as the jumps are n Pareto variables with Laplace transform L."""
    log_constant = log_gamma_1m(discount)
    reach = jnp.arcsinh((np.log(n).item() + log_constant + 30) / discount)
    w, step = jnp.linspace(-2.2, reach, 1000, retstep=True, dtype=discount.dtype)
    log_s = -jnp.sinh(w)

    def tail_term(a: Array, log_gamma: Array) -> Array:
        """s^α Γ(a, s)."""
        upper = log_probability(SMALL_SHAPE_GAMMA, log_s, a, True)
        return jnp.exp(discount * log_s + log_gamma + upper)

    fallen = tail_term(1 - discount, log_constant) - expm1(-jnp.exp(log_s))
    others = jnp.exp((n - 1) * log1p(-jnp.minimum(fallen, 1 - jnp.finfo(w.dtype).eps)))
    curvature = discount * tail_term(2 - discount, log_gamma_1p(1 - discount))
    return n * step * jnp.sum(curvature * others * jnp.cosh(w))


def pitman_yor_leftover(discount: Array, concentration: Array, n: int) -> tuple[Array, Array]:
    """After n sticks: the mean square of what is left, and E Σ wᵢ² over the later sticks."""
    b = concentration + discount * jnp.arange(1, n + 1, dtype=discount.dtype)
    square = jnp.exp(-jnp.sum(log1p((1 - discount) / b) + log1p((1 - discount) / (b + 1))))
    return square, square * (1 - discount) / (1 + concentration + n * discount)


def inverse_gaussian_leftover(concentration: Array, n: int) -> tuple[Array, Array]:
    """The same. By size-biasing, the second is the mean of what is left times the next weight."""
    half = jnp.full_like(concentration, 0.5)
    step, steps = 2 * jnp.exp(_log_nodes(GAMMA, half, half * max(n, 1)))
    c = concentration * jnp.exp(-_log_nodes(INVERSE_GAUSSIAN, log(concentration))).reshape(-1, 1, 1)
    spent, step = c + min(n, 1) * steps[None, :, None], step[None, None, :]
    square = (c / spent) ** 2
    return _average(square[..., 0]), _average(square * step / (spent + step))


def sticks_excess(leftover: Callable[[int], tuple[Array, Array]], method: StickBreaking) -> Array:
    """What a fixed number of sticks adds to E Σ wᵢ²."""
    if not method.close:
        return -leftover(method.n)[1]
    square, later = leftover(method.n - 1)
    return square - later


def stopped_sticks_excess(
    sticks: Callable[[Noise, int], stick_breaking.Sticks], method: StickBreaking, dtype: np.dtype
) -> Array:
    """What the epsilon rule adds. It has no closed form, so this simulates, on a fixed seed."""
    paths = min(max(2**17 // method.n, 1), _STOPPING_PATHS)
    open_method = StickBreaking(method.n, epsilon=method.epsilon)

    def block(key: Array) -> Array:
        drawn = sticks(KeyNoise(Stream.from_key(key, dtype), paths), method.n + 1)
        kept = stick_breaking.Sticks(*(logs[:, :-1] for logs in drawn))
        stopped = stick_breaking.to_weights(kept, open_method)
        count = stopped.count[:, None]
        left = stopped.residual[:, None]
        last = jnp.take_along_axis(stopped.weights, count - 1, axis=1)
        later = left * left * jnp.exp(jnp.take_along_axis(drawn.log_fraction, count, axis=1))
        return jnp.mean((left * (left + 2 * last) if method.close else 0) - later)

    blocks = min(_STOPPING_PATHS // paths, 128)
    return jax.lax.map(block, jax.random.split(jax.random.key(0), blocks)).mean()
