"""Learning a process's own parameters, given the clusters' sizes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid

from jaxbnp._support.checks import is_traced
from jaxbnp.mixture.moves.move import MoveInfo
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.target import Target
from jaxbnp.mixture.walk import LONGEST_STEP, walk
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.processes.process import Process
from jaxbnp.special.log_gamma import log_rising_ratio
from jaxbnp.variates.stream import Stream

_WALKS = 4


class ParameterPrior(NamedTuple):
    """A Beta(a, b) law if `is_share`, and otherwise a Gamma(a, rate b) law."""

    a: float
    b: float
    is_share: bool

    @property
    def mean(self) -> float:
        return self.a / (self.a + self.b if self.is_share else self.b)

    def to_free(self, x: Array) -> Array:
        return jnp.log(x / (1 - x) if self.is_share else x)

    def from_free(self, u: Array) -> Array:
        return sigmoid(u) if self.is_share else jnp.exp(u)

    def log_density(self, u: Array) -> Array:
        """Of the free coordinate, up to a constant."""
        if self.is_share:
            return self.a * log_sigmoid(u) + self.b * log_sigmoid(-u)
        return self.a * u - self.b * jnp.exp(u)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        from scipy.special import betaincinv, gammaincinv  # Deferred: SciPy is slow to import.

        return betaincinv(self.a, self.b, q) if self.is_share else gammaincinv(self.a, q) / self.b


_BETA, _GAMMA = ParameterPrior(2.0, 6.0, True), ParameterPrior(2.0, 2.0, False)
_BY_NAME = {"discount": _BETA, "concentration": _GAMMA, "mass": _GAMMA, "rate": _GAMMA}


def hyperpriors(kind: type[Process]) -> dict[str, ParameterPrior]:
    """For the parameters that are learned when a fit is given this class."""
    return {name: _BY_NAME[name] for name in kind.domains if name not in kind.held}


def typical(kind: type[Process]) -> dict[str, float]:
    """The parameters that are held, and the prior means of the others."""
    return kind.held | {name: law.mean for name, law in hyperpriors(kind).items()}


def _log_likelihood(law: PartitionLaw, counts: Array) -> Array:
    """Under a fixed discount the blocks' own terms are constant, and need not be compiled."""
    if is_traced(law.discount):
        return law.log_eppf(counts)
    n, k = counts.sum(), (counts > 0).sum(dtype=counts.dtype)
    return law.log_scaled_v(n, k) - log_rising_ratio(jnp.ones_like(n), law.shift, n - 1)


def move_parameters(
    stream: Stream, state: ChainState, target: Target
) -> tuple[ChainState, MoveInfo]:
    """Random walks at random scales, so that few clusters and many are both served."""
    prior, counts, laws = state.prior, state.seen, hyperpriors(type(state.prior))
    stream = Stream.from_key(stream.key(), prior.dtype)

    def at(point: Array) -> Process:
        moved = {name: laws[name].from_free(u) for name, u in zip(laws, point, strict=True)}
        return prior.with_parameters(*(prior.parameters | moved).values())

    def log_target(point: Array) -> Array:
        of_priors = sum(law.log_density(u) for law, u in zip(laws.values(), point, strict=True))
        return _log_likelihood(at(point).partition_law, counts.astype(prior.dtype)) + of_priors

    lengths = LONGEST_STEP * jnp.exp(-3 * stream.uniform((_WALKS, 1)) ** 2)
    start = [law.to_free(prior.parameters[name]) for name, law in laws.items()]
    steps = lengths * stream.normal((_WALKS, len(laws)))
    return state._replace(prior=at(walk(stream, log_target, jnp.stack(start), steps))), MoveInfo()
