"""The top of the likelihood of some counts, over a process's coordinates."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxbnp.inference.coordinates import Coordinates, find_root


@partial(jax.jit, static_argnums=0)
def _with_slopes(space: Coordinates, shape: Array, scale: Array, counts: Array) -> tuple:
    return jax.value_and_grad(lambda *at: space.build(*at).log_eppf(counts), (0, 1))(shape, scale)


@dataclass(frozen=True)
class Likelihood:
    """Use it in float64."""

    space: Coordinates
    counts: Array

    def _at(self, shape: float, scale: float) -> tuple:
        return _with_slopes(self.space, np.float64(shape), np.float64(scale), self.counts)

    def best_scale(self, shape: float) -> float:
        """By roots of the gradient, which rounding resolves far better than it does the values."""
        space = self.space
        return find_root(lambda s: float(self._at(shape, s)[1][1]), space.lowest, space.highest)

    def best_shape(self) -> float:
        def profile_slope(shape: float) -> float:
            return float(self._at(shape, self.best_scale(shape))[1][0])

        return find_root(profile_slope, *self.space.shapes) if self.space.shapes else 0.0
