"""What samplers return: weights, and random measures."""

from jaxbnp.measure.random_measure import RandomMeasure
from jaxbnp.measure.weights import Weights

__all__ = ["RandomMeasure", "Weights"]
