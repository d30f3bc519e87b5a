"""Priors with a fixed number of atoms, for plain NUTS and SVI."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxbnp._support.warn import warn
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method, StickBreaking
from jaxbnp.numpyro.atom_sites import sample_atoms
from jaxbnp.numpyro.shared_atoms import on_shared_atoms
from jaxbnp.numpyro.site_noise import SiteNoise
from jaxbnp.numpyro.unpromised import Surroundings
from jaxbnp.processes.process import Process
from jaxbnp.sampling.batching import as_rows, finish_rows


def _direct_weights(name: str, process: Process, method: Method | None) -> Weights:
    if not isinstance(method, StickBreaking):
        raise ValueError(f"direct=True needs method=StickBreaking(n), got {method!r}")
    process.construction(process.checked_method(method)).require_smooth()
    plates = Surroundings(f"{name}_sticks_0", "sample").plate_shapes()
    leading = jnp.broadcast_shapes(process.batch_shape, *plates)
    rows = as_rows(process, leading, method)
    noise = SiteNoise(f"{name}_sticks", leading, process.dtype)
    return finish_rows(
        process.with_parameters(*rows).construction(method).draw(noise), rows, leading
    )


def _warn_if_fixed(name: str, latent: str) -> None:
    """NumPyro would pass over a value for the weights without a word."""
    for around in map(Surroundings, (name, f"{name}_weights")):
        is_given = around.value() is not None and Surroundings(latent, "sample").value() is None
        if is_given or around.is_named_by(numpyro.handlers.do):
            warn(f"the value given for {around.name} is not used; fix its source, {latent}")


def _latent_weights(name: str, process: Process, method: Method | None, direct: bool) -> Weights:
    if not isinstance(process, Process):
        raise TypeError(f"process must be a prior such as DirichletProcess(1.0), got {process!r}")
    _warn_if_fixed(name, f"{name}_sticks_0" if direct else f"{name}_latent")
    if direct:
        drawn = _direct_weights(name, process, method)
    else:
        shape = (*process.batch_shape, process.latent_size(method))
        normal = dist.Normal(jnp.zeros((), process.dtype)).expand(shape).to_event(1)
        drawn = process.weights_from_normal(numpyro.sample(f"{name}_latent", normal), method=method)
    numpyro.deterministic(f"{name}_residual", drawn.residual)
    return drawn


def weights(
    name: str, process: Process, *, method: Method | None = None, direct: bool = False
) -> Weights:
    """Sample a process's weights, as a smooth function of the standard normal site `name_latent`.

    Args:
        name: The weights are recorded under it, and the residual as `name_residual`.
        process: The prior, whose parameters may be other sites.
        method: How to make the weights. Always give one, since the default has 1000 atoms or more.
        direct: For `StickBreaking`, whether the sticks' own variables are the sites, in place of
            `name_latent`. They are `name_sticks_0` and so on, and need no quantile inverted.

    Returns:
        Weights whose leading axes are the process's batch, broadcast with any plates.

    Example:
        >>> import jaxbnp as bnp, numpyro
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     drawn = bnp.numpyro.weights(
        ...         "w", bnp.DirichletProcess(1.0), method=bnp.StickBreaking(10)
        ...     )
        >>> drawn.weights.shape
        (10,)
    """
    drawn = _latent_weights(name, process, method, direct)
    numpyro.deterministic(name, drawn.weights)
    return drawn


def measure(
    name: str, process: Process, *, method: Method | None = None, direct: bool = False
) -> RandomMeasure:
    """Sample a random measure, from the sites `name_latent` and `name_atoms`.

    If atoms are pytrees, each leaf has a site of its own, such as `name_atoms_mean`. A Dirichlet
    process whose base is a drawn measure lies on that measure's atoms. It then takes no method,
    and `name_latent` is its only site.

    Args:
        name: The prefix of the sites, and of the records `name_weights` and `name_residual`.
        process: The prior, whose parameters may be other sites. Its base must have a density.
        method: How to make the weights. Always give one, since the default has 1000 atoms or more.
        direct: For `StickBreaking`, whether the sticks' own variables are the sites, in place of
            `name_latent`. They are `name_sticks_0` and so on, and need no quantile inverted.

    Returns:
        Paths whose leading axes are the process's batch, broadcast with any plates.

    Example:
        >>> import jax.numpy as jnp, jaxbnp as bnp, numpyro, numpyro.distributions as dist
        >>> prior = bnp.DirichletProcess(1.0, dist.Normal(jnp.array([-5.0, 0.0, 5.0]), 1.0))
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.plate("groups", 3):
        ...     paths = bnp.numpyro.measure("g", prior, method=bnp.StickBreaking(10))
        >>> paths.atoms.shape
        (3, 10)
    """
    if isinstance(process, Process) and isinstance(process.base_measure.source, RandomMeasure):
        if method is not None or direct:
            raise ValueError(f"{name} lies on its base's atoms, so it takes no method or direct")
        _warn_if_fixed(name, f"{name}_latent")
        return on_shared_atoms(name, process)
    drawn = _latent_weights(name, process, method, direct)
    numpyro.deterministic(f"{name}_weights", drawn.weights)
    atoms = sample_atoms(f"{name}_atoms", process, drawn.shape, drawn.log_weights.shape[-1])
    return RandomMeasure.from_weights(drawn, atoms, process.base_measure)
