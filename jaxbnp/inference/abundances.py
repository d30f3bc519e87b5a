"""Models of a community: the density over log λ of its abundance, and its posterior given counts.

Given its latent variables, every process has abundances of intensity λ^(-1-α) e^(-bλ). Weighted by
λ, that is a gamma density. A wider model blends it with a lognormal one, may end at a least
abundance, and allows the spectrum to stray from either. Each maps standard normals to its
parameters, which states its prior. The prior of the intensity's scale is flat in the log.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxbnp.inference.spectrum import Spectrum, abundances_at
from jaxbnp.inference.tempering import temper

_SHARPNESS_OF_THE_END = 5
_MOST_CURVATURE = 100.0
"""The nodes resolve no narrower peak. Such abundances are within a tenth of each other."""


class Shape(NamedTuple):
    """Of the density over log λ, weighted by λ. Each field is a number or a column."""

    peak: np.ndarray | float
    curvature: np.ndarray | float
    """Of the log density at its peak. For a process it is 1 - α."""
    lognormal_share: np.ndarray | float = 0.0
    log_least: np.ndarray | float = -np.inf
    discrepancy: np.ndarray | float = 0.0
    """The relative error of the mean number of species seen j times, over (log j)²."""

    def masses(self, spectrum: Spectrum) -> np.ndarray:
        """The abundance at each node, in any unit."""
        t, peak = spectrum.nodes, self.peak
        lognormal = self.curvature * self.lognormal_share
        gamma, end = self.curvature - lognormal, np.exp(_SHARPNESS_OF_THE_END * self.log_least)
        factors = gamma + lognormal * peak, -lognormal / 2, -gamma * np.exp(-peak), -end
        terms = t, t * t, abundances_at(t), abundances_at(-_SHARPNESS_OF_THE_END * t)
        logs = np.hstack(np.broadcast_arrays(*factors)) @ np.stack(terms)
        # Subnormal numbers are slow.
        return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -300)) * spectrum.widths


class Model(ABC):
    size: int
    """The number of its parameters, apart from the scale."""
    is_finite: bool

    @abstractmethod
    def shape(self, z: np.ndarray, spectrum: Spectrum) -> Shape:
        """From a column of standard normals for each parameter."""


def _uniform(z: np.ndarray, low: float = 0.0, high: float = 1.0) -> np.ndarray:
    from scipy.special import ndtr  # Deferred: SciPy is slow to import.

    return low + (high - low) * ndtr(z)


def _peak(z: np.ndarray, spectrum: Spectrum) -> np.ndarray:
    """From where no species would be seen twice, to far above the largest count."""
    return _uniform(z, -np.log(spectrum.counts.sum()) - 2, np.log(spectrum.counts.max()) + 4)


@dataclass(frozen=True)
class Tilted(Model):
    """A process whose discount is this, or else uniform on [0, 1)."""

    discount: float | None = None
    is_finite = False

    @property
    def size(self) -> int:  # type: ignore[override]
        return 1 + (self.discount is None)

    def shape(self, z: np.ndarray, spectrum: Spectrum) -> Shape:
        curvature = _uniform(z[1], 1e-9) if self.discount is None else 1 - self.discount
        return Shape(_peak(z[0], spectrum), curvature)


@dataclass(frozen=True)
class Stable(Model):
    size, is_finite = 1, False

    def shape(self, z: np.ndarray, spectrum: Spectrum) -> Shape:
        return Shape(500.0, _uniform(z[0], 1e-9))


@dataclass(frozen=True)
class Finite(Model):
    """With 1 / (1 + γ) uniform."""

    size, is_finite = 2, True

    def shape(self, z: np.ndarray, spectrum: Spectrum) -> Shape:
        return Shape(_peak(z[0], spectrum), 1 / _uniform(z[1], 1 / _MOST_CURVATURE))


@dataclass(frozen=True)
class Wider(Model):
    """A quarter of its prior is wholly gamma, and a quarter wholly lognormal.

    Its least abundance has a median of 0.05, and is below 0.0001 one time in six.
    """

    size, is_finite = 5, True

    def shape(self, z: np.ndarray, spectrum: Spectrum) -> Shape:
        level = _uniform(z[1], 1e-9)
        return Shape(
            _peak(z[0], spectrum),
            level / (1 + 1 / _MOST_CURVATURE - level),
            np.clip(_uniform(z[2], -0.5, 1.5), 0, 1),
            1.5 * z[3] - 2 - np.exp(-2 * z[3]),
            np.exp(1.5 * z[4] - 3),
        )


class Communities(NamedTuple):
    """Draws from a model's posterior, with a row for each."""

    log_marginal: float
    log_likelihoods: np.ndarray
    masses: np.ndarray
    """The abundance at each node, in items of the survey."""
    discrepancy: np.ndarray


def posterior(model: Model, spectrum: Spectrum, least: float = 1) -> Communities:
    """Given the species that were seen at least so often. It draws on a fixed seed."""
    from scipy.special import gammaln, xlogy  # Deferred: SciPy is slow to import.

    rng, is_used = np.random.default_rng(0), spectrum.starts >= least
    found, chances = spectrum.species[is_used], spectrum.chances[:, is_used]
    spreads = np.log(spectrum.starts[is_used] / least) ** 4 * (found + 1)

    def scored(z: np.ndarray) -> tuple[np.ndarray, ...]:
        """A quasi-likelihood: each class counts by its Poisson share of its variance."""
        shape = model.shape(z.T[..., None], spectrum)
        masses, discrepancy = shape.masses(spectrum), shape.discrepancy + np.zeros((len(z), 1))
        means, weights = masses @ chances + 1e-300, 1 / (1 + discrepancy**2 * spreads)
        terms = weights * (found * (np.log(means) + 1) - xlogy(found, found)) + np.log(weights) / 2
        # The scale's posterior is gamma, with this shape and rate.
        seen, expected = weights @ found, (weights * means).sum(axis=1)
        logs = terms.sum(axis=1) + gammaln(seen) - seen * np.log(expected)
        return logs, masses, discrepancy[:, 0], seen, expected

    z, log_marginal = temper(lambda z: scored(z)[0], model.size, rng)
    logs, masses, discrepancy, seen, expected = scored(z)
    scales = rng.gamma(seen) / expected
    return Communities(log_marginal, logs, scales[:, None] * masses, discrepancy)
