"""Telling the user when the default method has too few atoms. It all runs in NumPy.

A tie sits on a Gamma(2 - α) jump, and is lost if n of the other jumps are larger. Where that is
at all likely, both the n-th arrival and the mass of those jumps are nearly lognormal.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from jaxbnp._support.warn import TruncationWarning, warn
from jaxbnp.methods import FergusonKlass
from jaxbnp.special.levy import log_upper_gamma_on_host

TOLERANCE = 0.01
SAFE_MASS = 100.0
"""Up to this mass, the default loses less than the tolerance at every discount."""
_LOG_SIZES = np.linspace(-25, 3.4, 600)
_SCORES, _CHANCES = np.polynomial.hermite_e.hermegauss(9)
_DISCOUNT_BINS = 16


@lru_cache(maxsize=256)
def _tie_lost_by_level(discount: float) -> tuple[np.ndarray, np.ndarray]:
    """Logs of the mean number of jumps above each size, and of the chance of a tie below it."""
    if discount < 0:
        from scipy import special  # Deferred: SciPy is slow to import.

        chances = special.expit(np.linspace(30, -30, len(_LOG_SIZES)))
        tails = special.gammaincc(-discount, special.gammaincinv(2 - discount, chances))
        return np.log(tails / -discount), np.log(chances)
    a, sizes = 2 - discount, np.exp(_LOG_SIZES)
    series = 1 + np.cumprod(sizes[:, None] / (a + np.arange(1, 100)), axis=1).sum(axis=1)
    log_chances = a * _LOG_SIZES - sizes - math.lgamma(a + 1) + np.log(series)
    log_levels = log_upper_gamma_on_host(discount, _LOG_SIZES) - math.lgamma(1 - discount)
    return log_levels[::-1], log_chances[::-1]


def lost_share(discount: float, mass: float, n: float) -> float:
    """Of E Σ wᵢ², beyond the n largest jumps of a measure of about this mass."""
    of_mass = max(discount, 0) / mass
    log_levels = math.log(n / mass) - (1 / n - of_mass) / 2 + math.sqrt(1 / n + of_mass) * _SCORES
    chances = np.exp(np.interp(log_levels, *_tie_lost_by_level(discount)))
    return float(chances @ _CHANCES / _CHANCES.sum())


@lru_cache(maxsize=256)
def _loss_and_cure(discount: float, mass: float, weight: float) -> tuple[float, int]:
    """The default's loss, and an n of two significant digits that keeps within the tolerance."""
    n = FergusonKlass().n
    loss = weight * lost_share(discount, mass, n)
    if loss > TOLERANCE:
        while weight * lost_share(discount, mass, n) > 0.995 * TOLERANCE:
            n += 10 ** (len(str(n)) - 2)
    return loss, n


def is_plainly_safe(parameters: Iterable[Any], observations: float) -> bool:
    """No mass is much above the largest parameter plus the number of observations."""
    return all(np.asarray(p).max(initial=0) + observations < SAFE_MASS for p in parameters)


def warn_if_truncated(discounts: np.ndarray, masses: np.ndarray, weights: np.ndarray) -> None:
    """`weights` is the share of the variance that the truncated part of each measure gives."""
    discounts, masses, weights = map(np.ravel, np.broadcast_arrays(discounts, masses, weights))
    at_risk = np.flatnonzero((masses > SAFE_MASS) & (weights > TOLERANCE))
    if not at_risk.size:
        return
    # Of a large batch, the most crowded member at each discount stands for the rest.
    at_risk = at_risk[np.argsort(-masses[at_risk])]
    _, first = np.unique(np.floor(discounts[at_risk] * _DISCOUNT_BINS), return_index=True)
    found = [
        _loss_and_cure(float(discounts[i]), float(masses[i]), float(weights[i]))
        for i in (at_risk if at_risk.size <= _DISCOUNT_BINS else at_risk[first])
    ]
    loss, n = map(max, zip(*found, strict=True))
    if loss > TOLERANCE:
        warn(
            f"the default method, FergusonKlass({FergusonKlass().n}), loses {loss:.1%} of this "
            f"process's variance; pass method=FergusonKlass({n}) to lose under 1%, or use "
            "sample_cdf, sample_masses or sample_observations, which are exact",
            TruncationWarning,
        )
