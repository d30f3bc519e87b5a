"""The tails and log-quantiles of the gamma law with rate 1.

Shapes up to 5 use a power series below x = 2.5 and Legendre's continued fraction above it.
Larger shapes integrate the smaller tail by Gauss-Legendre, at a cost that does not grow.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE, checked_tails
from jaxbnp._support.floats import is_double, tiny
from jaxbnp._support.shapes import align, along_last
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.exps import exp, exp_remainder, expm1
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.logs import log, log1p, rsqrt
from jaxbnp.special import inversion
from jaxbnp.special.inversion import InvertibleLaw, Tail
from jaxbnp.special.log_gamma import STIRLING_FROM, log_gamma_1p, stirling_remainder


def _series_limit(x: Array) -> float:
    # The series alternates, and float32 has fewer digits to lose.
    return 2.5 if is_double(x) else 1.75


def _series(a: Array, x: Array) -> Array:
    """Σ (-x)^n / (n! (a + n)) over n ≥ 1, over one common denominator."""
    top, bottom = jnp.zeros_like(x), jnp.ones_like(a)
    for n in range(24 if is_double(x) else 13, 0, -1):
        factor = 1 + a * (1 / n)
        top = (top * factor + bottom * ((-1) ** n / (n * math.factorial(n)))) * x
        bottom = bottom * factor
    return top / bottom


def continued_fraction(a: Any, inverse_x: Any, terms: int) -> Any:
    """x^(a-1) e^(-x) / Γ(a, x), for NumPy or JAX arrays and for negative a too."""
    start, step, square = 1 - (1 + a) * inverse_x, 2 * inverse_x, inverse_x * inverse_x
    top, bottom = start + (terms + 1) * step, 1.0
    for j in range(terms, 0, -1):
        top, bottom = (start + j * step) * top - (j * square) * (j - a) * bottom, top
    return top / bottom


@jax.jit
def _small_shape_tail(log_x: Array, a: Array) -> Tail:
    x, limit = exp(log_x), _series_limit(log_x)
    upper = x > limit
    # Masking a ties it to x. XLA would otherwise hoist every term in a out of the solver's
    # loop, each as an array of its own.
    series = _series(jnp.where(upper, 1, a), jnp.where(upper, limit, x))
    inverse_x = 1 / jnp.where(upper, x, limit)
    fraction = continued_fraction(jnp.where(upper, a, 1), inverse_x, 30 if is_double(x) else 12)
    correction = log1p(jnp.where(upper, fraction - 1, a * series))
    power = a * log_x - log_gamma_1p(a)
    log_probability = power + jnp.where(upper, log(a) - x - log_x - correction, correction)
    slope = jnp.where(upper, -x * fraction, a * exp(-x - correction))
    return Tail(log_probability, slope, upper)


def _solve_small_shape(log_lower: Array, log_upper: Array, a: Array) -> Array:
    # The guess is exact at a = 1, and has the right slope at both ends for every a.
    root = log_lower / a
    v = -log(jnp.maximum(-expm1(jnp.maximum(root, -9)), tiny(root)))
    x = v + (a - 1) * log1p(v * (0.4385 - a * (0.016 - 0.0017 * a)))
    guess = log(x) + jnp.minimum(root + 9, 0)
    return _refine(guess, log_lower, log_upper, a, _small_shape_tail, 1.0)


def _tail_over_density(offset: Array, a: Array) -> Array:
    """The tail beyond log x = log a + offset, over the density of log X there."""
    nodes, weights = np.polynomial.legendre.leggauss(32 if is_double(a) else 16)
    depth = 36.0 if is_double(a) else 18.0
    a = jnp.broadcast_to(a, offset.shape)
    upper = offset > 0
    ratio = jnp.exp(offset)
    gap = jnp.where(upper, 1, -1).astype(a.dtype) * expm1(offset)
    # Bounds on the distance at which the integrand has fallen by e^-depth.
    drop = depth / a
    above = 2 * drop / (gap + jnp.sqrt(gap * gap + 2 * ratio * drop))
    above = jnp.minimum(above, log1p(drop / ratio + above))
    linear = 2 * gap - drop
    below = 4 * drop / (linear + jnp.sqrt(linear * linear + 8 * drop))
    reach = lax.stop_gradient(jnp.where(upper, above, below))
    u = reach[..., None] * along_last((nodes + 1) / 2, a)
    curvature = exp_remainder(jnp.where(upper[..., None], u, -u))
    integrand = jnp.exp(-(a * gap)[..., None] * u - (a * ratio)[..., None] * curvature)
    return reach * jnp.sum(integrand * along_last(weights / 2, a), axis=-1)


def _large_shape_log_density(offset: Array, a: Array) -> Array:
    return log(a / (2 * math.pi)) / 2 - stirling_remainder(a) - a * exp_remainder(offset)


@jax.jit
def _large_shape_tail(log_x: Array, a: Array) -> Tail:
    offset = log_x - log(a)
    # Past this offset the tail is 0 in any dtype; the cap keeps the quadrature finite.
    ratio = in_chunks(_tail_over_density, jnp.minimum(offset, 20), a, size=4096)
    upper = offset > 0
    slope = jnp.where(upper, -1, 1).astype(a.dtype) / ratio
    return Tail(_large_shape_log_density(offset, a) + log(ratio), slope, upper)


def _solve_large_shape(log_lower: Array, log_upper: Array, a: Array) -> Array:
    # Temme's first term: e^offset - 1 - offset = η² / 2, inverted by one substitution.
    score = inversion.rough_normal_score(jnp.minimum(log_lower, log_upper))
    eta = jnp.where(log_upper < log_lower, score, -score) * rsqrt(a) - 1 / (3 * a)
    half_square = eta * eta / 2
    above = log1p(half_square + log1p(eta + half_square * (2 / 3)))
    below = expm1(eta - half_square / 3) - half_square
    guess = log(a) + jnp.where(eta > 0, above, below)
    return _refine(guess, log_lower, log_upper, a, _large_shape_tail, rsqrt(a))


def _refine(
    guess: Array,
    log_lower: Array,
    log_upper: Array,
    a: Array,
    tail: Callable[[Array, Array], Tail],
    spread: Array | float,
) -> Array:
    def slopes(log_x: Array) -> tuple[Array, Array]:
        x = exp(log_x)
        return a - x, -x

    return inversion.refine(guess, log_lower, log_upper, lambda y: tail(y, a), slopes, spread)


def _by_shape(
    small: Callable[..., Any], large: Callable[..., Any], a: Array, *arrays: Array
) -> Any:
    """Call `small(*arrays, a)` or `large(*arrays, a)`, skipping one that no element needs."""
    is_large = a > STIRLING_FROM
    if a.ndim == 0 and not loops.is_mapped():
        return lax.cond(is_large, large, small, *arrays, a)

    def where_needed(function: Callable[..., Any], needed: Array) -> Any:
        # Other elements get harmless inputs, so that they neither slow it nor yield NaN.
        inputs = [jnp.where(needed, x, -math.log(2)) for x in arrays]
        inputs.append(jnp.where(needed, a, STIRLING_FROM))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))
        return loops.cond(jnp.any(needed), lambda: function(*inputs), lambda: blank)

    both = where_needed(large, is_large), where_needed(small, ~is_large)
    return jax.tree.map(lambda x, y: jnp.where(is_large, x, y), *both)


@jax.jit
def _tail(log_x: Array, a: Array) -> Tail:
    return _by_shape(_small_shape_tail, _large_shape_tail, a, log_x)


@jax.jit
def _solve(signed: Array, a: Array) -> Array:
    return _by_shape(_solve_small_shape, _solve_large_shape, a, *inversion.log_tails(signed))


GAMMA = InvertibleLaw(_tail, _solve)
# For shapes known to be at most 5: half as much to compile.
SMALL_SHAPE_GAMMA = InvertibleLaw(
    _small_shape_tail, lambda signed, a: _solve_small_shape(*inversion.log_tails(signed), a)
)


@jax.jit
def log_density_of_log(log_x: Array, a: Array) -> Array:
    """The log density of log X."""
    is_large = a > STIRLING_FROM
    small, large = jnp.where(is_large, 1, a), jnp.where(is_large, a, STIRLING_FROM)
    plain = small * log_x - jnp.exp(log_x) - log_gamma_1p(small) + log(small)
    return jnp.where(is_large, _large_shape_log_density(log_x - log(large), large), plain)


@kernel()
def _log_quantile(p: Array, shape: Array, upper: Array) -> Array:
    p, shape, upper = align(p, POSITIVE.or_nan(shape), upper)
    return inversion.log_quantile(GAMMA, p, shape, upper)


def gamma_log_quantile(p: ArrayLike, shape: ArrayLike, *, upper: ArrayLike = False) -> Array:
    """log x such that P(X ≤ x) = p, for X ~ Gamma(shape, 1).

    It stays finite where x itself would underflow, and has derivatives of any order.

    Args:
        p: Probabilities.
        shape: The law's shape, which is positive.
        upper: Where true, p is P(X > x).

    Returns:
        An array shaped as the three arguments broadcast.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.special.gamma_log_quantile(0.5, 0.001):.1f}")
        -693.7
    """
    return _log_quantile(*checked_tails(p, upper, shape=(shape, POSITIVE)))
