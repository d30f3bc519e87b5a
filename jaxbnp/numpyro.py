"""NumPyro primitives: a prior on weights, or on a whole measure, in one line."""

from typing import Any

import jax.numpy as jnp

from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.processes.process import Process

try:
    import numpyro
    import numpyro.distributions as dist
except ImportError as error:
    raise ImportError(
        "jaxbnp.numpyro needs NumPyro; to get it, run: pip install numpyro"
    ) from error

__all__ = ["measure", "weights"]


def _latent_weights(name: str, process: Process, method: Method | None) -> Weights:
    if not isinstance(process, Process):
        raise TypeError(f"process must be a prior such as DirichletProcess(1.0), got {process!r}")
    shape = (*process.batch_shape, process.latent_size(method))
    normal = dist.Normal(jnp.zeros((), process.dtype)).expand(shape).to_event(1)
    drawn = process.weights_from_normal(numpyro.sample(f"{name}_latent", normal), method=method)
    numpyro.deterministic(f"{name}_residual", drawn.residual)
    return drawn


def weights(name: str, process: Process, *, method: Method | None = None) -> Weights:
    """The weights of `process`, as a smooth function of the standard normal site `name_latent`.

    It records the weights as `name`, and the residual as `name_residual`.
    """
    drawn = _latent_weights(name, process, method)
    numpyro.deterministic(name, drawn.weights)
    return drawn


def measure(name: str, process: Process, *, method: Method | None = None) -> RandomMeasure:
    """A draw of `process`, from the sites `name_latent` and `name_atoms`.

    It records `name_weights` and `name_residual`. The base must have a density.
    """
    drawn = _latent_weights(name, process, method)
    numpyro.deterministic(f"{name}_weights", drawn.weights)
    atoms = numpyro.sample(f"{name}_atoms", _atom_prior(process, drawn.log_weights.shape))
    return RandomMeasure.from_weights(drawn, atoms, process.base_measure)


def _atom_prior(process: Process, shape: tuple[int, ...]) -> Any:
    kind = process.base_measure.kind
    if kind == "function":
        raise TypeError("a model needs the base's density; give a NumPyro or TFP distribution")
    if kind == "tfp":
        from jaxbnp._support.tfp import tfd

        return tfd.BatchBroadcast(tfd.Sample(process.base, shape[-1]), to_shape=shape[:-1])
    uniform = dist.Uniform(*jnp.arange(2, dtype=process.dtype))
    return (uniform if kind == "uniform" else process.base).expand(shape).to_event(1)
