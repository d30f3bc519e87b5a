"""Maximum likelihood from species counts, and what it predicts."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import OPEN_UNIT, as_count, as_real, is_traced
from jaxbnp._support.padding import padded
from jaxbnp._xla.settings import in_float64
from jaxbnp.inference.coordinates import (
    LARGEST_DISCOUNT,
    Coordinates,
    coordinates_of,
    find_root,
    in_default_dtype,
)
from jaxbnp.partitions import large
from jaxbnp.partitions.counts import as_counts, is_sparse
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.processes.process import Process
from jaxbnp.processes.stable import StableProcess
from jaxbnp.sampling.prior import host_law

_ALL_SINGLETONS = (
    "every species was seen once, so the likelihood rises without end toward the limit in which "
    "every draw is new"
)
_ONE_SPECIES = (
    "one species was seen, so the likelihood rises without end toward the limit in which no "
    "draw is new"
)
_NO_DISCOUNT = "the discount is 0, so the fit is a Dirichlet process"
_NO_MASS = "the mass tends to 0, so the fit is the limiting stable process"


class NewSpecies(NamedTuple):
    """The posterior mean of a number of new species, and an equal-tailed credible interval."""

    mean: float
    lower: int
    upper: int


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum-likelihood fit, from `fit`. Its predictions take the parameters as known.

    Args:
        process: The fitted process, or None if the likelihood has no maximum.
        log_likelihood: `log_eppf` of the counts there.
        boundary: Which edge of the parameter space the fit lies on, or None.
        counts: The positive counts, as a vector.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> forecast = found.new_species(100)
        >>> print(f"{forecast.mean:.1f}", forecast.lower, forecast.upper)
        5.1 1 10
    """

    process: Process | None
    log_likelihood: float
    boundary: str | None
    counts: np.ndarray = field(repr=False)

    def new_probability(self) -> float:
        """The chance that the next draw is a new species.

        Returns:
            A probability.
        """
        if self.process is None:
            return float(self.counts.size > 1)
        with in_float64():
            return float(_new_probability(host_law(self.process), padded(self.counts, 0)))

    def new_species(self, m: int, level: float = 0.95) -> NewSpecies:
        """Forecast the number of new species in further draws.

        Args:
            m: The number of further draws. The cost does not grow with it.
            level: The mass of the credible interval.

        Returns:
            Its mean, and the ends of an equal-tailed interval.
        """
        m = as_count("m", m, minimum=0)
        OPEN_UNIT.check("level", as_real("level", level))
        if self.process is None:
            certain = m * int(self.new_probability())
            return NewSpecies(float(certain), certain, certain)
        seen = float(np.sum(self.counts)), float(np.size(self.counts))
        partitions = host_law(self.process)
        law = large.new_clusters(partitions, *seen, m, large.NEGLIGIBLE)
        with in_float64():
            mean = _expected_new(partitions, *seen, float(m))
        ends = law.quantile((1 - level) / 2), law.quantile((1 + level) / 2)
        return NewSpecies(law.mean_and_deviation()[0] if mean is None else float(mean), *ends)


@jax.jit
def _expected_new(law: PartitionLaw, n: Array, k: Array, more: Array) -> Array | None:
    return law.expected_new_clusters(n, k, more)


@jax.jit
def _new_probability(law: PartitionLaw, counts: Array) -> Array:
    return law.predictive(counts.astype(float))[-1]


@partial(jax.jit, static_argnums=0)
def _slopes(space: Coordinates, alpha: Array, scale: Array, counts: Array) -> tuple[Array, Array]:
    return jax.grad(lambda a, s: space.build(a, s).log_eppf(counts), (0, 1))(alpha, scale)


def fit(kind: type[Process], counts: Any) -> Fit:
    """Find the parameters of one kind of process that maximise `log_eppf(counts)`.

    The search runs in float64, and the result has JAX's default dtype.

    Args:
        kind: One of the five process classes.
        counts: An entry for each species: a list, an array, a pandas column or a `Counter`.
            For frequencies of frequencies, see `counts_from_frequencies`.

    Returns:
        The fit, which can forecast new species.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> print(f"{found.process.concentration:.1f}")
        3.1
    """
    space, counts = coordinates_of(kind), _as_vector(counts)
    counts = counts[counts > 0]
    if counts.sum() < 2:
        raise ValueError(f"counts must total at least 2 observations, got {counts.sum():g}")
    if counts.max() == 1:
        return Fit(None, 0.0, _ALL_SINGLETONS, counts)
    # Under a fixed discount, the limit of few clusters is a stable process.
    if counts.size == 1 and (space.has_discount or not space.ends_in_stable):
        return Fit(None, 0.0, _ONE_SPECIES, counts)

    with in_float64():
        process, boundary = _maximise(space, counts)
        log_likelihood = float(process.log_eppf(counts))
    return Fit(in_default_dtype(process), log_likelihood, boundary, counts)


def _as_vector(counts: Any) -> np.ndarray:
    if is_traced(counts):
        raise TypeError("fit searches on the host, so call it outside jit and vmap")
    if is_sparse(counts):
        if counts.ndim > 1 and 1 not in counts.shape:
            raise ValueError(f"counts must be one row or column, got shape {counts.shape}")
        entries = counts.tocoo()  # Added up here, since SciPy would wrap a narrow type.
        place = np.unique(sum(entries.coords), return_inverse=True)[1]
        counts = np.bincount(place, entries.data.astype(float))
    counts = as_counts(counts)
    if counts.ndim != 1 and (counts.ndim != 2 or 1 not in counts.shape):
        raise ValueError(f"counts must be one row or column, got shape {counts.shape}")
    return counts.ravel()


def _maximise(space: Coordinates, counts: np.ndarray) -> tuple[Process, str | None]:
    """By roots of the gradient, which rounding resolves far better than it does the values."""
    on_device = jax.device_put(padded(counts, 0))

    def best_scale(alpha: float) -> float:
        return find_root(
            lambda s: float(_slopes(space, alpha, s, on_device)[1]), space.lowest, space.highest
        )

    def profile_slope(alpha: float) -> float:
        return float(_slopes(space, alpha, best_scale(alpha), on_device)[0])

    alpha = find_root(profile_slope, 0.0, LARGEST_DISCOUNT) if space.has_discount else 0.0
    scale = best_scale(alpha)
    process = space.build(alpha, scale)
    if space.has_discount and alpha == 0:
        return process, _NO_DISCOUNT
    if scale > space.lowest or not space.ends_in_stable:
        return process, None
    if space.has_discount:
        return _maximise(coordinates_of(StableProcess), counts)[0], _NO_MASS
    return StableProcess(process.discount), _NO_MASS
