"""The normalized generalized gamma process, and what the inverse-Gaussian one inherits."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import DISCOUNT, POSITIVE
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.logs import log
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass
from jaxbnp.partitions.generalized_gamma import GeneralizedGammaPartitions
from jaxbnp.partitions.latent import NO_LATENT_GRADIENT, posterior_log_mass
from jaxbnp.processes.process import Process
from jaxbnp.sampling.prior import Unseen
from jaxbnp.weights import ferguson_klass, masses
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.ferguson_klass import GeneralizedGammaJumps
from jaxbnp.weights.noise import KeyNoise


@dataclass(frozen=True)
class GeneralizedGammaUnseen(Unseen):
    """A generalized gamma measure of mass m (1 + U)^α, where U is the latent variable."""

    discount: Array
    mass: Array
    n: Array
    k: Array

    def _draw_log_mass(self, noise: KeyNoise) -> Array:
        return posterior_log_mass(noise, self.discount, self.mass, self.n, self.k)

    def draw(self, noise: KeyNoise, method: Any) -> tuple[Weights, Array]:
        log_mass = self._draw_log_mass(noise)
        return ferguson_klass.generalized_gamma(noise, self.discount, log_mass, method)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array) -> Array:
        # The masses' own refusal would suggest calls that this posterior refuses too.
        discount, log_mass = moving = self.discount, self._draw_log_mass(noise)
        drawn = masses.generalized_gamma(noise, constant(discount), constant(log_mass), base_masses)
        return refuse_gradient(drawn, moving, NO_LATENT_GRADIENT)

    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        return ferguson_klass.all_jumps(noise, self.discount, self._draw_log_mass(noise))


class GeneralizedGammaFamily(Process):
    """A process that normalizes jumps of Lévy intensity m x^(-1-α) e^(-x) / Γ(1 - α)."""

    unseen_constructions: ClassVar = {FergusonKlass: GeneralizedGammaJumps}
    mass: Array

    @property
    def partition_law(self) -> GeneralizedGammaPartitions:
        return GeneralizedGammaPartitions(self.discount, self.mass)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.generalized_gamma(noise, self.discount, log(self.mass), base_masses)

    def unseen(self, n: Array, k: Array) -> GeneralizedGammaUnseen:
        return GeneralizedGammaUnseen(self.discount, self.mass, n, k)


class NormalizedGeneralizedGammaProcess(GeneralizedGammaFamily):
    """Normalized jumps of intensity m x^(-1-α) e^(-x) / Γ(1 - α).

    It is Dirichlet(m) at α = 0, and the inverse-Gaussian process of concentration 2m at α = ½.
    Lijoi, Mena and Prünster's NGG(β, σ) has α = σ and m = σβ. The parameters broadcast to
    `batch_shape`.

    Args:
        discount: α, in [0, 1).
        mass: m > 0.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jaxbnp as bnp
        >>> prior = bnp.NormalizedGeneralizedGammaProcess(discount=0.0, mass=4.0)
        >>> print(f"{prior.cdf_variance(0.5):.2f}")
        0.05
    """

    domains: ClassVar = {"discount": DISCOUNT, "mass": POSITIVE}
    constructions: ClassVar = {FergusonKlass: GeneralizedGammaJumps}

    def __init__(self, discount: ArrayLike, mass: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount, mass)
