"""The class that every process extends."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import ShapeLike
from jaxbnp.processes.posterior import Posterior
from jaxbnp.sampling.latent import LatentCalls
from jaxbnp.sampling.moments import MomentCalls
from jaxbnp.sampling.ties import TieCalls


class Process(MomentCalls, TieCalls, LatentCalls):
    """A prior on probability measures: the base class of every process.

    A process is an immutable pytree. Its parameters may be traced. They broadcast together, and
    with any batch of bases, to `batch_shape`.

    Args:
        base: H, the law of an atom.
        *parameters: One array for each entry of the class's `domains`.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> priors = bnp.PitmanYorProcess(0.5, [1.0, 10.0])
        >>> priors.sample_partition(jax.random.key(0), 100, 5).shape
        (5, 2, 100)
        >>> print(*(f"{mean:.0f}" for mean in priors.expected_num_clusters(100)))
        21 47
    """

    def sample_masses(self, key: Array, base_masses: ArrayLike, shape: ShapeLike = ()) -> Array:
        """Draw the exact masses (P(A₁), …, P(A_k)) of a partition's cells.

        Args:
            key: A JAX random key.
            base_masses: The vector of H(Aⱼ), which sums to 1; or one for each base of a batch.
            shape: How many paths to draw from each member of the batch.

        Returns:
            An array shaped `shape + batch_shape + (k,)`.
        """
        return self._sample_masses(key, base_masses, shape, None)

    def posterior(self, values: Any, counts: Any) -> Posterior:
        """Condition on distinct values and their counts.

        Args:
            values: The distinct values, along the first axis.
            counts: How often each was seen. Zeros are padding. A mapping is matched by its keys.

        Returns:
            The exact posterior.
        """
        return Posterior.build(self, values, counts)

    def condition(self, observations: Any) -> Posterior:
        """Condition on raw observations, whose ties are counted here.

        Args:
            observations: The data, along the first axis: atoms, or labels such as strings,
                booleans and pandas categoricals. Masked items are left out.

        Returns:
            The exact posterior, with its values in sorted order.
        """
        return Posterior.from_observations(self, observations)
