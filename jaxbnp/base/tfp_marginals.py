"""The cdf and quantile of a TFP distribution, by a table of its families."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxbnp.base import families
from jaxbnp.base.mapped import Mapped
from jaxbnp.base.marginals import (
    Continuous,
    Counting,
    Finite,
    Function,
    IndependentCoordinates,
    Marginal,
    Mixed,
    MixedFamily,
    Unavailable,
    cast,
    works,
)
from jaxbnp.base.tfp_traits import as_tuple, is_discrete, kinds_of, onto_support

_LARGEST_INTEGER = 2**30


def _in_its_dtype(distribution: Any, method: Function) -> Function:
    def call(x: Array) -> Array:
        if not jnp.issubdtype(distribution.dtype, jnp.floating):
            x = jnp.floor(jnp.clip(x, -_LARGEST_INTEGER, _LARGEST_INTEGER))
        return method(x.astype(distribution.dtype))

    return call


def _own(distribution: Any, name: str) -> Function | None:
    method = _in_its_dtype(distribution, getattr(distribution, name))
    points = jax.ShapeDtypeStruct((1, *as_tuple(distribution.batch_shape)), np.float32)
    return method if works(method, points) else None


def _own_cdf(distribution: Any) -> Function:
    if (cdf := _own(distribution, "cdf")) is None:
        raise Unavailable(f"TFP gives {type(distribution).__name__} none")
    return cdf


def _continuous(
    distribution: Any, mend: Callable[..., Function] = lambda cdf: cdf, *given: Any
) -> Marginal:
    """`mend(cdf, *given)` may replace the library's cdf."""
    if len(distribution.event_shape) or is_discrete(distribution):
        raise Unavailable(f"none is known for this {type(distribution).__name__.lstrip('_')}")
    cdf = mend(_own_cdf(distribution), *given)
    bounds: list[Any] = [-jnp.inf, jnp.inf]
    try:
        onto = onto_support(distribution)
    except NotImplementedError:
        onto = None
    if onto is not None:
        shape = as_tuple(distribution.batch_shape)
        ends = [onto.forward(jnp.full(shape, end, distribution.dtype)) for end in bounds]
        found = jnp.minimum(*ends), jnp.maximum(*ends)
        bounds = [jnp.where(x == x, x, end) for x, end in zip(found, bounds, strict=True)]
    return Continuous(cdf, _own(distribution, "quantile"), _log_prob(distribution), *bounds)


def _transformed(distribution: Any) -> Marginal:
    has_atoms, bijector = is_discrete(distribution), distribution.bijector
    if kinds_of(distribution)[0] != "TransformedDistribution" and not has_atoms:
        return _continuous(distribution)  # A named law, such as LogNormal.
    shape = as_tuple(distribution.batch_shape) + as_tuple(distribution.event_shape)
    if bijector.forward_min_event_ndims != 0 or bijector.inverse_min_event_ndims != 0:
        raise Unavailable(f"its bijector, {bijector.name}, mixes coordinates")
    # TFP caches inverses by the identity of their argument, so each call gets a new one.
    forward = _in_its_dtype(distribution.distribution, lambda y: bijector.forward(y + 0))
    inverse = _in_its_dtype(distribution, lambda x: bijector.inverse(x + 0))
    if isinstance(jax.eval_shape(inverse, jax.ShapeDtypeStruct(shape, np.float32)), tuple):
        raise Unavailable(f"its bijector, {bijector.name}, is not one to one")
    return Mapped.of(marginal_of(distribution.distribution), forward, inverse, shape, has_atoms)


def _log_prob(distribution: Any) -> Function:
    log_prob = _in_its_dtype(distribution, distribution.log_prob)
    if jnp.issubdtype(distribution.dtype, jnp.floating):
        return log_prob
    return lambda x: jnp.where(abs(x) <= _LARGEST_INTEGER, log_prob(x), -jnp.inf)


def _counting(lower: int) -> Callable[[Any], Marginal]:
    return lambda d: Counting(_own_cdf(d), _log_prob(d), lower, jnp.inf)


def _binomial(d: Any) -> Marginal:
    cdf = families.binomial(_own_cdf(d), d.total_count, d.probs_parameter())
    return Counting(cdf, _log_prob(d), 0, d.total_count)


def _negative_binomial(d: Any) -> Marginal:
    cdf = families.negative_binomial(_own_cdf(d), d.total_count, jnp.exp(-d.logits_parameter()))
    return Counting(cdf, _log_prob(d), 0, jnp.inf)


def _poisson(d: Any) -> Marginal:
    return Counting(families.poisson(_own_cdf(d), d.rate_parameter()), _log_prob(d), 0, jnp.inf)


def _gamma(d: Any, shape: Any, rate: Any) -> Marginal:
    return families.with_gamma_quantile(_continuous(d, families.gamma, shape, rate), shape, rate)


def _inverse_gaussian(d: Any) -> Marginal:
    return _continuous(d, lambda _: families.inverse_gaussian(d.loc, d.concentration))


def _diagonal_normal(d: Any) -> Marginal:
    def cdf(x: Array) -> Array:
        return ndtr((x - cast(d.mean(), x)) / cast(d.stddev(), x))

    return IndependentCoordinates(Continuous(cdf, None, d.log_prob, -jnp.inf, jnp.inf), 1)


def _on_indices(distribution: Any) -> Marginal:
    return Finite.on_indices(distribution.categorical_probs())


def _bernoulli(distribution: Any) -> Marginal:
    one = distribution.probs_parameter()
    return Finite.on_indices(jnp.stack([1 - one, one], axis=-1))


def _empirical(distribution: Any) -> Marginal:
    if len(distribution.event_shape):
        return _continuous(distribution)
    values = jnp.sort(distribution.samples, axis=-1)
    return Finite(values, jnp.ones(values.shape[-1]))


def _quantized(distribution: Any) -> Marginal:
    lower = -jnp.inf if distribution.low is None else distribution.low
    upper = jnp.inf if distribution.high is None else distribution.high
    return Counting(
        marginal_of(distribution.distribution).cdf, _log_prob(distribution), lower, upper
    )


def _product(distribution: Any) -> Marginal:
    inner = distribution.distribution
    rank = len(distribution.event_shape) - len(inner.event_shape)
    return IndependentCoordinates(marginal_of(inner), rank) if rank else marginal_of(inner)


def _sample(distribution: Any) -> Marginal:
    if len(distribution.batch_shape) and len(distribution.event_shape):
        raise Unavailable("TFP gives Sample none")
    return _product(distribution)


def _masked(distribution: Any) -> Marginal:
    raise Unavailable("the draws of a Masked distribution need not follow its cdf")


def _von_mises(distribution: Any) -> Marginal:
    """TFP counts its cdf from loc - π, but its draws from -π."""
    cdf = _own_cdf(distribution)
    start = cdf(jnp.full((1, *as_tuple(distribution.batch_shape)), -np.pi))[0]
    return Continuous(lambda x: cdf(x) - start, None, _log_prob(distribution), -np.pi, np.pi)


def _noncentral_chi2(distribution: Any) -> Marginal:
    """TFP's series breaks down far out, where nothing is left."""
    far = distribution.mean() + 100 * distribution.stddev() + 2000
    return Continuous(_own_cdf(distribution), None, _log_prob(distribution), 0, far)


_RULES: dict[str, Callable[[Any], Marginal]] = {
    "BatchBroadcast": lambda d: marginal_of(d.distribution),
    "Bernoulli": _bernoulli,
    "Beta": lambda d: families.polished(
        lambda d: _continuous(d, families.beta, d.concentration1, d.concentration0), d
    ),
    "Binomial": _binomial,
    "Categorical": lambda d: Finite.on_indices(d.probs_parameter()),
    "Chi2": lambda d: _gamma(d, d.df / 2, 0.5),
    "Deterministic": lambda d: Finite.point(d.mean()),
    "Empirical": _empirical,
    "FiniteDiscrete": lambda d: Finite(jnp.asarray(d.outcomes), d.probs_parameter()),
    "Gamma": lambda d: _gamma(d, d.concentration, d.concentration / d.mean()),
    "Geometric": _counting(0),
    "Independent": _product,
    "InverseGamma": lambda d: _continuous(d, families.inverse_gamma, d.concentration, d.scale),
    "InverseGaussian": _inverse_gaussian,
    "Masked": _masked,
    "Mixture": lambda d: Mixed(d.cat.probs_parameter(), [marginal_of(c) for c in d.components]),
    "MixtureSameFamily": lambda d: MixedFamily(
        d.mixture_distribution.probs_parameter(),
        marginal_of(d.components_distribution),
        len(d.event_shape),
    ),
    "MultivariateNormalDiag": _diagonal_normal,
    "NegativeBinomial": _negative_binomial,
    "NoncentralChi2": _noncentral_chi2,
    "OrderedLogistic": _on_indices,
    "Poisson": _poisson,
    "ProbitBernoulli": _bernoulli,
    "QuantizedDistribution": _quantized,
    "Sample": _sample,
    "StoppingRatioLogistic": _on_indices,
    "TransformedDistribution": _transformed,
    "VonMises": _von_mises,
    "Zipf": _counting(1),
}


def marginal_of(distribution: Any) -> Marginal:
    rules = (_RULES[kind] for kind in kinds_of(distribution) if kind in _RULES)
    return next(rules, _continuous)(distribution)
