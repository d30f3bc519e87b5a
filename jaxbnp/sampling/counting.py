"""The law of the number of new clusters over a batch, by whichever route is quicker."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import is_traced
from jaxbnp._support.memory import check_fits_on_host
from jaxbnp._xla.kernels import kernel
from jaxbnp.partitions import large
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.prior import Prior, host_law

# The recursion takes a step for each pair of items, and the host as long as this many steps.
_HOST_STEPS = 3e8
_MOST_STEPS = 1e11
_FEW_ITEMS = 500
_FEW_MEMBERS = 8


def new_clusters_pmf(prior: Prior, n: Any, k: Any, more: int) -> Array:
    """P(j new clusters among `more` items, after k among n), for j = 0 … more."""
    own_shape = np.broadcast_shapes(*map(np.shape, prior.parameters.values()))
    members = math.prod(own_shape)
    concrete = not is_traced(prior.parameters, n, k)
    # For a few members the host wins sooner, as it needs little compiling and keeps more digits.
    on_host = concrete and (more > _FEW_ITEMS if members <= _FEW_MEMBERS else more**2 > _HOST_STEPS)
    if members * (_HOST_STEPS if on_host else more**2) > _MOST_STEPS:
        remedy = "split the batch" if concrete else "outside jit and grad, any size is quick"
        raise ValueError(
            f"the law of the clusters among {more:,} draws, for {members:,} sets of parameters, "
            f"would take many minutes; {remedy}"
        )
    if not on_host:
        return _by_recursion(prior, n, k, more)
    shape = (*prior.batch_shape, more + 1)
    remedy = "expected_num_clusters and Fit.new_species take any size"
    check_fits_on_host(3 * math.prod(shape), prior.dtype, remedy)
    laws = host_law(prior)
    pmf = np.zeros((*own_shape, more + 1), prior.dtype)
    for index in np.ndindex(own_shape):
        law = jax.tree.map(lambda p, i=index: np.broadcast_to(p, own_shape)[i], laws)
        found = large.new_clusters(law, float(n), float(k), more, large.UNDERFLOW)
        pmf[index][found.low : found.high + 1] = found.pmf()
    return jnp.broadcast_to(pmf, shape)


@kernel(3)
def _by_recursion(prior: Prior, n: Array, k: Array, more: int) -> Array:
    def pmf(p: Prior) -> Array:
        return p.partition_law.new_clusters_pmf(n.astype(p.dtype), k.astype(p.dtype), more)

    return for_each(prior, pmf)
