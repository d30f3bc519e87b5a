"""The likelihood of some counts over a process's coordinates: its top, and its spread."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxbnp.inference.coordinates import Coordinates, find_root
from jaxbnp.processes.process import Process

# A Fibonacci lattice: each coordinate takes every one of these equally likely values once.
_POINTS, _STRIDE = 55, 34
_CELLS, _DEPTH = 24, 8.0


@partial(jax.jit, static_argnums=0)
def _with_slopes(space: Coordinates, shape: Array, scale: Array, counts: Array) -> tuple:
    return jax.value_and_grad(lambda *at: space.build(*at).log_eppf(counts), (0, 1))(shape, scale)


def _cells(height: Callable[[float], float], top: float, low: float, high: float) -> np.ndarray:
    """The edges of even cells, across the range in which the height is near that at the top."""
    floor = height(top) - _DEPTH

    def end(edge: float) -> float:
        def place(log_share: float) -> float:
            return float(np.clip(top + (edge - top) * np.exp(log_share), low, high))

        return place(find_root(lambda x: height(place(x)) - floor, -24, 0, 0.05))

    return np.linspace(end(low), end(high), _CELLS + 1)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _quantiles(edges: np.ndarray, logs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    sums = np.cumsum([0, *np.exp(logs - logs.max())])
    return np.interp(levels * sums[-1], sums, edges)


@dataclass(frozen=True)
class Likelihood:
    """Use it in float64."""

    space: Coordinates
    counts: Array

    def _at(self, shape: float, scale: float) -> tuple:
        return _with_slopes(self.space, np.float64(shape), np.float64(scale), self.counts)

    def _height(self, shape: float, scale: float) -> float:
        return float(self._at(shape, scale)[0])

    def best_scale(self, shape: float) -> float:
        """By roots of the gradient, which rounding resolves far better than it does the values."""
        space = self.space
        return find_root(lambda s: float(self._at(shape, s)[1][1]), space.lowest, space.highest)

    def best_shape(self) -> float:
        def profile_slope(shape: float) -> float:
            return float(self._at(shape, self.best_scale(shape))[1][0])

        return find_root(profile_slope, *self.space.shapes) if self.space.shapes else 0.0

    def _over_scales(self, shape: float) -> tuple[np.ndarray, np.ndarray]:
        """The edges of cells, and the log of each one's integral."""
        height, space = partial(self._height, shape), self.space
        edges = _cells(height, self.best_scale(shape), space.lowest, space.highest)
        return edges, np.array([*map(height, _middles(edges))]) + np.log(np.diff(edges))

    def posterior(self) -> list[Process]:
        """Equally likely processes, under a prior that is flat in the coordinates."""
        levels, shapes = (np.arange(_POINTS) + 0.5) / _POINTS, np.zeros(_POINTS)
        if self.space.shapes:

            def profile(shape: float) -> float:
                return self._height(shape, self.best_scale(shape))

            edges = _cells(profile, self.best_shape(), *self.space.shapes)
            logs = [np.logaddexp.reduce(self._over_scales(x)[1]) for x in _middles(edges)]
            shapes = _quantiles(edges, np.array(logs), levels)
        found = {shape: self._over_scales(shape) for shape in set(shapes)}
        levels = levels[(np.arange(_POINTS) * _STRIDE + _POINTS // 3) % _POINTS]
        return [
            self.space.build(shape, _quantiles(*found[shape], level))
            for shape, level in zip(shapes, levels, strict=True)
        ]
