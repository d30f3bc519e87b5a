"""What samplers return: weights, and random measures."""

from jaxbnp.measure import as_base as _registers_the_adapter  # noqa: F401
from jaxbnp.measure.random_measure import RandomMeasure
from jaxbnp.measure.weights import Weights

__all__ = ["RandomMeasure", "Weights"]
