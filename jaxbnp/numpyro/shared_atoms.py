"""Dirichlet weights around a drawn measure's, as in Teh, Jordan, Beal and Blei (2006).

They are gamma variables over their sum. The log of one with a tiny shape a has a tail of length
1 / a, which for NUTS is a funnel. So the site is the u for which that log is
log(1 + a) + u - exp(-u) / a. As a falls, u tends to Gumbel's law, while a weight that holds data
still moves in step with it. As a grows, u stays near 0.

The sum is independent of the weights, so any law serves for it. One more unit of shape keeps it
from a long tail of its own, where every weight would sit on a cliff.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import log_softmax, logsumexp, softplus
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxbnp._support.checks import NON_NEGATIVE, POSITIVE, Shape, checked_float, require_instance
from jaxbnp._support.shapes import align
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.process import Process
from jaxbnp.special.log_gamma import STIRLING_FROM, stirling_remainder
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream

# A smaller shape is raised to this, so that sums of the weights' logs stay finite in float32.
_LEAST_LOG_SHAPE = -50.0


def _offset(u: Array, log_shape: Array) -> Array:
    """The variable's log, less log(1 + a)."""
    return u - jnp.exp(jnp.minimum(-u - log_shape, 10 - _LEAST_LOG_SHAPE))


@kernel()
def _draw(key: Array, log_shape: Array) -> Array:
    """Invert the map by Newton's steps, which rise to the root from a start below it."""
    stream, shape = Stream.from_key(key, log_shape.dtype), jnp.exp(log_shape)
    total = 1 + shape.sum(axis=-1, keepdims=True)
    logs, log_total = (draw_log_gamma(stream, a, a.shape) for a in (shape, total))
    offset = log_softmax(logs) + log_total - jnp.log1p(shape)

    def step(_: Array, u: Array) -> Array:
        return u + (offset - _offset(u, log_shape)) / (1 + jnp.exp(-u - log_shape))

    below = -jnp.log1p(-jnp.minimum(offset + log_shape, 0)) - log_shape
    return lax.fori_loop(0, 8, step, constant(jnp.maximum(offset, below)))


def _log_peak(b: Array) -> Array:
    """(b - 1) log b - b - log Γ(b) for b ≥ 1, whose terms cancel if b is large."""
    small, large = (
        jnp.where(b < STIRLING_FROM, b, 1),
        jnp.where(b < STIRLING_FROM, STIRLING_FROM, b),
    )
    by_stirling = -jnp.log(2 * jnp.pi * large) / 2 - stirling_remainder(large)
    return jnp.where(
        b < STIRLING_FROM, (small - 1) * jnp.log(small) - small - gammaln(small), by_stirling
    )


class _GammaCoordinates(dist.Distribution):
    support = dist.constraints.real_vector
    has_rsample = True
    pytree_data_fields = ("log_shape",)

    def __init__(self, log_shape: Array) -> None:
        self.log_shape = log_shape
        super().__init__(log_shape.shape[:-1], log_shape.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _draw(key, jnp.broadcast_to(self.log_shape, self.shape(sample_shape)))

    def log_prob(self, u: Array) -> Array:
        u, log_shape = align(u, self.log_shape)
        shape, log_slope = jnp.exp(log_shape), jnp.logaddexp(log_shape, -u)
        offset = _offset(u, log_shape)
        of_each = shape * u - jnp.exp(-u) - (1 + shape) * jnp.expm1(offset) + _log_peak(1 + shape)
        of_the_sum = logsumexp(offset + jnp.log1p(shape), axis=-1) - logsumexp(log_shape, axis=-1)
        return jnp.sum(of_each + log_slope, axis=-1) + of_the_sum


def _log_dirichlet(name: str, log_shapes: Array, rank: int) -> Array:
    """Along the last axis. A shape of 0 gives a weight of 0."""
    raised = jnp.maximum(log_shapes, _LEAST_LOG_SHAPE)
    u = numpyro.sample(f"{name}_latent", _GammaCoordinates(raised).to_event(rank - 1))
    u, raised, is_zero = align(u, raised, log_shapes == -jnp.inf)
    return log_softmax(jnp.where(is_zero, -jnp.inf, softplus(raised) + _offset(u, raised)))


def on_shared_atoms(name: str, process: Process) -> RandomMeasure:
    """The residual is one more cell, which is spread like the shared measure's own base."""
    if not isinstance(process, DirichletProcess):
        raise TypeError(
            "only a DirichletProcess has a density for its weights on a drawn measure's atoms, "
            f"got {type(process).__name__}; the shared measure may be of any process"
        )
    shared, (theta,) = process.base_measure.source, process.masked_parameters()
    cells = jnp.concatenate([shared.log_weights, shared.log_residual[..., None]], axis=-1)
    logs = _log_dirichlet(name, jnp.add(*align(jnp.log(theta)[..., None], cells)), 1)
    drawn = Weights(logs[..., :-1], logs[..., -1], closed=shared.closed)
    numpyro.deterministic(f"{name}_residual", drawn.residual)
    numpyro.deterministic(f"{name}_weights", drawn.weights)

    def for_each_path(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, drawn.shape + leaf.shape[len(shared.shape) :])

    atoms = jax.tree.map(for_each_path, shared.atoms)
    return RandomMeasure.from_weights(drawn, atoms, shared.base_measure)


def transitions(
    name: str, shared: Weights, concentration: ArrayLike, *, stickiness: ArrayLike = 0.0
) -> Array:
    """Sample the transition matrix of a sticky hierarchical hidden Markov model.

    Row j is Dirichlet(θβ + κeⱼ), where β is the shared weights over their sum (Fox, Sudderth,
    Jordan and Willsky 2011). The states are the shared measure's atoms.

    Args:
        name: The matrix's chances are recorded under it. The site is `name_latent`.
        shared: From `measure` or `weights`, with n atoms.
        concentration: θ > 0. The larger it is, the more alike the rows are.
        stickiness: κ ≥ 0, which favours staying in a state.

    Returns:
        The log chance of moving from state i to state j, shaped (..., n, n). The leading axes are
        those of the arguments, broadcast with any plates.

    Example:
        >>> import jax, jaxbnp as bnp, numpyro
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     prior = bnp.DirichletProcess(2.0)
        ...     shared = bnp.numpyro.weights("w", prior, method=bnp.StickBreaking(8))
        ...     log_matrix = bnp.numpyro.transitions("moves", shared, 3.0, stickiness=20.0)
        >>> print(log_matrix.shape, f"{jax.numpy.exp(log_matrix[0]).sum():.4f}")
        (8, 8) 1.0000
    """
    require_instance("shared", shared, Weights)
    logs = log_softmax(shared.log_weights)
    theta = POSITIVE.or_nan(checked_float(logs.dtype, "concentration", concentration, POSITIVE))
    kappa = NON_NEGATIVE.or_nan(checked_float(logs.dtype, "stickiness", stickiness, NON_NEGATIVE))
    moving = jnp.add(*align(jnp.log(theta)[..., None], logs))
    # Not in logs, where a stickiness of 0 would have no derivative.
    staying = jnp.log(
        jnp.add(*align(jnp.exp(jnp.maximum(moving, _LEAST_LOG_SHAPE)), kappa[..., None]))
    )
    is_diagonal = jnp.eye(logs.shape[-1], dtype=bool)
    is_diagonal, staying, moving = align(is_diagonal, staying[..., None, :], moving[..., None, :])
    log_matrix = _log_dirichlet(name, jnp.where(is_diagonal, staying, moving), 2)
    numpyro.deterministic(name, jnp.exp(log_matrix))
    return log_matrix
