import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import assert_mean, assert_same_law

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")

CASES = {
    "Dirichlet sticks": (bnp.DirichletProcess, [2.0], bnp.StickBreaking(4)),
    "Algorithm A": (bnp.DirichletProcess, [2.0], bnp.OrderedQuantiles(4)),
    "Algorithm B": (bnp.StableProcess, [0.6], bnp.StableSeries(4)),
    "stable series": (bnp.StableProcess, [0.6], bnp.FergusonKlass(4)),
    "Algorithm C": (bnp.PitmanYorProcess, [0.4, 2.0], bnp.RankedProduct(2, 3)),
    "Pitman-Yor sticks": (bnp.PitmanYorProcess, [0.4, 5.0], bnp.StickBreaking(4, close=True)),
    "Pitman-Yor series": (bnp.PitmanYorProcess, [0.4, 0.0], bnp.FergusonKlass(4)),
    "unranked series": (bnp.PitmanYorProcess, [0.4, 1.0], bnp.FergusonKlass(4, ranked=False)),
    "Algorithm D": (bnp.NormalizedInverseGaussianProcess, [2.0], bnp.OrderedQuantiles(4)),
    "inverse-Gaussian sticks": (bnp.NormalizedInverseGaussianProcess, [2.0], bnp.StickBreaking(4)),
    "generalized gamma series": (
        bnp.NormalizedGeneralizedGammaProcess,
        [0.3, 2.0],
        bnp.FergusonKlass(4),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_weights_from_normal_has_the_law_and_finite_gradients(key, case):
    """In float32, the harder case. Each row has its own parameters, and so its own gradient."""
    kind, parameters, method = CASES[case]
    paths, process = 10_000, kind(*np.float32(parameters))
    z = np.random.default_rng(0).standard_normal((paths, process.latent_size(method)), np.float32)
    z[:20], z[20:40], z[40] = 8 * np.sign(z[:20]), 40 * np.sign(z[20:40]), 0
    z[:2], z[20:22] = [[8], [-8]], [[40], [-40]]

    def total(parameters, z):
        drawn = kind(*parameters).weights_from_normal(z, method=method)
        return jnp.sum(drawn.weights**2) + 1e-30 * drawn.log_weights.sum(), drawn

    rows = np.tile(np.float32(parameters)[:, None], paths)
    gradients, drawn = jax.jit(jax.grad(total, (0, 1), has_aux=True))(rows, z)
    assert all(np.isfinite(array).all() for array in (*gradients, drawn.log_weights))
    sampled = process.sample_weights(key, paths, method=method)
    for slot in (0, 3):
        assert_same_law(-drawn.log_weights[41:, slot], -sampled.log_weights[:, slot], 0.6)


@pytest.mark.parametrize("case", ["generalized gamma series", "Pitman-Yor sticks"])
@pytest.mark.slow
def test_first_and_second_derivatives_match_differences(case):
    kind, parameters, method = CASES[case]
    z = np.random.default_rng(1).normal(size=kind(*parameters).latent_size(method))
    point, count = np.append(parameters, z[0]), len(parameters)

    def value(point):
        drawn = kind(*point[:count]).weights_from_normal(
            jnp.asarray(z).at[0].set(point[-1]), method=method
        )
        result = drawn.log_weights[1] + drawn.residual
        return result, result

    def slope(point):
        gradient, result = jax.grad(value, has_aux=True)(point)
        return gradient, (gradient, result)

    everything = jax.jit(jax.jacfwd(slope, has_aux=True))
    hessian, (gradient, _) = everything(point)
    for axis, step in enumerate(1e-5 * np.eye(count + 1)):
        (_, above), (_, below) = everything(point + step), everything(point - step)
        np.testing.assert_allclose(
            gradient[axis], (above[1] - below[1]) / 2e-5, rtol=1e-6, atol=1e-8
        )
        np.testing.assert_allclose(
            hessian[axis], (above[0] - below[0]) / 2e-5, rtol=1e-5, atol=1e-7
        )


@pytest.mark.parametrize(
    ("kind", "parameters", "method"),
    [
        (bnp.PitmanYorProcess, [0.3, 0.0], bnp.FergusonKlass(40)),
        (bnp.PitmanYorProcess, [0.1, 1.0], bnp.StickBreaking(40)),
        (bnp.NormalizedInverseGaussianProcess, [1.0], bnp.StickBreaking(100)),
        (bnp.NormalizedInverseGaussianProcess, [1.0], None),
    ],
)
@pytest.mark.slow
def test_the_gradient_of_a_sampled_variance_is_unbiased(key, kind, parameters, method):
    def squares(rows):
        process = kind(*rows)
        cdf = (
            process.sample(key, method=method).cdf(0.5)
            if method
            else process.sample_masses(key, [0.5, 0.5])[:, 0]
        )
        return jnp.sum((2 * cdf - 1) ** 2)

    optimised = {"xla_backend_optimization_level": 1}  # Here the time goes to running.
    slopes = jax.jit(jax.grad(squares), compiler_options=optimised)(
        np.tile(np.array(parameters)[:, None], 30_000)
    )
    for found, step in zip(slopes, 1e-4 * np.eye(len(parameters)), strict=True):
        above, below = (
            oracles.expected_power_sum(kind(*(parameters + s)), 2) for s in (step, -step)
        )
        assert_mean(found, (above - below) / 2e-4, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bnp.DirichletProcess, bnp.NormalizedInverseGaussianProcess])
def test_a_tabulated_draws_gradient_matches_differences(key, kind):
    def squares(concentration):
        drawn = kind(concentration).sample_weights(key, 400, method=bnp.OrderedQuantiles(100))
        return jnp.sum(drawn.weights**2)

    both = jax.jit(jax.value_and_grad(squares))
    np.testing.assert_allclose(both(3.0)[1], (both(3.0001)[0] - both(2.9999)[0]) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_a_second_derivative_through_several_blocks_is_unbiased(key):
    """Reverse mode drops `custom_jvp` rules inside a scan, so none may be relied on."""

    def first_sticks(concentration):
        process = bnp.PitmanYorProcess(0.4, concentration)
        return process.sample_weights(key, 2**18 + 2, method=bnp.StickBreaking(1)).weights[:, 0]

    def slopes(concentration):
        # Transposing gives reverse mode; its own transpose gives back a value for each path.
        values, pull_back = jax.vjp(first_sticks, concentration)
        return jax.linear_transpose(pull_back, values)((1.0,))[0]

    # The mean is 0.6 / (1 + θ).
    assert_mean(jax.jit(jax.jacfwd(slopes))(1.0), 2 * 0.6 / 2**3, 0.03)


def test_paths_with_no_gradient_are_refused(key):
    sticks = bnp.StickBreaking(3)

    def path(concentration):
        return bnp.DirichletProcess(concentration).sample(key, method=sticks)

    stopped = bnp.StickBreaking(3, epsilon=0.1)
    for function, alternative in [
        (lambda t: bnp.PitmanYorProcess(0.5, t).sample_cdf(key, 0.5), "FergusonKlass"),
        (
            lambda t: bnp.DirichletProcess(t).sample_weights(key, method=stopped).residual,
            "without epsilon",
        ),
        (lambda t: path(t).sample(key), "expect"),
        (lambda t: path(t).quantile(0.5), "expect"),
        (lambda x: path(1.0).cdf(x), "smooth function"),
    ]:
        for mode in (jax.grad, jax.jacfwd):
            with pytest.raises(TypeError, match=alternative):
                jax.jit(mode(function)).lower(0.5)


def test_a_refused_value_may_be_recorded_beside_a_gradient(key):
    def loss(x):
        return x**2, bnp.DirichletProcess(1.0).sample(key, method=bnp.StickBreaking(3)).cdf(x)

    assert jax.grad(loss, has_aux=True)(0.5)[0] == 1
