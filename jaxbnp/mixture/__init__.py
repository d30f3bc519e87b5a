"""Exact inference in mixtures whose mixing measure is any of the processes."""

from jaxbnp.mixture.families.custom import Custom
from jaxbnp.mixture.families.discrete import Categorical, Poisson
from jaxbnp.mixture.families.normal import Normal
from jaxbnp.mixture.families.product import Product
from jaxbnp.mixture.families.regression import LinearRegression
from jaxbnp.mixture.fitting.diagnostics import MixingWarning
from jaxbnp.mixture.fitting.fit import fit, load
from jaxbnp.mixture.fitting.given import Given
from jaxbnp.mixture.fitting.result import Result
from jaxbnp.mixture.general.gibbs import Gibbs
from jaxbnp.mixture.general.step import Info
from jaxbnp.mixture.state import GroupedState, State
from jaxbnp.mixture.tables.table import Censored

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
