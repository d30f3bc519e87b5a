"""The Dirichlet process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import POSITIVE
from jaxbnp.methods import FergusonKlass, OrderedQuantiles, StickBreaking
from jaxbnp.processes.pitman_yor import PitmanYorFamily, PitmanYorUnseen
from jaxbnp.sampling.prior import fixed
from jaxbnp.weights import masses
from jaxbnp.weights.ferguson_klass import DirichletJumps
from jaxbnp.weights.noise import KeyNoise
from jaxbnp.weights.ordered_quantiles import GammaQuantiles
from jaxbnp.weights.stick_breaking import DirichletSticks


class DirichletProcess(PitmanYorFamily):
    """Ferguson's process, with Var P(A) = H(A) (1 - H(A)) / (1 + θ).

    Args:
        concentration: θ > 0. An array gives a batch of processes of its shape.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> print(f"{prior.cdf_variance(0.5):.2f}")
        0.05
        >>> prior.sample(jax.random.key(0), 3, method=bnp.StickBreaking(50)).atoms.shape
        (3, 50)
    """

    domains: ClassVar = {"concentration": POSITIVE}
    constructions: ClassVar = {
        FergusonKlass: DirichletJumps,
        StickBreaking: DirichletSticks,
        OrderedQuantiles: GammaQuantiles,
    }
    unseen_constructions: ClassVar = constructions

    def __init__(self, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, concentration)

    @property
    def discount(self) -> Array:  # type: ignore[override]
        """Always 0."""
        return fixed(0.0, self.dtype)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.gamma(noise, self.concentration, base_masses)

    def unseen(self, n: Array, k: Array) -> PitmanYorUnseen:
        return PitmanYorUnseen(self, n)
