"""The one place that imports TensorFlow Probability, which takes seconds."""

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

__all__ = ["ParameterProperties", "tfb", "tfd", "tfp"]
