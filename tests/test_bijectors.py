import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbnp._support.tfp import tfd
from jaxbnp.bijectors import GammaQuantile, InverseGaussianQuantile

pytestmark = pytest.mark.usefixtures("quick_compilation")

P = np.array([1e-9, 0.2, 0.9])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bijector", "law"),
    [
        (GammaQuantile(np.array([0.3, 2, 40]), 2.0), stats.gamma([0.3, 2, 40], scale=0.5)),
        (InverseGaussianQuantile(2.0, 3.0), stats.invgauss(2 / 3, scale=3)),
    ],
    ids=["gamma", "inverse-Gaussian"],
)
def test_a_transformed_uniform_is_the_law(bijector, law):
    @jax.jit
    def evaluate(bijector, x):
        transformed = tfd.TransformedDistribution(tfd.Uniform(np.float64(0), 1), bijector)
        forward = bijector.forward(P), bijector.forward_log_det_jacobian(P + 0)
        return *forward, transformed.log_prob(x), transformed.cdf(x)

    x = law.ppf(P)
    expected = x, -law.logpdf(x), law.logpdf(x), P
    np.testing.assert_allclose(evaluate(bijector, x), expected, rtol=1e-9)


@pytest.mark.slow
def test_the_log_of_an_upper_quantile_survives_underflow():
    bijector = GammaQuantile(1e-5, upper=True, log=True)
    y = bijector.forward(0.5)
    assert y == pytest.approx(-69315.2952634347965, rel=1e-13)
    assert bijector.inverse(y + 0) == pytest.approx(0.5, rel=1e-12)
    assert bijector.forward_log_det_jacobian(jnp.asarray(0.5)) == pytest.approx(np.log(2e5))


def test_parameters_are_checked():
    with pytest.raises(ValueError, match="rate must be positive"):
        GammaQuantile(1.0, -1.0)


@pytest.mark.slow
def test_tfp_loads_on_need_and_a_failure_says_how_to_mend_it():
    code = """
import sys, jaxbnp
assert not {"tensorflow_probability", "matplotlib", "numpyro"} & set(sys.modules)
sys.modules["tensorflow_probability"] = None
jaxbnp.bijectors
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install tfp-nightly" in done.stderr.splitlines()[-1]
