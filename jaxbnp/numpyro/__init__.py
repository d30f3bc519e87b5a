"""NumPyro primitives: clustered effects and their scores, measures, and shared atoms."""

try:
    import numpyro as _numpyro  # noqa: F401
except Exception as error:
    if isinstance(error, ModuleNotFoundError) and error.name == "numpyro":
        raise ImportError(
            "jaxbnp.numpyro needs NumPyro; to get it, run: pip install numpyro"
        ) from error
    raise ImportError(
        f"jaxbnp.numpyro needs NumPyro, which is there but failed to import ({error!r}). Its "
        "version may be too old for this JAX, so upgrade it"
    ) from error

from jaxbnp.numpyro.cluster_gibbs import ClusterGibbs
from jaxbnp.numpyro.clustered_site import clustered
from jaxbnp.numpyro.joint_base import joint
from jaxbnp.numpyro.scores import log_likelihood
from jaxbnp.numpyro.shared_atoms import transitions
from jaxbnp.numpyro.truncated import measure, weights

__all__ = [
    "ClusterGibbs",
    "clustered",
    "joint",
    "log_likelihood",
    "measure",
    "transitions",
    "weights",
]
