"""Coordinates in which each process is searched: a discount, and a scale on the real line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxbnp._support.checks import float_dtype
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.generalized_gamma import NormalizedGeneralizedGammaProcess
from jaxbnp.processes.inverse_gaussian import NormalizedInverseGaussianProcess
from jaxbnp.processes.pitman_yor import PitmanYorProcess
from jaxbnp.processes.process import Process
from jaxbnp.processes.stable import StableProcess

LARGEST_DISCOUNT = 1 - 1e-5


@dataclass(frozen=True)
class Coordinates:
    """More scale always means more clusters."""

    build: Callable[..., Process]
    """From the discount, the scale and, optionally, a base."""
    has_discount: bool
    lowest: float = -12.0
    highest: float = 36.0
    ends_in_stable: bool = False
    """Whether the lowest scale stands for the stable process of that discount."""


_COORDINATES: dict[type[Process], Coordinates] = {
    DirichletProcess: Coordinates(
        lambda _, s, base=None: DirichletProcess(jnp.exp(s), base), False
    ),
    StableProcess: Coordinates(
        lambda _, s, base=None: StableProcess(jax.nn.sigmoid(s), base), False, highest=15.0
    ),
    NormalizedInverseGaussianProcess: Coordinates(
        lambda _, s, base=None: NormalizedInverseGaussianProcess(jnp.exp(s), base),
        False,
        -8.0,
        ends_in_stable=True,
    ),
    PitmanYorProcess: Coordinates(
        lambda alpha, s, base=None: PitmanYorProcess(alpha, jnp.exp(s) - alpha, base), True
    ),
    NormalizedGeneralizedGammaProcess: Coordinates(
        lambda alpha, s, base=None: NormalizedGeneralizedGammaProcess(alpha, jnp.exp(s), base),
        True,
        -8.0,
        ends_in_stable=True,
    ),
}


def coordinates_of(kind: Any) -> Coordinates:
    if not isinstance(kind, type) or kind not in _COORDINATES:
        names = ", ".join(known.__name__ for known in _COORDINATES)
        raise TypeError(f"kind must be one of the classes {names}, got {kind!r}")
    return _COORDINATES[kind]


def find_root(decreasing: Callable[[float], float], low: float, high: float) -> float:
    """Where a decreasing function crosses 0, or the end of [low, high] that comes nearest."""
    from scipy.optimize import brentq  # Deferred: SciPy is slow to import.

    # Walk out from the middle ground, since rounding may hide the sign at the far ends.
    here = min(max(0.0, low), high)
    upward = decreasing(here) > 0
    end = high if upward else low
    while here != end:
        there = min(here + 2, high) if upward else max(here - 2, low)
        if (decreasing(there) > 0) != upward:
            tolerance = math.sqrt(jnp.finfo(float_dtype()).eps) * 1e-3
            return float(brentq(decreasing, here, there, xtol=tolerance))
        here = there
    return end
