"""Exact inference in mixtures whose mixing measure is any of the processes."""

from jaxbnp.mixture.encoding.custom import Custom
from jaxbnp.mixture.encoding.discrete import Categorical, Poisson
from jaxbnp.mixture.encoding.normal.family import Normal
from jaxbnp.mixture.encoding.product import Product
from jaxbnp.mixture.encoding.regression import LinearRegression
from jaxbnp.mixture.fit import fit, load
from jaxbnp.mixture.gibbs import Gibbs, Info
from jaxbnp.mixture.results.diagnostics import MixingWarning
from jaxbnp.mixture.results.given import Given
from jaxbnp.mixture.results.result import Result
from jaxbnp.mixture.state import GroupedState, State
from jaxbnp.tables.reading import Censored

__all__ = [
    "Categorical",
    "Censored",
    "Custom",
    "Gibbs",
    "Given",
    "GroupedState",
    "Info",
    "LinearRegression",
    "MixingWarning",
    "Normal",
    "Poisson",
    "Product",
    "Result",
    "State",
    "fit",
    "load",
]
