"""The normalized inverse-Gaussian process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, OrderedQuantiles, StickBreaking
from jaxbnp.processes.generalized_gamma import GeneralizedGammaFamily
from jaxbnp.processes.process import fixed
from jaxbnp.processes.process_kernels import true_squared_weights
from jaxbnp.weights import masses, ordered_quantiles, stick_breaking, variance
from jaxbnp.weights.noise import KeyNoise, Noise


class NormalizedInverseGaussianProcess(GeneralizedGammaFamily):
    """Lijoi, Mena and Prünster's process: concentration > 0.

    Var P(A) = H(A) (1 - H(A)) / ξ(concentration).
    """

    _domains: ClassVar = {"concentration": POSITIVE}
    _methods = (FergusonKlass, StickBreaking, OrderedQuantiles)
    concentration: Array

    def __init__(self, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, concentration)

    @property
    def discount(self) -> Array:  # type: ignore[override]
        return fixed(0.5, self.dtype)

    @property
    def mass(self) -> Array:  # type: ignore[override]
        return self.concentration / 2

    def xi(self) -> Array:
        """The paper's ξ(θ) = 1 / (θ² e^θ Γ(-2, θ))."""
        return 1 / true_squared_weights(self)

    def _weights(self, noise: Noise, method: Any) -> Weights:
        if isinstance(method, OrderedQuantiles):
            return ordered_quantiles.inverse_gaussian(noise, self.concentration, method.n)
        if isinstance(method, StickBreaking):
            return stick_breaking.to_weights(self._sticks(noise, method.n), method)
        return super()._weights(noise, method)

    def _sticks(self, noise: Noise, n: int) -> stick_breaking.Sticks:
        return stick_breaking.inverse_gaussian(noise, self.concentration, n)

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.inverse_gaussian(noise, self.concentration, base_masses)

    def _stick_leftover(self, n: int) -> tuple[Array, Array]:
        return variance.inverse_gaussian_leftover(self.concentration, n)

    def _method_squared_weights(self, method: OrderedQuantiles) -> Array:
        return 1 / method.n + (1 - 1 / method.n) * self._squared_weights()
