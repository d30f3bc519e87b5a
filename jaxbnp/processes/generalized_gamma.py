"""The normalized generalized gamma process, and what the inverse-Gaussian one inherits."""

from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import DISCOUNT, POSITIVE
from jaxbnp._xla.blocks import in_chunks
from jaxbnp._xla.logs import log
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass
from jaxbnp.partitions import generalized_gamma as partitions
from jaxbnp.processes.process import Process
from jaxbnp.weights import ferguson_klass, masses, variance
from jaxbnp.weights.noise import KeyNoise, Noise


class GeneralizedGammaFamily(Process):
    """A process that normalizes jumps of Lévy intensity m x^(-1-α) e^(-x) / Γ(1 - α)."""

    mass: Array

    def _weights(self, noise: Noise, method: Any) -> Weights:
        return ferguson_klass.generalized_gamma(noise, self.discount, log(self.mass), method)[0]

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.generalized_gamma(noise, self.discount, log(self.mass), base_masses)

    def _squared_weights(self) -> Array:
        return variance.generalized_gamma(self.discount, self.mass)

    def _lost_share(self, n: Array) -> Array:
        return variance.generalized_gamma_lost(self.discount, self.mass, n)

    def _log_v(self, n: Array, k: Array, capacity: int) -> Array:
        return partitions.log_v(partitions.Latent(self.discount, self.mass, n, k))

    def _log_odds(self, n: Array, k: Array) -> Array:
        def one(k: Array) -> Array:
            return partitions.log_odds(partitions.Latent(self.discount, self.mass, n, k))

        return in_chunks(jax.vmap(one), k, size=1024)

    def _opens_cluster(self, noise: KeyNoise, n: int) -> Array:
        return partitions.opens_cluster(noise, self.discount, self.mass, n)

    def _unseen_weights(
        self, noise: KeyNoise, n: Array, k: Array, method: Any
    ) -> tuple[Weights, Array]:
        log_mass = partitions.posterior_log_mass(noise, self.discount, self.mass, n, k)
        return ferguson_klass.generalized_gamma(noise, self.discount, log_mass, method)

    def _unseen_log_masses(self, noise: KeyNoise, n: Array, k: Array, base_masses: Array) -> Array:
        log_mass = partitions.posterior_log_mass(noise, self.discount, self.mass, n, k)
        return masses.generalized_gamma(noise, self.discount, log_mass, base_masses)


class NormalizedGeneralizedGammaProcess(GeneralizedGammaFamily):
    """Normalized jumps of intensity mass · x^(-1-α) e^(-x) / Γ(1 - α), with α the discount.

    0 ≤ discount < 1 and mass > 0. It is Dirichlet(mass) at discount 0, and the inverse-Gaussian
    process of concentration 2 · mass at discount ½. Lijoi, Mena and Prünster's NGG(β, σ) has
    discount σ and mass σβ.
    """

    _domains: ClassVar = {"discount": DISCOUNT, "mass": POSITIVE}
    _methods = (FergusonKlass,)

    def __init__(self, discount: ArrayLike, mass: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount, mass)
