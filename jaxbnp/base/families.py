"""Cdfs and quantiles of common families, where those of TFP and NumPyro go wrong."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import float_dtype
from jaxbnp._support.floats import is_double
from jaxbnp._xla import loops
from jaxbnp._xla.derivative import constant
from jaxbnp.base.marginals import Continuous, Function, cast
from jaxbnp.special import inverse_gaussian as wald
from jaxbnp.special.beta import beta_cdf, gamma_cdf
from jaxbnp.special.gamma import GAMMA, gamma_log_quantile
from jaxbnp.special.inversion import log_probability

# From here on, the libraries' incomplete gamma and beta functions are 1e-5 off in float32.
_LARGE = 100


def _where_large(size: Any, ours: Function, usual: Array, x: Array) -> Array:
    large, usual = cast(size, x) > _LARGE, cast(usual, x)
    return loops.cond(large.any(), lambda: jnp.where(large, ours(x), usual), lambda: usual)


def _all_double(x: Array, *parameters: Any) -> bool:
    return is_double(x) and float_dtype(*parameters).itemsize == 8


def _mend(
    size: Callable[[Array], Any], ours: Function, own: Function, *parameters: Any
) -> Function:
    """`ours` where a size is large in float32, and elsewhere the library's quicker cdf."""

    def cdf(x: Array) -> Array:
        if _all_double(x, *parameters):
            return own(x)
        return _where_large(size(x), ours, own(x), x)

    return cdf


def polished(build: Callable[[Any], Any], distribution: Any) -> Continuous:
    """For quantiles from TFP's inverse of the incomplete beta function, which can stop early.

    That of Student's t with 3 degrees of freedom is 0.2 off at 1/4. Newton's steps mend it.
    """
    law, fixed = build(distribution), build(constant(distribution))

    def quantile(q: Array) -> Array:
        found = cast(law.inner_quantile(q), q)
        start, q = constant((found, q))

        def step(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            x = best[0] - best[1] * jnp.exp(-cast(fixed.log_density(best[0]), q))
            x = jnp.clip(x, cast(fixed.lower, q), cast(fixed.upper, q))
            miss = fixed.cdf(x) - q
            better = wrong & (abs(miss) < abs(best[1]))
            return jnp.where(better, x, best[0]), jnp.where(better, miss, best[1])

        miss = fixed.cdf(start) - q
        wrong = abs(miss) > (1e-9 if is_double(q) else 1e-4)
        x = lax.fori_loop(0, 6 * wrong.any(), step, (start, miss))[0]
        return found + jnp.where(wrong, x - start, 0)

    return replace(law, inner_quantile=quantile)


def gamma(own: Function, shape: Any, rate: Any) -> Function:
    def cdf(x: Array) -> Array:
        return gamma_cdf(cast(shape, x), x * cast(rate, x))

    return _mend(lambda _: shape, cdf, own, shape, rate)


def with_gamma_quantile(law: Any, shape: Any, rate: Any) -> Continuous:
    """In float32 the libraries' quantiles lose 4e-4 of the mean at a shape of 0.001."""

    def quantile(q: Array) -> Array:
        if _all_double(q, shape, rate):
            return law.inner_quantile(q)
        return jnp.exp(gamma_log_quantile(q, cast(shape, q)) - jnp.log(cast(rate, q)))

    return replace(law, inner_quantile=quantile) if law.has_smooth_quantile else law


def inverse_gamma(own: Function, shape: Any, scale: Any) -> Function:
    def cdf(x: Array) -> Array:
        return 1 - gamma_cdf(cast(shape, x), cast(scale, x) / x)

    return _mend(lambda _: shape, cdf, own, shape, scale)


def beta(own: Function, a: Any, b: Any) -> Function:
    def cdf(x: Array) -> Array:
        return beta_cdf(cast(a, x), cast(b, x), x / (1 - x))

    return _mend(lambda x: cast(a, x) + cast(b, x), cdf, own, a, b)


def poisson(own: Function, rate: Any) -> Function:
    """Ours at a large rate in either dtype, since the libraries' series takes √rate terms."""

    def ours(k: Array) -> Array:
        if is_double(k):
            return jnp.exp(log_probability(GAMMA, jnp.log(cast(rate, k)), k + 1, True))
        return 1 - gamma_cdf(k + 1, cast(rate, k))

    return lambda k: _where_large(rate, ours, own(jnp.where(cast(rate, k) > _LARGE, 0, k)), k)


def binomial(own: Function, trials: Any, chance: Any) -> Function:
    def cdf(k: Array) -> Array:
        odds = cast(chance, k) / (1 - cast(chance, k))
        return 1 - beta_cdf(k + 1, jnp.maximum(cast(trials, k) - k, 1), odds)

    return _mend(lambda _: trials, cdf, own, chance)


def negative_binomial(own: Function, shape: Any, rate: Any) -> Function:
    """A Poisson law whose mean is Gamma(shape, rate)."""

    def cdf(k: Array) -> Array:
        return beta_cdf(cast(shape, k), k + 1, cast(rate, k))

    return _mend(lambda k: cast(shape, k) * (1 + 1 / cast(rate, k)), cdf, own, shape, rate)


def inverse_gaussian(mean: Any, shape: Any) -> Function:
    def cdf(x: Array) -> Array:
        log_mean, log_phi = wald.standardize(cast(mean, x), cast(shape, x))
        return jnp.exp(
            log_probability(wald.INVERSE_GAUSSIAN, jnp.log(x) - log_mean, log_phi, False)
        )

    return cdf


def truncated(symmetric: Function, centre: Any, low: Any, high: Any) -> Function:
    """Of a symmetric law. An upper tail is reflected, since a cdf near 1 has no digits left."""

    def cdf(x: Array) -> Array:
        middle, start = cast(centre, x), cast(low, x)

        def level(point: Array) -> Array:
            return cast(symmetric(jnp.where(start > middle, 2 * middle - point, point)), x)

        return (level(x) - level(start)) / (level(cast(high, x)) - level(start))

    return cdf
