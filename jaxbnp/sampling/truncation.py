"""How many atoms the default method needs, so as to lose under 1% of the variance.

A tie sits on a Gamma(2 - α) jump, and is lost if n of the other jumps are larger. Where that is
at all likely, both the n-th arrival and the mass of those jumps are nearly lognormal.
"""

import math
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from jaxbnp.methods import FergusonKlass
from jaxbnp.special.levy import log_upper_gamma_on_host

TOLERANCE = 0.01
SAFE_MASS = 100.0
"""Up to this mass, the fewest atoms lose less than the tolerance at every discount."""
_LOG_SIZES = np.linspace(-25, 3.4, 600)
_SCORES, _CHANCES = np.polynomial.hermite_e.hermegauss(9)
_MEMBERS_TRIED = 16
_FEWEST = FergusonKlass().n
# The table for traced parameters, over |log(1 - α)|^½ and the logit of the loss that is allowed.
_ROOTS, _LOGITS = np.linspace(0, 3, 25), np.linspace(-5, 5, 21)


class Crowding(NamedTuple):
    """The part of a measure that a method truncates."""

    discount: Any
    mass: Any
    variance_share: Any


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


def lost_share(discount: float, mass: Any, n: float) -> Any:
    """Of E Σ wᵢ², beyond the n largest jumps of a measure of about this mass."""
    mass = np.asarray(mass)[..., None]
    of_mass = max(discount, 0) / mass
    log_levels = np.log(n / mass) - (1 / n - of_mass) / 2 + np.sqrt(1 / n + of_mass) * _SCORES
    chances = np.exp(np.interp(log_levels, *_tie_lost_by_level(discount)))
    return chances @ _CHANCES / _CHANCES.sum()


@lru_cache(maxsize=256)
def _atoms_for(discount: float, mass: float, variance_share: float) -> int:
    """With two significant digits, so that nearby parameters share a kernel."""
    n = _FEWEST
    while n < 1e300 and variance_share * lost_share(discount, mass, float(n)) > TOLERANCE:
        n += 10 ** (len(str(n)) - 2)
    return n


def is_plainly_safe(parameters: Iterable[Any], observations: float) -> bool:
    """No mass is much above the largest parameter plus the number of observations."""
    return all(np.asarray(p).max(initial=0) + observations < SAFE_MASS for p in parameters)


def default_atoms(crowding: Crowding) -> int:
    """Enough for every member of a batch of concrete parameters."""
    discounts, masses, shares = map(np.ravel, np.broadcast_arrays(*crowding))
    at_risk = np.flatnonzero((masses > SAFE_MASS) & (shares > TOLERANCE))
    if at_risk.size > _MEMBERS_TRIED:
        at_risk = at_risk[_most_in_need(discounts[at_risk], masses[at_risk], shares[at_risk])]
    needs = (_atoms_for(float(discounts[i]), float(masses[i]), float(shares[i])) for i in at_risk)
    return max(needs, default=_FEWEST)


def _most_in_need(discounts: np.ndarray, masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # Deferred: SciPy is slow to import.

    excess = _log_excess(np, ndimage.map_coordinates, Crowding(discounts, masses, shares))
    return np.argsort(excess)[-_MEMBERS_TRIED:]


@cache
def _most_log_masses() -> np.ndarray:
    """At which the fewest atoms lose each allowed share, less |log(1 - α)|, by which it grows."""
    logs, allowed = np.linspace(1, 22, 1500), -np.logaddexp(0, -_LOGITS)

    def row(root: float) -> np.ndarray:
        losses = lost_share(-math.expm1(root * abs(root)), np.exp(logs + root**2), _FEWEST)
        return np.interp(allowed, np.log(losses), logs)

    return np.array([row(root) for root in (*-_ROOTS[:0:-1], *_ROOTS)])


def _log_excess(xp: Any, interpolate: Any, crowding: Crowding) -> Any:
    """The log of the mass, over the most that the fewest atoms serve."""
    discount, mass, share = xp.broadcast_arrays(*crowding)
    depth = xp.log1p(-discount)
    logit = -xp.log(xp.maximum(share / TOLERANCE - 1, 1e-9))
    places = (
        (xp.sign(depth) * xp.sqrt(abs(depth)) + float(_ROOTS[-1])) / float(_ROOTS[1]),
        (logit - float(_LOGITS[0])) / float(_LOGITS[1] - _LOGITS[0]),
    )
    table = _most_log_masses().astype(mass.dtype)
    most = interpolate(table, places, order=1, mode="nearest") + abs(depth)
    return xp.where(share > TOLERANCE, xp.log(mass) - most, -np.inf)


@jax.jit
def fewest_atoms_suffice(crowding: Crowding) -> Array:
    """For traced parameters, which cannot set a shape."""
    return ~(_log_excess(jnp, map_coordinates, crowding) > 0)
