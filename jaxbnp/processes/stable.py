"""The normalized stable process."""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import OPEN_UNIT
from jaxbnp.methods import FergusonKlass, StableSeries, StickBreaking
from jaxbnp.processes.pitman_yor import PitmanYorFamily
from jaxbnp.sampling.prior import fixed
from jaxbnp.weights import masses
from jaxbnp.weights.ferguson_klass import StableJumps
from jaxbnp.weights.noise import KeyNoise
from jaxbnp.weights.stable_series import StableTerms
from jaxbnp.weights.stick_breaking import PitmanYorSticks


class StableProcess(PitmanYorFamily):
    """The normalized stable process, with Var P(A) = H(A) (1 - H(A)) (1 - α).

    Args:
        discount: α, in (0, 1). An array gives a batch of processes of its shape.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.StableProcess(0.8).expected_num_clusters(100):.1f}")
        42.7
    """

    domains: ClassVar = {"discount": OPEN_UNIT}
    constructions: ClassVar = {
        FergusonKlass: StableJumps,
        StickBreaking: PitmanYorSticks,
        StableSeries: StableTerms,
    }

    def __init__(self, discount: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount)

    @property
    def concentration(self) -> Array:  # type: ignore[override]
        """Always 0."""
        return fixed(0.0, self.dtype)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.stable(noise, self.discount, base_masses)
