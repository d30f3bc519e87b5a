"""The normalized stable process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import OPEN_UNIT
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, StableSeries, StickBreaking
from jaxbnp.processes.pitman_yor import PitmanYorFamily
from jaxbnp.processes.process import fixed
from jaxbnp.weights import ferguson_klass, masses, stable_series, variance
from jaxbnp.weights.noise import KeyNoise, Noise


class StableProcess(PitmanYorFamily):
    """The normalized stable process: 0 < discount < 1.

    Var P(A) = H(A) (1 - H(A)) (1 - discount).
    """

    _domains: ClassVar = {"discount": OPEN_UNIT}
    _methods = (FergusonKlass, StickBreaking, StableSeries)

    def __init__(self, discount: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount)

    @property
    def concentration(self) -> Array:  # type: ignore[override]
        return fixed(0.0, self.dtype)

    def _weights(self, noise: Noise, method: Any) -> Weights:
        if isinstance(method, StableSeries):
            return stable_series.stable_series(noise, self.discount, method.n)
        if isinstance(method, FergusonKlass):
            return ferguson_klass.stable(noise, self.discount, method)
        return super()._weights(noise, method)

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.stable(noise, self.discount, base_masses)

    def _method_squared_weights(self, method: StableSeries) -> Array:
        return variance.stable_series(self.discount, method.n)
