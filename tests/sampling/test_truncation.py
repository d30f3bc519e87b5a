import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean, power_sum
from hypothesis import given
from hypothesis import strategies as st

import jaxbnp as bnp
from jaxbnp.sampling import truncation

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("error")]

SEEN = np.linspace(0, 1, 3000), np.arange(3000) % 3 + 1
# Each crosses the limit of 1000 atoms as its argument goes from 1 to 10,000.
CROSSING = {
    "Dirichlet": bnp.DirichletProcess,
    "Pitman-Yor": lambda x: bnp.PitmanYorProcess(0.9, x),
    "inverse-Gaussian": bnp.NormalizedInverseGaussianProcess,
    "finite": lambda x: bnp.FiniteProcess(x, 2.0),
    "Dirichlet posterior": lambda x: bnp.DirichletProcess(x).posterior(*SEEN),
    "stable posterior": lambda x: bnp.StableProcess(0.2 + x / 2e4).posterior(*SEEN),
    "generalized gamma posterior": lambda x: bnp.NormalizedGeneralizedGammaProcess(
        0.1, x
    ).posterior(*SEEN),
    "finite posterior": lambda x: bnp.FiniteProcess(10 * x).posterior(*SEEN),
}


def atoms_of(draw):
    return jax.eval_shape(lambda: draw(jax.random.key(0))).log_weights.shape[-1]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "process",
    [
        bnp.DirichletProcess(1e4),
        bnp.DirichletProcess(1e5),
        bnp.PitmanYorProcess([0.1, 0.9], [5.0, 400]),
        bnp.PitmanYorProcess(np.linspace(0, 0.99, 40), 2000.0),
        bnp.NormalizedInverseGaussianProcess(2000.0),
        bnp.NormalizedGeneralizedGammaProcess(0.8, 3000.0),
        bnp.FiniteProcess(1e4, 3.0),
    ],
    ids=lambda process: type(process).__name__,
)
def test_the_default_has_about_the_fewest_atoms_that_keep_the_variance(process):
    assert 0.99 < atoms_of(process.sample_weights) / process.num_atoms(0.01) < 1.12
    assert 0.9895 < process.variance_ratio().min() < 0.997


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seen", [0, 500])
def test_default_paths_of_a_large_concentration_have_its_variance(key, dtype, seen):
    prior = bnp.DirichletProcess(dtype(5000))
    law, total = prior.posterior(np.linspace(0, 1, seen), np.ones(seen)), 5000 + seen
    law = law if seen else prior
    # The seen values add 2 each to the prior's θ, over the total's second rising moment.
    expected = (5000 + 2 * seen) / (total * (total + 1))
    squares = power_sum(law.sample_weights(key, 200), 2) / expected
    assert_mean(squares + 0.009, 1, rejects=0.02)
    assert power_sum(law.sample_weights(key, 200, method=bnp.FergusonKlass()), 2).mean() < (
        0.8 * expected
    )


def test_every_call_that_defaults_the_method_takes_those_atoms(key, tmp_path):
    prior = bnp.DirichletProcess(1e4)
    n, z = atoms_of(prior.sample_weights), np.zeros(prior.latent_size())
    assert atoms_of(prior.sample) == atoms_of(lambda _: prior.weights_from_normal(z)) == n > 10**4
    assert atoms_of(prior.condition([0.5]).sample) == n + 1
    assert atoms_of(lambda key: prior.condition([0.5, 0.5]).sample(key)) == n + 1
    assert bnp.simulate.values(prior, key, 1, lambda path: path.count) == n
    assert atoms_of(lambda key: prior.sample(key, method=bnp.FergusonKlass())) == 1000
    many = bnp.StableProcess(0.5).posterior(np.linspace(0, 1, 1000), np.full(1000, 1000))
    assert atoms_of(many.sample) == 1000 + atoms_of(bnp.DirichletProcess(600.0).sample) == 2000


@pytest.mark.parametrize(("concentration", "paths"), [(1e6, 10**6), (1e12, 1), (1e30, 1)])
def test_atoms_that_will_not_fit_are_refused_with_the_cause(key, concentration, paths):
    with pytest.raises((MemoryError, ValueError), match=r"default method needs .* sample_cdf"):
        bnp.DirichletProcess(concentration).sample(key, paths)
    if paths == 1:
        with pytest.raises(MemoryError, match="default method needs"):
            bnp.simulate.values(bnp.DirichletProcess(concentration), key, 1, lambda x: x.residual)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("build", CROSSING.values(), ids=CROSSING)
def test_a_traced_member_is_nan_just_where_a_concrete_one_takes_more_atoms(key, dtype, build):
    def is_crowded(x):
        return build(dtype(x)).checked_method(None).n > 1000

    grid = np.geomspace(1, 1e4, 400)
    edge = grid[[is_crowded(x) for x in grid].index(True)]
    values = (edge * np.array([0.3, 0.95, 1.03, 1.2])).astype(dtype)
    with jax.numpy_dtype_promotion("strict"):
        drawn = jax.jit(lambda x: build(x).sample_weights(key).log_residual)(values)
    assert np.isnan(drawn).tolist() == [False, False, True, True]


def test_under_vmap_the_default_is_nan_and_a_named_method_is_as_named(key):
    def cdf(concentration, method=None):
        return bnp.DirichletProcess(concentration).sample(key, method=method).cdf(0.5)

    values = jnp.array([10.0, 1e5])
    assert np.isnan(jax.vmap(cdf)(values)).tolist() == [False, True]
    assert np.isfinite(jax.vmap(lambda x: cdf(x, bnp.FergusonKlass()))(values)).all()


@given(st.floats(-50, 0.999), st.floats(3, 25), st.floats(0.011, 1))
def test_the_table_for_traced_parameters_follows_the_formula(discount, log_mass, share):
    loss = share * truncation.lost_share(discount, np.exp(log_mass) * np.array([0.96, 1.04]), 1000)
    suffice = truncation.fewest_atoms_suffice(
        truncation.Crowding(discount, np.exp(log_mass), share)
    )
    assert loss[0] < truncation.TOLERANCE if suffice else loss[1] > truncation.TOLERANCE


@pytest.mark.slow
def test_the_mass_that_is_not_checked_is_safe():
    discounts = np.linspace(0, 0.999, 30)
    prior = bnp.PitmanYorProcess(discounts, truncation.SAFE_MASS)
    assert np.all(prior.variance_ratio(bnp.FergusonKlass()) > 1 - truncation.TOLERANCE)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", [None, bnp.StickBreaking(1000)], ids=repr)
def test_a_paths_draws_have_the_ties_of_its_process_or_are_refused(key, dtype, method):
    prior, other = bnp.PitmanYorProcess(dtype(0.7), 100.0), jax.random.key(1)
    paths = prior.sample(key, 300, method=method)
    distinct = [len(np.unique(own)) for own in np.asarray(paths.sample(other, 60)).T]
    assert_mean(distinct, prior.expected_num_clusters(60), rejects=0.03)
    with pytest.raises(ValueError, match=r"never tie.* sample_observations"):
        paths[0].sample(other, 100_000)
    both = bnp.PitmanYorProcess(np.array([0.0, 0.7], dtype), 50.0).sample(key, method=method)
    drawn = jax.jit(lambda paths: paths.sample(other, 100_000))(both)
    assert np.isnan(drawn).mean(axis=0).tolist() == [0, 1]


def test_clusters_that_float32_would_merge_are_refused(key):
    def distinct(prior, n):
        return len(np.unique(prior.sample_observations(key, n)))

    with jax.enable_x64(False):
        narrow = dist.Normal(1000.0, 0.01)
        for prior, n in (
            (bnp.DirichletProcess(1e9), 10**5),
            (bnp.DirichletProcess(1e3, narrow), 500),
        ):
            with pytest.raises(ValueError, match=r"float32 is too coarse.*jax_enable_x64"):
                distinct(prior, n)
        drawn = jax.jit(lambda x: bnp.DirichletProcess(x).sample_observations(key, 10**5))(
            jnp.array([1e3, 1e9])
        )
        assert np.isnan(drawn).mean(axis=1).tolist() == [0, 1]
        assert distinct(bnp.DirichletProcess(1e9, dist.Normal()), 500) == 500
        with pytest.raises(ValueError, match="1 of the seen values would round"):
            distinct(bnp.DirichletProcess(1.0).condition([0.5, 0.5 + 1e-9, 0.9]), 10)
    assert distinct(bnp.DirichletProcess(1e9), 10**5) == pytest.approx(10**5 - 5, abs=10)
