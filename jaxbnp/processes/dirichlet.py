"""The Dirichlet process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE
from jaxbnp._xla.logs import log
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, OrderedQuantiles, StickBreaking
from jaxbnp.processes.pitman_yor import PitmanYorFamily
from jaxbnp.processes.process import fixed
from jaxbnp.weights import ferguson_klass, masses, ordered_quantiles, stick_breaking, variance
from jaxbnp.weights.noise import KeyNoise, Noise


class DirichletProcess(PitmanYorFamily):
    """Ferguson's process: concentration > 0.

    Var P(A) = H(A) (1 - H(A)) / (1 + concentration).
    """

    _domains: ClassVar = {"concentration": POSITIVE}
    _methods = _posterior_methods = (FergusonKlass, StickBreaking, OrderedQuantiles)

    def __init__(self, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, concentration)

    @property
    def discount(self) -> Array:  # type: ignore[override]
        return fixed(0.0, self.dtype)

    def _weights(self, noise: Noise, method: Any) -> Weights:
        if isinstance(method, OrderedQuantiles):
            return ordered_quantiles.dirichlet(noise, self.concentration, method.n)
        if isinstance(method, FergusonKlass):
            log_mass = log(self.concentration)
            return ferguson_klass.generalized_gamma(noise, self.discount, log_mass, method)[0]
        return super()._weights(noise, method)

    def _sticks(self, noise: Noise, n: int) -> stick_breaking.Sticks:
        return stick_breaking.dirichlet(noise, self.concentration, n)

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.gamma(noise, self.concentration, base_masses)

    def _method_squared_weights(self, method: OrderedQuantiles) -> Array:
        return variance.ordered_dirichlet(self.concentration, method.n)

    def _unseen(self, k: Array) -> "DirichletProcess":
        return self
