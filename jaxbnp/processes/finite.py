"""The process with a finite, unknown number of atoms."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import COUNT, POSITIVE, Domain, as_count, common_shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.room import with_room_for_a_path
from jaxbnp.measure import Weights
from jaxbnp.methods import FergusonKlass, Method, StickBreaking
from jaxbnp.partitions.counts import as_counts, counts_in
from jaxbnp.partitions.finite import FinitePartitions
from jaxbnp.processes.process import Process
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.prior import Unseen
from jaxbnp.variates.poisson import draw_rate_after_first
from jaxbnp.weights import finite
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.noise import KeyNoise

# A sum over the number of atoms costs the root of the rate.
_RATE = Domain("positive and at most 1e12", lambda x: (x > 0) & (x <= 1e12), (0,))


@dataclass(frozen=True)
class FiniteUnseen(Unseen):
    """Some atoms with Gamma(γ) jumps, or none."""

    process: "FiniteProcess"
    n: Array
    k: Array

    def draw(self, noise: KeyNoise, method: Method) -> tuple[Weights, Array]:
        fixed = constant(self.process)
        atoms = fixed.partition_law.draw_num_unseen(noise, self.n, self.k)
        construction = cast(finite.Finite, fixed.construction(method))
        drawn = (
            construction.of_atoms(noise, jnp.maximum(atoms, 1)),
            finite.draw_log_total(noise, fixed.concentration, atoms),
        )
        return finite.without_gradient(drawn, self.process.parameters)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array) -> Array:
        """With no data, one atom is certain, and the rest are unseen given that one."""
        fixed, n, k = constant(self.process), jnp.maximum(self.n, 1), jnp.maximum(self.k, 1)
        rate = jnp.exp(fixed.partition_law.draw_log_masses(noise, n, k)) / fixed.concentration
        atoms = finite.draw_atoms_by_cell(noise, rate, base_masses, self.n == 0)
        drawn = finite.draw_log_total(noise, fixed.concentration, atoms)
        return finite.without_gradient(drawn, (self.process.parameters, base_masses))

    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        atoms: Any = self.process.partition_law.draw_num_unseen(noise, self.n, self.k)
        return finite.all_jumps(noise, self.process.concentration, atoms)


class FiniteProcess(Process):
    """k atoms with Dirichlet(γ, …, γ) weights, where k is Poisson(Λ) given that it is at least 1.

    As the prior of a mixture it can say how many groups there are, and fitted to counts, how many
    species. As γ falls with γΛ fixed, it tends to the Dirichlet process of that concentration.

    Args:
        rate: Λ, in (0, 1e12]. It is about the mean number of atoms.
        concentration: γ > 0. The greater it is, the more alike the weights are.
        base: H, the law of an atom; uniform on [0, 1] by default.

    Example:
        >>> import jaxbnp as bnp
        >>> chances = bnp.FiniteProcess(3.0).num_components_pmf([40, 35, 25], most=5)
        >>> print(*(f"{chance:.2f}" for chance in chances))
        0.00 0.00 0.00 0.92 0.08 0.00
    """

    domains: ClassVar = {"rate": _RATE, "concentration": POSITIVE}
    held: ClassVar = {"concentration": 1.0}
    constructions: ClassVar = {
        FergusonKlass: finite.FiniteJumps,
        StickBreaking: finite.FiniteSticks,
    }
    unseen_constructions: ClassVar = constructions
    rate: Array
    concentration: Array

    def __init__(self, rate: ArrayLike, concentration: ArrayLike = 1.0, base: Any = None) -> None:
        super().__init__(base, rate, concentration)

    @property
    def discount(self) -> Array:  # type: ignore[override]
        """-γ. Given k, this is the Pitman-Yor process of that discount and concentration kγ."""
        return -self.concentration

    @property
    def partition_law(self) -> FinitePartitions:
        return FinitePartitions(self.rate, self.concentration)

    def unseen(self, n: Array, k: Array) -> FiniteUnseen:
        return FiniteUnseen(self, n, k)

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        later = draw_rate_after_first(noise.stream, constant(self.rate), (noise.paths, 1))
        atoms = finite.draw_atoms_by_cell(noise, later, base_masses, jnp.bool_(True))
        drawn = finite.draw_log_total(noise, self.concentration, atoms)
        return finite.without_gradient(drawn, (self.rate, base_masses))

    def num_components_pmf(self, counts: Any, most: int) -> Array:
        """The law of the number of atoms, seen or not, given a partition.

        Args:
            counts: Its block sizes, along the last axis. Zeros are padding, and no blocks give
                the prior.
            most: The greatest number to report.

        Returns:
            P(k = 0 … most) along a last axis. The leading axes are those of `counts`, broadcast
            with `batch_shape`.
        """
        counts, most = counts_in(self.dtype, as_counts(counts)), as_count("most", most, minimum=0)
        common_shape(counts=counts.shape[:-1], batch_shape=self.batch_shape)
        return _num_components_pmf(self, with_room_for_a_path(counts, most, self.dtype), most)


@kernel(2)
def _num_components_pmf(process: FiniteProcess, counts: Array, most: int) -> Array:
    def one(p: FiniteProcess, counts: Array) -> Array:
        seen = counts.sum(), (counts > 0).sum(dtype=counts.dtype)
        return nan_unless(COUNT.contains(counts).all(), p.partition_law.num_atoms_pmf(*seen, most))

    return for_each(process, one, counts)
