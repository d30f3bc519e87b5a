"""Bases from NumPyro."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc

from jaxbnp._support.checks import Shape, float_dtype
from jaxbnp.base import families
from jaxbnp.base.adapter import Adapter, lineage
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
from jaxbnp.base.tfp import TfpAdapter
from jaxbnp.variates.stream import Stream

_WITH_ATOMS = {"Delta", "HurdleProbs", "ZeroInflatedProbs"}


def _kinds(distribution: Any) -> list[str]:
    return lineage(distribution, "numpyro")


class NumPyroAdapter(Adapter):
    @staticmethod
    def accepts(source: Any) -> bool:
        return "Distribution" in _kinds(source) and not TfpAdapter.accepts(source)

    @staticmethod
    def is_pytree(source: Any) -> bool:
        """A user's subclass keeps only the attributes that it has declared to NumPyro."""
        if type(source).__module__.startswith("numpyro"):
            return True
        return vars(source).keys() <= vars(jax.tree.map(lambda x: x, source)).keys() | {
            "_validate_args"
        }

    def draw(self, stream: Stream, shape: Shape) -> Array:
        return self.source.sample(stream.key(), shape)

    def batch_shape(self) -> Shape:
        return tuple(self.source.batch_shape)

    def has_atoms(self) -> bool:
        return has_atoms(self.source)

    def is_reparameterized(self) -> bool:
        return self.source.has_rsample

    def describe(self) -> str:
        """NumPyro's own repr hides the parameters."""
        held = {name: vars(self.source).get(name) for name in self.source.arg_constraints}
        listed = [f"{name}={x}" for name, x in held.items() if x is not None]
        return f"{type(self.source).__name__}({', '.join(listed)})"

    def marginal(self) -> Marginal:
        return _marginal(self.source)

    def conditional(self, leaf: int, earlier: dict[int, Array]) -> Any:
        return self.source


def has_atoms(distribution: Any) -> bool:
    if TfpAdapter.accepts(distribution):
        return TfpAdapter(distribution).has_atoms()
    kinds = _kinds(distribution)
    if _WITH_ATOMS.intersection(kinds):
        return True
    if "MixtureGeneral" in kinds:
        return any(map(has_atoms, distribution.component_distributions))
    if "MixtureSameFamily" in kinds:
        return has_atoms(distribution.component_distribution)
    if _kinds(inner := getattr(distribution, "base_dist", None)):
        return has_atoms(inner)
    return _is_counting(distribution)


def _is_counting(distribution: Any) -> bool:
    return distribution.support is not None and bool(distribution.support.is_discrete)


def _own(distribution: Any, name: str) -> Function | None:
    """Some of NumPyro's methods call TFP, which takes only the dtype of the parameters."""
    dtype = float_dtype(*jax.tree.leaves(distribution))

    def method(x: Array) -> Array:
        return getattr(distribution, name)(x.astype(dtype))

    points = jax.ShapeDtypeStruct((1, *distribution.batch_shape), np.float32)
    return method if works(method, points) else None


def _bounds(distribution: Any) -> tuple[Any, Any]:
    support = distribution.support
    return getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)


def _plain(
    distribution: Any, mend: Callable[..., Function] = lambda cdf: cdf, *given: Any
) -> Marginal:
    """`mend(cdf, *given)` may replace the library's cdf."""
    name = type(distribution).__name__
    if distribution.event_shape or (cdf := _own(distribution, "cdf")) is None:
        raise Unavailable(f"NumPyro gives {name} none")
    cdf = mend(cdf, *given)
    if _is_counting(distribution):
        return Counting(cdf, distribution.log_prob, *_bounds(distribution))
    if has_atoms(distribution):
        raise Unavailable(f"none is known for this {name}")
    quantile = _own(distribution, "icdf")
    return Continuous(cdf, quantile, distribution.log_prob, *_bounds(distribution))


def _transformed(distribution: Any) -> Marginal:
    transforms = distribution.transforms
    if _kinds(distribution)[0] != "TransformedDistribution":
        return _plain(distribution)  # A named law, such as LogNormal.
    for transform in transforms:
        if transform.domain.event_dim or "AbsTransform" in _kinds(transform):
            raise Unavailable(f"{type(transform).__name__} is not a monotone map of the line")

    def forward(y: Array) -> Array:
        return reduce(lambda value, transform: transform(value), transforms, y)

    def inverse(x: Array) -> Array:
        return reduce(lambda value, transform: transform.inv(value), reversed(transforms), x)

    inner = _marginal(distribution.base_dist)
    return Mapped.of(inner, forward, inverse, distribution.shape(), has_atoms(distribution))


def _binomial(distribution: Any) -> Marginal:
    def cdf(k: Array) -> Array:
        trials, chance = cast(distribution.total_count, k), cast(distribution.probs, k)
        return betainc(jnp.maximum(trials - k, 1), k + 1, 1 - chance)

    mended = families.binomial(cdf, distribution.total_count, distribution.probs)
    return Counting(mended, distribution.log_prob, 0, distribution.total_count)


def _gamma(d: Any) -> Marginal:
    given = d.concentration, d.rate
    return families.with_gamma_quantile(_plain(d, families.gamma, *given), *given)


def _beta(d: Any) -> Marginal:
    return _plain(d, families.beta, d.concentration1, d.concentration0)


def _bernoulli(distribution: Any) -> Marginal:
    return Finite.on_indices(jnp.stack([1 - distribution.probs, distribution.probs], axis=-1))


def _geometric(distribution: Any) -> Marginal:
    def cdf(k: Array) -> Array:
        return -jnp.expm1((k + 1) * jnp.log1p(-cast(distribution.probs, k)))

    return Counting(cdf, distribution.log_prob, 0, jnp.inf)


def _zero_inflated(distribution: Any) -> Marginal:
    weights = jnp.stack([distribution.gate, 1 - distribution.gate], axis=-1)
    return Mixed(weights, [Finite.point(0), _marginal(distribution.base_dist)])


def _truncated(distribution: Any) -> Marginal:
    inner = distribution.base_dist
    cdf = families.truncated(_marginal(inner).cdf, inner.loc, *_bounds(distribution))
    return _plain(distribution, lambda _: cdf)


def _delta(distribution: Any) -> Marginal:
    return IndependentCoordinates(Finite.point(distribution.v), distribution.event_dim)


def _unwrapped(distribution: Any) -> Marginal:
    return _marginal(distribution.base_dist)


_RULES: dict[str, Callable[[Any], Marginal]] = {
    "BernoulliLogits": _bernoulli,
    "BernoulliProbs": _bernoulli,
    "Beta": lambda d: families.polished(_beta, d),
    "BinomialLogits": _binomial,
    "BinomialProbs": _binomial,
    "CategoricalLogits": lambda d: Finite.on_indices(jnp.asarray(d.probs)),
    "CategoricalProbs": lambda d: Finite.on_indices(jnp.asarray(d.probs)),
    "Delta": lambda d: _delta(d) if d.event_dim else Finite.point(d.v),
    "ExpandedDistribution": _unwrapped,
    "Gamma": _gamma,
    "GammaPoisson": lambda d: _plain(d, families.negative_binomial, d.concentration, d.rate),
    "GeometricLogits": _geometric,
    "GeometricProbs": _geometric,
    "Independent": lambda d: IndependentCoordinates(_unwrapped(d), d.reinterpreted_batch_ndims),
    "InverseGamma": lambda d: _plain(d, families.inverse_gamma, d.concentration, d.rate),
    "LeftTruncatedDistribution": _truncated,
    # Its `support` is lost when it passes through `jit`.
    "Levy": lambda d: Continuous(d.cdf, d.icdf, d.log_prob, d.loc, jnp.inf),
    "MaskedDistribution": _unwrapped,
    "MixtureGeneral": lambda d: Mixed(
        d.mixing_distribution.probs, [_marginal(c) for c in d.component_distributions]
    ),
    "MixtureSameFamily": lambda d: MixedFamily(
        d.mixing_distribution.probs, _marginal(d.component_distribution), d.event_dim
    ),
    "Poisson": lambda d: _plain(d, families.poisson, d.rate),
    "StudentT": lambda d: families.polished(_plain, d),
    "TransformedDistribution": _transformed,
    "TwoSidedTruncatedDistribution": _truncated,
    "ZeroInflatedProbs": _zero_inflated,
}


def _marginal(distribution: Any) -> Marginal:
    if TfpAdapter.accepts(distribution):
        return TfpAdapter(distribution).marginal()
    rules = (_RULES[kind] for kind in _kinds(distribution) if kind in _RULES)
    return next(rules, _plain)(distribution)
