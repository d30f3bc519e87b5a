"""NumPyro primitives: a prior on weights, or on a whole measure, in one line."""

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

from jaxbnp.numpyro.joint_base import joint
from jaxbnp.numpyro.truncated import measure, weights

__all__ = ["joint", "measure", "weights"]
