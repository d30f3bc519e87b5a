"""Maximum likelihood from species counts, and what it predicts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import OPEN_UNIT, as_count, as_real, is_traced
from jaxbnp._support.padding import padded
from jaxbnp._xla.settings import in_float64
from jaxbnp.inference.coordinates import Coordinates, coordinates_of, in_default_dtype
from jaxbnp.inference.likelihood import Likelihood
from jaxbnp.inference.richness import Profile, TotalSpecies, total_species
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


class NewSpecies(NamedTuple):
    """The posterior mean of a number of new species, and an equal-tailed credible interval."""

    mean: float
    lower: int
    upper: int


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum-likelihood fit, from `fit`.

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
        >>> print(f"{forecast.mean:.1f}", forecast.lower, forecast.upper)
        5.1 1 10
    """

    process: Process | None
    log_likelihood: float
    boundary: str | None
    counts: np.ndarray = field(repr=False)
    kind: type[Process] | None = field(default=None, repr=False)

    def new_probability(self) -> float:
        """The chance that the next draw is a new species.

        Returns:
            A probability.
        """
        if self.process is None:
            return float(self.counts.size > 1)
        with in_float64():
            return float(_new_probability(host_law(self.process), padded(self.counts, 0)))

    def new_species(self, m: int, level: float = 0.95, *, uncertain: bool = False) -> NewSpecies:
        """Forecast the number of new species in further draws.

        Args:
            m: The number of further draws. The cost does not grow with it.
            level: The mass of the credible interval.
            uncertain: Whether to average over the parameters that the counts allow, which can take
                a minute. Otherwise the fitted ones count as known, and the interval is narrow.

        Returns:
            Its mean, and the ends of an equal-tailed interval.
        """
        m = as_count("m", m, minimum=0)
        OPEN_UNIT.check("level", as_real("level", level))
        if self.process is None:
            if uncertain:
                raise ValueError(f"the counts do not bound the parameters: {self.boundary}")
            certain = m * int(self.new_probability())
            return NewSpecies(float(certain), certain, certain)
        if self.kind is FiniteProcess:
            Profile(self.counts).warn_if_poor("the forecast and its interval may be far off")
        seen = float(np.sum(self.counts)), float(np.size(self.counts))
        partitions = self._likely_laws if uncertain else [host_law(self.process)]
        points = 96 if uncertain else 512
        laws = [large.new_clusters(own, *seen, m, large.NEGLIGIBLE, points) for own in partitions]
        with in_float64():
            exact = [_expected_new(own, *seen, float(m)) for own in partitions]
        means = [law.mean_and_deviation()[0] for law in laws] if exact[0] is None else exact
        ends = large.quantiles(laws, [(1 - level) / 2, (1 + level) / 2])
        return NewSpecies(float(np.mean(means)), *ends)

    @cached_property
    def _likely_laws(self) -> list[PartitionLaw]:
        with in_float64():
            space = coordinates_of(self.kind or type(self.process))
            return list(map(host_law, _likelihood(space, self.counts).posterior()))

    def total_species(self, level: float = 0.95) -> TotalSpecies:
        """Estimate how many species there are, seen or not. It needs a fit of `FiniteProcess`.

        Args:
            level: That of the confidence interval, which allows for the unknown concentration.

        Returns:
            The `estimate`, and the `lower` and `upper` ends. If the counts cannot bound the total,
            `upper` is infinite, with a warning, and so may the estimate be. Another warning says
            if the counts do not fit the model.
        """
        OPEN_UNIT.check("level", as_real("level", level))
        if (kind := self.kind or type(self.process)) is not FiniteProcess:
            raise ValueError(f"{kind.__name__} has infinitely many species; fit FiniteProcess")
        return total_species(self.counts, float(level))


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
        The fit, which can forecast new species.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> print(f"{found.process.concentration:.1f}")
        3.1
    """
    try:
        space, counts = coordinates_of(kind), _as_vector(counts)
    except (TypeError, ValueError) as error:
        error.add_note("This fit takes counts of species. For measurements, use mixture.fit.")
        raise
    counts = counts[counts > 0]
    if counts.sum() < 2:
        raise ValueError(f"counts must total at least 2 observations, got {counts.sum():g}")
    if counts.max() == 1:
        return Fit(None, 0.0, _ALL_SINGLETONS, counts, kind)
    # Under a fixed discount, the limit of few clusters is a stable process.
    if counts.size == 1 and (space.shapes or not space.ends_in_stable):
        return Fit(None, 0.0, _ONE_SPECIES, counts, kind)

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


def _likelihood(space: Coordinates, counts: np.ndarray) -> Likelihood:
    return Likelihood(space, jax.device_put(padded(counts, 0)))


def _maximise(space: Coordinates, counts: np.ndarray) -> tuple[Process, str | None]:
    likelihood = _likelihood(space, counts)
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
