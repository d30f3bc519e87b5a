"""The Pitman-Yor process, and what the Dirichlet and stable processes inherit from it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._measure_kernels import NO_STEP_GRADIENT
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
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.logs import log
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, Method, RankedProduct, StickBreaking
from jaxbnp.partitions import pitman_yor as partitions
from jaxbnp.processes.batching import for_each
from jaxbnp.processes.process import Process
from jaxbnp.weights import ferguson_klass, masses, ranked_product, stick_breaking, variance
from jaxbnp.weights.noise import KeyNoise, Noise
from jaxbnp.weights.stick_order import order_probability

_STICK_INDEX = Domain("whole and at least 1", lambda i: (i >= 1) & (i == i.round()))


class PitmanYorFamily(Process):
    """A process whose sticks are independent Beta(1 - α, θ + iα) variables."""

    concentration: Array

    def stick_order_probability(self, i: ArrayLike) -> Array:
        """Pr(stick i + 1 weighs less than stick i): the paper's Lemma 1.

        Sticks are numbered from 1. The result is shaped `batch_shape + i.shape`.
        """
        i = checked_float(self.dtype, "i", i, _STICK_INDEX)
        return _stick_order_probability(self, i)

    def _weights(self, noise: Noise, method: Any) -> Weights:
        if isinstance(method, StickBreaking):
            return stick_breaking.to_weights(self._sticks(noise, method.n), method)
        if isinstance(method, RankedProduct):
            return ranked_product.ranked_product(noise, self.discount, self.concentration, method)
        return ferguson_klass.pitman_yor(noise, self.discount, self.concentration, method)

    def _sticks(self, noise: Noise, n: int) -> stick_breaking.Sticks:
        return stick_breaking.pitman_yor(noise, self.discount, self.concentration, n)

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        return masses.pitman_yor(noise, self.discount, self.concentration, base_masses)

    def _squared_weights(self) -> Array:
        return (1 - self.discount) / (1 + self.concentration)

    def _lost_share(self, n: Array) -> Array:
        return variance.pitman_yor_lost(self.discount, self.concentration, n)

    def _stick_leftover(self, n: int) -> tuple[Array, Array]:
        return variance.pitman_yor_leftover(self.discount, self.concentration, n)

    def _log_v(self, n: Array, k: Array, capacity: int) -> Array:
        return partitions.log_v(self.discount, self.concentration, n, k, capacity)

    def _log_odds(self, n: Array, k: Array) -> Array:
        return log(self.concentration + k * self.discount)

    def _expected_num_clusters(self, n: int) -> Array:
        return partitions.expected_num_clusters(self.discount, self.concentration, n)

    def _opens_cluster(self, noise: KeyNoise, n: int) -> Array:
        return partitions.opens_cluster(noise, self.discount, self.concentration, n)

    @property
    def _posterior_methods(self) -> tuple[type[Method], ...]:
        return (FergusonKlass, StickBreaking)

    def _unseen(self, k: Array) -> "PitmanYorFamily":
        """The normalized unseen part, after k distinct values."""
        concentration = self.concentration + k * self.discount
        return PitmanYorProcess._unchecked(self.discount, concentration, self._base)

    def _log_unseen_mass(self, noise: KeyNoise, n: Array, k: Array) -> Array:
        # With no data this mass is the only one, and θ need not be positive.
        return noise.log_gamma(jnp.where(n > 0, self.concentration + k * self.discount, 1), 1)

    def _unseen_weights(
        self, noise: KeyNoise, n: Array, k: Array, method: Method
    ) -> tuple[Weights, Array]:
        return self._unseen(k)._weights(noise, method), self._log_unseen_mass(noise, n, k)

    def _unseen_log_masses(self, noise: KeyNoise, n: Array, k: Array, base_masses: Array) -> Array:
        shares = jax.nn.log_softmax(self._unseen(k)._log_masses(noise, base_masses, None))
        return shares + self._log_unseen_mass(noise, n, k)


class PitmanYorProcess(PitmanYorFamily):
    """The two-parameter Poisson-Dirichlet process: 0 ≤ discount < 1, concentration > -discount.

    Var P(A) = H(A) (1 - H(A)) (1 - discount) / (1 + concentration).
    """

    _domains: ClassVar = {"discount": DISCOUNT, "concentration": FINITE}
    _methods = (FergusonKlass, StickBreaking, RankedProduct)

    def __init__(self, discount: ArrayLike, concentration: ArrayLike, base: Any = None) -> None:
        super().__init__(base, discount, concentration)

    def _check_jointly(self, *parameters: Any) -> None:
        if not is_traced(parameters):
            discount, concentration = parameters
            bound = f"-discount = {-discount + 0:g}" if discount.ndim == 0 else "-discount"
            require(concentration > -discount, "concentration", concentration, f"above {bound}")

    def _check_method(self, method: Method | None) -> Method:
        if isinstance(method, RankedProduct):
            domain = "positive for RankedProduct (FergusonKlass and StickBreaking fit any)"
            for name, value in zip(self._domains, self._leaves(), strict=True):
                if not is_traced(value):
                    require(np.asarray(value) > 0, name, value, domain)
        return super()._check_method(method)

    def _parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        discount, concentration = align(*super()._parameters())
        valid = concentration > -discount
        if isinstance(method, RankedProduct):
            valid &= (discount > 0) & (concentration > 0)
        # The discount keeps its shape, so that paths that share it can share a table.
        return discount, nan_unless(valid, concentration)

    def _uniform_cdf(self, noise: KeyNoise, levels: Array, method: Method) -> Array:
        if not isinstance(method, RankedProduct):
            return super()._uniform_cdf(noise, levels, method)
        cdf = ranked_product.cdf(noise, self.discount, self.concentration, method, constant(levels))
        cdf = nan_unless((levels == levels)[None, :], cdf)
        return refuse_gradient(cdf, levels, NO_STEP_GRADIENT)

    def _method_squared_weights(self, method: RankedProduct) -> Array:
        outer = variance.ordered_dirichlet(self.concentration, method.n)
        return outer * variance.stable_series(self.discount, method.m)


@jax.jit
def _stick_order_probability(process: PitmanYorFamily, i: Array) -> Array:
    def probabilities(p: PitmanYorFamily) -> Array:
        each = jax.vmap(order_probability, (None, None, 0))
        return each(p.discount, p.concentration, _STICK_INDEX.or_nan(i).ravel()).reshape(i.shape)

    return for_each(process, probabilities)
