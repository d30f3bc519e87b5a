"""Random probability measures in JAX."""

import importlib
from types import ModuleType

from jaxbnp import bootstrap, mixture, simulate, special, variates
from jaxbnp._support.warn import TruncationWarning
from jaxbnp._version import __version__ as __version__
from jaxbnp.inference.calibration import calibrate
from jaxbnp.inference.fitting import Fit, fit
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import (
    FergusonKlass,
    Method,
    OrderedQuantiles,
    RankedProduct,
    StableSeries,
    StickBreaking,
)
from jaxbnp.partitions.counts import counts_from_frequencies
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.finite import FiniteProcess
from jaxbnp.processes.generalized_gamma import NormalizedGeneralizedGammaProcess
from jaxbnp.processes.inverse_gaussian import NormalizedInverseGaussianProcess
from jaxbnp.processes.pitman_yor import PitmanYorProcess
from jaxbnp.processes.posterior import Posterior
from jaxbnp.processes.process import Process
from jaxbnp.processes.stable import StableProcess

__all__ = [
    "DirichletProcess",
    "FergusonKlass",
    "FiniteProcess",
    "Fit",
    "Method",
    "NormalizedGeneralizedGammaProcess",
    "NormalizedInverseGaussianProcess",
    "OrderedQuantiles",
    "PitmanYorProcess",
    "Posterior",
    "Process",
    "RandomMeasure",
    "RankedProduct",
    "StableProcess",
    "StableSeries",
    "StickBreaking",
    "TruncationWarning",
    "Weights",
    "bootstrap",
    "calibrate",
    "counts_from_frequencies",
    "fit",
    "mixture",
    "simulate",
    "special",
    "variates",
]


def __getattr__(name: str) -> ModuleType:
    """Load on first use the modules that import TFP, NumPyro, Matplotlib or scikit-learn."""
    if name in ("bijectors", "distributions", "numpyro", "plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
