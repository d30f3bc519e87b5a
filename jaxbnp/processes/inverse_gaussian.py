"""The normalized inverse-Gaussian process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE
from jaxbnp.methods import FergusonKlass, OrderedQuantiles, StickBreaking
from jaxbnp.partitions.generalized_gamma import GeneralizedGammaPartitions
from jaxbnp.processes.generalized_gamma import GeneralizedGammaFamily
from jaxbnp.sampling.moments import true_squares
from jaxbnp.sampling.prior import fixed
from jaxbnp.weights import masses
from jaxbnp.weights.ferguson_klass import GeneralizedGammaJumps
from jaxbnp.weights.noise import KeyNoise
from jaxbnp.weights.ordered_quantiles import InverseGaussianQuantiles
from jaxbnp.weights.stick_breaking import InverseGaussianSticks


class NormalizedInverseGaussianProcess(GeneralizedGammaFamily):
    """Lijoi, Mena and Prünster's process, with Var P(A) = H(A) (1 - H(A)) / ξ(θ).

    Args:
        concentration: θ > 0. An array gives a batch of processes of its shape.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.NormalizedInverseGaussianProcess(1.0)
        >>> halves = prior.sample_cdf(jax.random.key(0), 0.5, 10_000)
        >>> print(f"{halves.std():.2f} {prior.cdf_variance(0.5) ** 0.5:.2f}")
        0.27 0.27
    """

    domains: ClassVar = {"concentration": POSITIVE}
    constructions: ClassVar = {
        FergusonKlass: GeneralizedGammaJumps,
        StickBreaking: InverseGaussianSticks,
        OrderedQuantiles: InverseGaussianQuantiles,
    }
    concentration: Array

    def __init__(self, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, concentration)

    @property
    def discount(self) -> Array:  # type: ignore[override]
        """Always ½."""
        return fixed(0.5, self.dtype)

    @property
    def mass(self) -> Array:  # type: ignore[override]
        """The mass of the same law as a generalized gamma process, θ / 2."""
        return self.concentration / 2

    @property
    def partition_law(self) -> GeneralizedGammaPartitions:
        return GeneralizedGammaPartitions(self.discount, self.mass, nodes=384)

    def xi(self) -> Array:
        """The paper's ξ(θ) = 1 / (θ² e^θ Γ(-2, θ)), which is 1 / E Σ wᵢ².

        Returns:
            An array shaped `batch_shape`.
        """
        return 1 / true_squares(self)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.inverse_gaussian(noise, self.concentration, base_masses)
