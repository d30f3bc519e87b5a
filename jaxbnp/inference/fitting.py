"""Maximum likelihood from species counts, and what it predicts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import OPEN_UNIT, as_count, as_real, is_traced
from jaxbnp._support.padding import padded
from jaxbnp._xla.settings import in_float64
from jaxbnp.inference.coordinates import Coordinates, coordinates_of, in_default_dtype
from jaxbnp.inference.filtered import require_rare_species
from jaxbnp.inference.forecast import Forecaster, NewSpecies, TotalSpecies
from jaxbnp.inference.likelihood import Likelihood
from jaxbnp.partitions import large
from jaxbnp.partitions.counts import as_counts, is_sparse
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.finite import FiniteProcess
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
_NO_END = "the number of species rises without end, so the fit is the limiting Dirichlet process"
_NO_MASS = "the mass tends to 0, so the fit is the limiting stable process"


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum-likelihood fit, from `fit`.

    Its forecasts allow for the error of its parameters, and for a process that does not fit.

    Args:
        process: The fitted process, or None if the likelihood has no maximum.
        log_likelihood: `log_eppf` of the counts there.
        boundary: Which edge of the parameter space the fit lies on, or None.
        counts: The positive counts, as a vector.
        kind: The class that was fitted. At an edge, `process` may be of a limiting one.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> forecast = found.new_species(100)
        >>> print(f"{forecast.mean:.0f}", forecast.lower < 3, forecast.upper > 10)
        5 True True
    """

    process: Process | None
    log_likelihood: float
    boundary: str | None
    counts: np.ndarray = field(repr=False)
    kind: type[Process] | None = field(default=None, repr=False)

    @cached_property
    def _forecaster(self) -> Forecaster:
        model = coordinates_of(self.kind or type(self.process)).abundances
        return Forecaster(np.asarray(self.counts, float), model)

    def p_value(self) -> float:
        """Test the fit, by a G test of how many species were seen once, twice, and so on.

        Returns:
            The chance of so poor a fit under this kind of process, or NaN if the species are too
            few to tell.
        """
        return self._forecaster.p_value()

    def new_probability(self, *, uncertain: bool = True) -> float:
        """The chance that the next draw is a new species.

        Args:
            uncertain: As for `new_species`.

        Returns:
            A probability.
        """
        if uncertain:
            return self.new_species(1).mean
        if self.process is None:
            return float(self.counts.size > 1)
        with in_float64():
            return float(_new_probability(host_law(self.process), padded(self.counts, 0)))

    def new_species(self, m: int, level: float = 0.95, *, uncertain: bool = True) -> NewSpecies:
        """Forecast the number of new species in further draws.

        Args:
            m: The number of further draws. The cost does not grow with it.
            level: The mass of the credible interval.
            uncertain: Whether to average over the parameters and models that the counts allow.
                Otherwise `process` is taken as the truth, and the interval is too narrow.

        Returns:
            Its mean, and the ends of an equal-tailed interval.
        """
        m, level = as_count("m", m, minimum=0), _checked_level(level)
        seen = float(np.sum(self.counts)), float(np.size(self.counts))
        large.require_few_enough(m + seen[0])
        if uncertain:
            return self._forecaster.new_species(m, level)
        if self.process is None:
            certain = m * (self.counts.size > 1)
            return NewSpecies(float(certain), certain, certain)
        partitions = host_law(self.process)
        law = large.new_clusters(partitions, *seen, m, large.NEGLIGIBLE)
        with in_float64():
            exact = _expected_new(partitions, *seen, float(m))
        mean = law.mean_and_deviation()[0] if exact is None else float(exact)
        return NewSpecies(mean, law.quantile((1 - level) / 2), law.quantile((1 + level) / 2))

    def total_species(self, level: float = 0.95) -> TotalSpecies:
        """Estimate how many species there are, seen or not. It needs a fit of `FiniteProcess`.

        Args:
            level: The mass of the credible interval.

        Returns:
            The `estimate`, and the `lower` and `upper` ends. If the counts cannot bound the total,
            `upper` is infinite, and so may the estimate be.
        """
        level = _checked_level(level)
        if (kind := self.kind or type(self.process)) is not FiniteProcess:
            raise ValueError(f"{kind.__name__} has infinitely many species; fit FiniteProcess")
        return self._forecaster.total_species(level)


def _checked_level(level: float) -> float:
    OPEN_UNIT.check("level", as_real("level", level))
    return float(level)


@jax.jit
def _expected_new(law: PartitionLaw, n: Array, k: Array, more: Array) -> Array | None:
    return law.expected_new_clusters(n, k, more)


@jax.jit
def _new_probability(law: PartitionLaw, counts: Array) -> Array:
    return law.predictive(counts.astype(float))[-1]


def fit(kind: type[Process], counts: Any) -> Fit:
    """Find the parameters of one kind of process that maximise `log_eppf(counts)`.

    It takes counts of species. For a density or clusters of measurements, use `mixture.fit`.
    The search runs in float64, and the result has JAX's default dtype.

    Args:
        kind: A process's class.
        counts: An entry for each species: a list, an array, a pandas column or a `Counter`.
            For frequencies of frequencies, see `counts_from_frequencies`.

    Returns:
        The fit, which can forecast new species. Counts from which the rarest were plainly
        removed raise ValueError.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> print(f"{found.process.concentration:.1f}")
        3.1
    """
    try:
        space, counts = coordinates_of(kind), _as_vector(counts)
    except (TypeError, ValueError) as error:
        pointer = (
            "fit(kind, counts) takes counts of species, such as Counter(labels); for "
            "measurements, use mixture.fit"
        )
        raise type(error)(f"{error}. {pointer}") from None
    counts = counts[counts > 0]
    if counts.sum() < 2:
        raise ValueError(f"counts must total at least 2 observations, got {counts.sum():g}")
    if counts.max() == 1:
        return Fit(None, 0.0, _ALL_SINGLETONS, counts, kind)
    # Under a fixed discount, the limit of few clusters is a stable process.
    if counts.size == 1 and (space.shapes or not space.ends_in_stable):
        return Fit(None, 0.0, _ONE_SPECIES, counts, kind)
    require_rare_species(counts)

    with in_float64():
        process, boundary = _maximise(space, counts)
        log_likelihood = float(process.log_eppf(counts))
    return Fit(in_default_dtype(process), log_likelihood, boundary, counts, kind)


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
    likelihood = Likelihood(space, jax.device_put(padded(counts, 0)))
    scale = likelihood.best_scale(shape := likelihood.best_shape())
    process, (least, most) = space.build(shape, scale), space.shapes or (None, None)
    if space.ends_in_dirichlet and (shape == most or scale == space.highest):
        return _maximise(coordinates_of(DirichletProcess), counts)[0], _NO_END
    if shape == least:
        return process, space.least_shape
    if scale > space.lowest or not space.ends_in_stable:
        return process, None
    if space.shapes:
        return _maximise(coordinates_of(StableProcess), counts)[0], _NO_MASS
    return StableProcess(process.discount), _NO_MASS
