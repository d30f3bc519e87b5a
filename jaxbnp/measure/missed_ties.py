"""Telling the user when draws from a path would miss the ties inside its residual."""

import numpy as np

from jaxbnp._support.checks import is_traced
from jaxbnp._support.warn import TruncationWarning, warn
from jaxbnp.measure.weights import Weights

_TOLERANCE = 0.01
_PATHS = 16


def _typical_hidden_weight(weights: np.ndarray, residual: float) -> float:
    """The weight of the atom that a draw in the residual would really have hit."""
    last = weights[-max(len(weights) // 10, 1) :]
    if len(last) == 1 or last[-1] > last.min():
        return min(last.mean(), residual)  # In size-biased order, the next is like the last few.
    # Ranked weights go on falling, as a power that shows in how much is left.
    return min(last[-1] / (2 + min(residual / (len(weights) * last[-1]), 4)), residual)


def warn_of_missed_ties(measure: Weights, size: int) -> None:
    if measure.closed or size < 2 or is_traced(measure.log_weights, measure.log_residual):
        return
    residuals = np.exp(np.ravel(measure.log_residual).astype(float))
    if not size * residuals.max(initial=0) > 1:
        return
    log_weights = np.asarray(measure.log_weights).reshape(len(residuals), -1)
    missed, distinct = [], []
    for path in np.unique(np.linspace(0, len(residuals) - 1, _PATHS).astype(int)):
        weights, residual = np.exp(log_weights[path].astype(float)), residuals[path]
        weights = weights[weights > 0]
        repeats = (size - 1) * (_typical_hidden_weight(weights, residual) if weights.size else 0)
        missed.append(size * residual * repeats / (2 + repeats))
        distinct.append(size * residual - np.expm1(-size * weights).sum())
    if np.mean(missed) > max(_TOLERANCE * np.mean(distinct), 1):
        warn(
            f"about {size * residuals.mean():,.0f} of these {size:,} draws fall in the residual, "
            "where they never tie, so they hold too many distinct values; use the process's "
            "sample_observations, which is exact, or draw the path with more atoms",
            TruncationWarning,
        )
