"""Coordinates in which each process is searched: a discount, and a scale on the real line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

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
    """From the discount and the scale."""
    has_discount: bool
    lowest: float = -12.0
    highest: float = 36.0
    ends_in_stable: bool = False
    """Whether the lowest scale stands for the stable process of that discount."""


_COORDINATES: dict[type[Process], Coordinates] = {
    DirichletProcess: Coordinates(lambda _, s: DirichletProcess(jnp.exp(s)), False),
    StableProcess: Coordinates(lambda _, s: StableProcess(jax.nn.sigmoid(s)), False, highest=15.0),
    NormalizedInverseGaussianProcess: Coordinates(
        lambda _, s: NormalizedInverseGaussianProcess(jnp.exp(s)),
        False,
        -8.0,
        ends_in_stable=True,
    ),
    PitmanYorProcess: Coordinates(
        lambda alpha, s: PitmanYorProcess(alpha, jnp.exp(s) - alpha), True
    ),
    NormalizedGeneralizedGammaProcess: Coordinates(
        lambda alpha, s: NormalizedGeneralizedGammaProcess(alpha, jnp.exp(s)),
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


def in_default_dtype(process: Process, base: Any = None) -> Process:
    """The result of a search in float64, as the caller would have built it."""
    parameters: Any = {name: float(value) for name, value in process.parameters.items()}
    return type(process)(**parameters, base=base)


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
            return float(brentq(decreasing, here, there, xtol=1e-11))
        here = there
    return end
