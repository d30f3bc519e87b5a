"""The hyperparameters of a normal base, and their prior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.matrices import solve_by_root
from jaxbnp.mixture.families.normal.wishart import Shrunk
from jaxbnp.variates.stream import Stream


class NormalBase(NamedTuple):
    """What is learned of a normal base, for each block of columns."""

    log_spare: Any
    """Of the degrees of freedom, past their least."""
    weight: Any
    root: Any
    """A lower triangle R. RᵀR is the matrix that is shrunk."""
    shrunk: Shrunk
    log_spread: Any = None
    """Of the logs of the clusters' sizes, if they have them."""
    centre: Any = None
    """Of the clusters' means, with an entry for each column, if it is learned."""


def drawn_centre(stream: Stream, precision: Array, pull: Array) -> Array:
    """Under a standard normal prior, from its likelihood's precision, and that times its mode."""
    identity = np.eye(pull.shape[-1])
    inverse = solve_by_root(precision + identity, identity)[0]
    white = inverse @ pull[..., None] + stream.normal((*pull.shape, 1))
    return (inverse.mT @ white).ravel()


class Hyperprior(NamedTuple):
    first: NormalBase
    least_dof: Any
    is_free: Any
    """For the degrees of freedom and the weight: 1 if it is learned, and 0 if it was given."""
    most_weight: Any
    per_weight: Any
    """What a unit of weight adds to the prior's matrix, unless the centre is learned."""
    mean_spread: Any
    chance_of_any_spread: Any

    def dof(self, log_spare: Array) -> Array:
        return self.least_dof + jnp.exp(log_spare)

    def traces(self, bases: NormalBase, log_unit: float) -> dict[str, np.ndarray]:
        """For a stack of bases, as geometric means over the columns. The unit is a column's."""
        log_dof = np.log(self.least_dof + np.exp(bases.log_spare)).mean(axis=1)
        log_squares = np.log(np.einsum("...ij,...ij->...j", bases.root, bases.root))
        log_scale = log_dof + bases.shrunk.power * log_squares.mean(axis=(1, 2)) + 2 * log_unit
        logs = {"dof": log_dof, "weight": np.log(bases.weight).mean(axis=1), "scale": log_scale}
        logs |= {} if bases.log_spread is None else {"spread": bases.log_spread[:, 0]}
        is_shown = dict(zip(("dof", "weight"), self.is_free, strict=True))
        return {name: np.exp(trace) for name, trace in logs.items() if is_shown.get(name, True)}
