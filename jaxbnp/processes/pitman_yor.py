"""The Pitman-Yor process, and what the Dirichlet and stable processes inherit from it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    DISCOUNT,
    FINITE,
    Domain,
    checked_float,
    is_traced,
    nan_unless,
    require,
)
from jaxbnp._support.shapes import align
from jaxbnp._xla.kernels import kernel
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, Method, RankedProduct, StickBreaking
from jaxbnp.partitions.pitman_yor import PitmanYorPartitions
from jaxbnp.processes.process import Process
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.law import Constructions
from jaxbnp.sampling.prior import Unseen
from jaxbnp.weights import masses
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.ferguson_klass import PitmanYorJumps, all_jumps
from jaxbnp.weights.mixing import stick_and_mass
from jaxbnp.weights.noise import KeyNoise
from jaxbnp.weights.ranked_product import Products
from jaxbnp.weights.stick_breaking import PitmanYorSticks
from jaxbnp.weights.stick_order import order_probability

_STICK_INDEX = Domain("whole and at least 1", lambda i: (i >= 1) & (i == i.round()))
_FOR_ANY_PARAMETERS: Constructions = {FergusonKlass: PitmanYorJumps, StickBreaking: PitmanYorSticks}


class PitmanYorFamily(Process):
    """A process whose sticks are independent Beta(1 - α, θ + iα) variables."""

    unseen_constructions: ClassVar[Constructions] = _FOR_ANY_PARAMETERS
    concentration: Array

    @property
    def partition_law(self) -> PitmanYorPartitions:
        return PitmanYorPartitions(self.discount, self.concentration)

    def unseen(self, n: Array, k: Array) -> "PitmanYorUnseen":
        concentration = self.concentration + k * self.discount
        rest = PitmanYorProcess(0.0, 1.0).with_parameters(self.discount, concentration)
        return PitmanYorUnseen(rest, n)

    def stick_order_probability(self, i: ArrayLike) -> Array:
        """Pr(stick i + 1 weighs less than stick i): the paper's Lemma 1.

        Args:
            i: Numbers of sticks, counted from 1.

        Returns:
            An array shaped `batch_shape + i.shape`.
        """
        i = checked_float(self.dtype, "i", i, _STICK_INDEX)
        return _stick_order_probability(self, i)


@dataclass(frozen=True)
class PitmanYorUnseen(Unseen):
    """A Pitman-Yor(α, θ + kα) process, with an independent Gamma(θ + kα) mass."""

    process: PitmanYorFamily
    n: Array

    def _draw_log_mass(self, noise: KeyNoise) -> Array:
        # With no data this mass is the only one, and θ need not be positive.
        return noise.log_gamma(jnp.where(self.n > 0, self.process.concentration, 1), 1)

    def draw(self, noise: KeyNoise, method: Method) -> tuple[Weights, Array]:
        return self.process.construction(method).draw(noise), self._draw_log_mass(noise)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array) -> Array:
        shares = jax.nn.log_softmax(self.process.draw_log_masses(noise, base_masses, None))
        return shares + self._draw_log_mass(noise)

    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        discount, concentration = self.process.discount, self.process.concentration
        log_stick, log_left, log_mass = stick_and_mass(noise, discount, concentration)
        jumps = all_jumps(noise, discount, log_mass)
        whole = jumps.scaled(log_left - jumps.log_sum()).with_more(log_stick)
        return whole.scaled(self._draw_log_mass(noise))


class PitmanYorProcess(PitmanYorFamily):
    """The two-parameter Poisson-Dirichlet process.

    Var P(A) = H(A) (1 - H(A)) (1 - α) / (1 + θ). The parameters broadcast to `batch_shape`.

    Args:
        discount: α, in [0, 1). The number of clusters among n observations grows as n^α.
        concentration: θ > -α.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.PitmanYorProcess(discount=0.5, concentration=[1.0, 10.0])
        >>> prior.sample_cdf(jax.random.key(0), [0.1, 0.5, 0.9], 100).shape
        (100, 2, 3)
    """

    domains: ClassVar = {"discount": DISCOUNT, "concentration": FINITE}
    constructions: ClassVar = {**_FOR_ANY_PARAMETERS, RankedProduct: Products}

    def __init__(self, discount: ArrayLike, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount, concentration)

    def _check_jointly(self, *parameters: Any) -> None:
        if not is_traced(parameters):
            discount, concentration = map(np.asarray, parameters)
            bound = f"-discount = {-discount + 0:g}" if discount.ndim == 0 else "-discount"
            require(concentration > -discount, "concentration", concentration, f"above {bound}")

    def masked_parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        discount, concentration = align(*super().masked_parameters(method))
        # The discount keeps its shape, so that paths that share it can share a table.
        return discount, nan_unless(concentration > -discount, concentration)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.pitman_yor(noise, self.discount, self.concentration, base_masses)


@kernel()
def _stick_order_probability(process: PitmanYorFamily, i: Array) -> Array:
    def probabilities(p: PitmanYorFamily) -> Array:
        each = jax.vmap(order_probability, (None, None, 0))
        return each(p.discount, p.concentration, _STICK_INDEX.or_nan(i).ravel()).reshape(i.shape)

    return for_each(process, probabilities)
