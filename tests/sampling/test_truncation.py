import re

import jax
import numpy as np
import pytest

import jaxbnp as bnp
from jaxbnp.sampling import truncation

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::jaxbnp.TruncationWarning"),
]


def advice(draw):
    with pytest.warns(bnp.TruncationWarning) as caught:
        jax.eval_shape(lambda: draw(jax.random.key(0)))
    (warning,) = caught
    assert warning.filename == __file__
    loss, n = re.search(r"loses (.*)% .*FergusonKlass\((\d+)\)", str(warning.message)).groups()
    return float(loss) / 100, int(n)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "process",
    [
        bnp.DirichletProcess(1e4),
        bnp.DirichletProcess(1e5),
        bnp.PitmanYorProcess([0.1, 0.9], [5.0, 400]),
        bnp.NormalizedInverseGaussianProcess(2000.0),
    ],
    ids=repr,
)
def test_the_warning_gives_the_loss_and_an_n_that_would_do(key, process):
    loss, n = advice(lambda key: process.sample_weights(key))
    assert loss == pytest.approx(1 - float(process.variance_ratio().min()), abs=0.001)
    assert process.num_atoms(0.01) <= n < 1.12 * process.num_atoms(0.01)


def test_every_call_that_defaults_the_method_warns(key):
    prior = bnp.DirichletProcess(1e4)
    posterior, z = prior.condition([0.5]), np.zeros(prior.latent_size())
    assert advice(lambda key: prior.sample(key))[0] == pytest.approx(0.44, abs=0.01)
    assert advice(lambda key: posterior.sample(key))[0] == pytest.approx(0.44, abs=0.01)
    assert advice(lambda _: prior.weights_from_normal(z))[0] == pytest.approx(0.44, abs=0.01)
    with pytest.raises(bnp.TruncationWarning):
        bnp.simulate.values(prior, key, 1, lambda path: path.residual)


def test_a_chosen_method_a_traced_parameter_and_a_small_loss_are_silent(key):
    many = bnp.StableProcess(0.5).posterior(np.arange(1000.0), np.full(1000, 1000))
    for draw in (
        lambda theta: bnp.DirichletProcess(1e4).sample(key, method=bnp.FergusonKlass()),
        lambda theta: bnp.DirichletProcess(theta).sample(key),
        lambda theta: bnp.DirichletProcess(600.0).sample(key),
        lambda theta: many.sample(key),
    ):
        assert jax.eval_shape(draw, 1e4).shape == ()


@pytest.mark.slow
def test_the_mass_that_is_not_checked_is_safe():
    discounts = np.linspace(0, 0.999, 30)
    ratios = bnp.PitmanYorProcess(discounts, truncation.SAFE_MASS).variance_ratio()
    assert np.all(ratios > 1 - truncation.TOLERANCE)


@pytest.mark.slow
def test_a_paths_draws_warn_when_they_miss_ties_that_matter(key):
    prior = bnp.PitmanYorProcess(0.7, 100.0)
    for method in (None, bnp.StickBreaking(1000)):
        path = prior.sample(key, method=method)
        assert path.sample(key, 50).shape == (50,)
        with pytest.warns(bnp.TruncationWarning, match="sample_observations"):
            path.sample(key, 100_000)
    assert bnp.DirichletProcess(10.0).sample(key).sample(key, 100_000).shape == (100_000,)
