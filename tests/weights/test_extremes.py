import jax
import numpy as np
import pytest
from checks import power_sum
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxbnp as bnp

CASES = {
    "A": (lambda _, theta: bnp.DirichletProcess(theta), bnp.OrderedQuantiles),
    "B": (lambda alpha, _: bnp.StableProcess(alpha), bnp.StableSeries),
    "C": (bnp.PitmanYorProcess, lambda n: bnp.RankedProduct(int(n**0.5), int(n**0.5))),
    "D": (lambda _, theta: bnp.NormalizedInverseGaussianProcess(theta), bnp.OrderedQuantiles),
    "Pitman-Yor sticks": (bnp.PitmanYorProcess, bnp.StickBreaking),
    "inverse-Gaussian sticks": (
        lambda _, theta: bnp.NormalizedInverseGaussianProcess(theta),
        bnp.StickBreaking,
    ),
    "Pitman-Yor series": (bnp.PitmanYorProcess, bnp.FergusonKlass),
    "generalized gamma series": (bnp.NormalizedGeneralizedGammaProcess, bnp.FergusonKlass),
}


def check_invariants(drawn, method, dtype):
    assert np.isfinite(drawn.log_weights).all()
    np.testing.assert_allclose(
        power_sum(drawn, 1) + drawn.residual, 1, atol=1e-5 if dtype is np.float32 else 1e-12
    )
    assert isinstance(method, bnp.StickBreaking) or np.all(np.diff(drawn.log_weights) <= 0)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=2)
@given(st.floats(1e-3, 0.999), st.floats(-6, 6))
@example(0.999, 6)
@example(0.999, -6)
@example(1e-3, 6)
@example(1e-3, -6)
@example(0.5, 4)
@pytest.mark.slow
def test_a_million_weights_are_finite_ranked_and_sum_to_one(key, case, dtype, discount, exponent):
    build, method = CASES[case][0], CASES[case][1](10**6)
    check_invariants(
        build(discount, 10.0**exponent).sample_weights(key, method=method), method, dtype
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_one_weight_over_a_batch_with_invalid_members(key, case):
    """In float32 under jit and scan; traced faults must stay in their own rows."""
    build, method = CASES[case][0], CASES[case][1](1)
    discounts = np.float32([1e-3, 0.999, 1e-3, 0.999, 1.5, np.nan])
    concentrations = np.float32([1e-6, 1e-6, 1e6, 1e6, -2, np.nan])

    @jax.jit
    def draw(*parameters):
        process = build(*parameters)
        return jax.lax.map(
            lambda key: process.sample_weights(key, method=method), jax.random.split(key, 50)
        )

    drawn = draw(discounts, concentrations)
    assert drawn.log_weights.dtype == np.float32
    check_invariants(drawn[:, :4], method, np.float32)
    assert np.isnan(drawn[:, 4:].log_weights).all()
    assert np.isnan(drawn[:, 4:].log_residual).all()


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.0, 1e-20, 0.5])
def test_the_largest_concentrations_give_the_base(key, dtype, discount):
    concentrations = np.finfo(dtype).max ** np.array([0.6, 0.7, 0.9, 0.99], dtype)
    for kind in bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess:
        prior = kind(dtype(discount), concentrations)
        np.testing.assert_allclose(prior.sample_cdf(key, 0.3), 0.3, rtol=1e-4)
        drawn = prior.sample_weights(key, method=bnp.FergusonKlass(5))
        np.testing.assert_allclose(drawn.residual, 1, rtol=1e-4)
        assert np.isfinite(drawn.log_weights).all()
