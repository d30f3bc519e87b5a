"""Exact inference in mixtures whose mixing measure is one of the five processes."""

from jaxbnp.mixture.gibbs import Gibbs, Info
from jaxbnp.mixture.state import State

__all__ = ["Gibbs", "Info", "State"]
