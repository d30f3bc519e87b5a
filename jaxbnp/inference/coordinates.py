"""Coordinates in which each process is searched: a shape in [0, 1), and a real scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxbnp.inference.abundances import Finite, Model, Stable, Tilted
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.finite import FiniteProcess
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
    """From the shape and the scale."""
    abundances: Model
    shapes: tuple[float, float] | None = None
    """The range of the shape, if the process has one."""
    lowest: float = -12.0
    highest: float = 36.0
    ends_in_stable: bool = False
    """Whether the lowest scale stands for the stable process of that discount."""
    ends_in_dirichlet: bool = False
    """Whether the highest shape stands for the Dirichlet process of that scale."""
    least_shape: str = "the discount is 0, so the fit is a Dirichlet process"
    shaped_by: str = "discount"
    shape_at: Callable[[float], float] = float
    """From the parameter of that name."""


def _finite(shape: Any, scale: Any) -> FiniteProcess:
    """The scale is about log γΛ at a small γ, and log Λ at a large one."""
    return FiniteProcess(jnp.minimum(jnp.exp(scale) / (1 - shape), 1e12), (1 - shape) / shape)


_DISCOUNTS = 0.0, LARGEST_DISCOUNT
_COORDINATES: dict[type[Process], Coordinates] = {
    DirichletProcess: Coordinates(lambda _, s: DirichletProcess(jnp.exp(s)), Tilted(0.0)),
    StableProcess: Coordinates(
        lambda _, s: StableProcess(jax.nn.sigmoid(s)), Stable(), highest=15.0
    ),
    NormalizedInverseGaussianProcess: Coordinates(
        lambda _, s: NormalizedInverseGaussianProcess(jnp.exp(s)),
        Tilted(0.5),
        lowest=-8.0,
        ends_in_stable=True,
    ),
    PitmanYorProcess: Coordinates(
        lambda alpha, s: PitmanYorProcess(alpha, jnp.exp(s) - alpha), Tilted(), _DISCOUNTS
    ),
    NormalizedGeneralizedGammaProcess: Coordinates(
        lambda alpha, s: NormalizedGeneralizedGammaProcess(alpha, jnp.exp(s)),
        Tilted(),
        _DISCOUNTS,
        -8.0,
        ends_in_stable=True,
    ),
    FiniteProcess: Coordinates(
        _finite,
        Finite(),
        (1e-4, 1 - 1e-3),
        highest=20.0,
        ends_in_dirichlet=True,
        least_shape="the concentration rises without end, so all species are as common",
        shaped_by="concentration",
        shape_at=lambda concentration: 1 / (1 + concentration),
    ),
}


def coordinates_of(kind: Any) -> Coordinates:
    if not isinstance(kind, type) or kind not in _COORDINATES:
        names = ", ".join(known.__name__ for known in _COORDINATES)
        raise TypeError(f"kind must be one of the classes {names}, got {kind!r:.60}")
    return _COORDINATES[kind]


def in_default_dtype(process: Process, base: Any = None) -> Process:
    """The result of a search in float64, as the caller would have built it."""
    parameters: Any = {name: float(value) for name, value in process.parameters.items()}
    return type(process)(**parameters, base=base)


def find_root(
    decreasing: Callable[[float], float], low: float, high: float, tolerance: float = 1e-11
) -> float:
    """Where a decreasing function crosses 0, or the end of [low, high] that comes nearest."""
    from scipy.optimize import brentq  # Deferred: SciPy is slow to import.

    # Walk out from the middle ground, since rounding may hide the sign at the far ends.
    here = min(max(0.0, low), high)
    upward = decreasing(here) > 0
    end = high if upward else low
    while here != end:
        there = min(here + 2, high) if upward else max(here - 2, low)
        if (decreasing(there) > 0) != upward:
            return float(brentq(decreasing, here, there, xtol=tolerance))
        here = there
    return end
