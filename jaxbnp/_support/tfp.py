"""The one place that imports TensorFlow Probability, which takes seconds."""

from typing import Any

import jax

try:
    # The import may first happen while a sampler is traced, and TFP builds arrays as it loads.
    with jax.ensure_compile_time_eval():
        from tensorflow_probability.substrates import jax as tfp

        tfb, tfd = tfp.bijectors, tfp.distributions
        ParameterProperties = tfp.util.ParameterProperties
except Exception as error:
    raise ImportError(
        f"this part of jaxbnp needs TensorFlow Probability, which failed to import ({error!r}). "
        "Its last stable release does not work with current JAX. To mend it, run: "
        "pip uninstall -y tensorflow-probability tfp-nightly && pip install tfp-nightly"
    ) from error

__all__ = ["ParameterProperties", "RebuiltUnchecked", "tfb", "tfd", "tfp"]


class RebuiltUnchecked:
    """For a TFP class that checks its parameters, and has the keyword `_checked`.

    TFP rebuilds a pytree through `__init__`, and JAX fills pytrees with gradients, zeros and
    placeholders. So an instance records `_checked=True` among its parameters, and a rebuild, which
    passes that back, checks nothing. Invalid values are still refused, or NaN, on use.
    """

    def copy(self, **changes: Any) -> Any:
        """Make a copy, whose parameters are checked.

        Args:
            **changes: The arguments to replace.

        Returns:
            The new instance.
        """
        return super().copy(**changes, _checked=False)  # type: ignore[misc]
