"""Surveys of made-up communities, whose unseen species are known."""

from typing import NamedTuple

import jax
import numpy as np

import jaxbnp as bnp

SPECIES, SEEN, FURTHER = 500, 2000, 10_000
SHARES = {
    "Dirichlet(0.3)": lambda rng: rng.gamma(0.3, size=SPECIES),
    "Dirichlet(1)": lambda rng: rng.gamma(1.0, size=SPECIES),
    "Dirichlet(5)": lambda rng: rng.gamma(5.0, size=SPECIES),
    "Lognormal, σ = 0.5": lambda rng: rng.lognormal(0, 0.5, SPECIES),
    "Lognormal, σ = 1": lambda rng: rng.lognormal(0, 1.0, SPECIES),
    "Lognormal, σ = 1.5": lambda rng: rng.lognormal(0, 1.5, SPECIES),
    "Zipf's, 1 / rank": lambda rng: 1 / np.arange(1, SPECIES + 1),
    "A fifth ten times as common": lambda rng: np.where(np.arange(SPECIES) % 5, 1.0, 10.0),
}
PROCESSES = {
    "Dirichlet(50)": (bnp.DirichletProcess, 50.0),
    "Stable(0.7)": (bnp.StableProcess, 0.7),
    "Pitman-Yor(0.4, 20)": (bnp.PitmanYorProcess, 0.4, 20.0),
    "Inverse-Gaussian(20)": (bnp.NormalizedInverseGaussianProcess, 20.0),
    "Generalized gamma(0.3, 20)": (bnp.NormalizedGeneralizedGammaProcess, 0.3, 20.0),
    "Finite(500, 1)": (bnp.FiniteProcess, 500.0, 1.0),
}


class Survey(NamedTuple):
    counts: np.ndarray
    further: int
    new: int
    """The species that the further items add."""

    @classmethod
    def of(cls, first, later):
        return cls(first[first > 0].astype(float), later.sum(), np.sum((first == 0) & (later > 0)))


def of_shares(name, surveys):
    rng = np.random.default_rng(2026)
    for _ in range(surveys):
        shares = SHARES[name](rng)
        yield Survey.of(*(rng.multinomial(n, shares / shares.sum()) for n in (SEEN, FURTHER)))


def of_process(name, surveys):
    kind, *parameters = PROCESSES[name]
    drawn = kind(*parameters).sample_partition(jax.random.key(2026), SEEN + FURTHER, surveys)
    for labels in np.asarray(drawn):
        parts = labels[:SEEN], labels[SEEN:]
        yield Survey.of(*(np.bincount(own, minlength=labels.max() + 1) for own in parts))


def of_real_counts(counts, surveys):
    """A random sixth of the items, and then the rest."""
    rng, counts = np.random.default_rng(2026), counts.astype(int)
    for first in rng.multivariate_hypergeometric(counts, counts.sum() // 6, surveys):
        yield Survey.of(first, counts - first)
