import numpy as np
import pytest
from scipy import special, stats

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")

COUNTS = [9, 5, 3, 2, 2, 1, 1, 1, 1, 1, 1]


def test_published_fits(data_folder, dtype):
    table = np.loadtxt(data_folder / "naegleria_anaerobic.csv", delimiter=",", skiprows=1)
    genes = bnp.fit(bnp.PitmanYorProcess, bnp.counts_from_frequencies(*table.T))
    assert genes.process.discount == pytest.approx(0.6559, abs=1e-4)
    assert genes.process.concentration == pytest.approx(155.41, abs=0.01)
    assert genes.log_likelihood == pytest.approx(-2408.33, abs=0.01)
    moths = bnp.fit(bnp.PitmanYorProcess, np.loadtxt(data_folder / "moths.csv", skiprows=1))
    assert (moths.process.discount, genes.boundary) == (0, None)
    assert moths.process.concentration == pytest.approx(40.146, abs=1e-3)
    assert "Dirichlet" in moths.boundary


@pytest.mark.parametrize(
    "kind",
    [
        bnp.StableProcess,
        bnp.NormalizedInverseGaussianProcess,
        bnp.NormalizedGeneralizedGammaProcess,
    ],
)
@pytest.mark.slow
def test_no_nearby_parameters_do_better(kind):
    fit = bnp.fit(kind, COUNTS)
    best = np.array([getattr(fit.process, name) for name in kind.domains])
    for step in np.diag(0.01 * best):
        assert max(kind(*best + s).log_eppf(COUNTS) for s in (step, -step)) < fit.log_likelihood


def test_a_vanishing_mass_gives_the_stable_limit():
    fit = bnp.fit(bnp.NormalizedGeneralizedGammaProcess, [500, *[1] * 10])
    assert isinstance(fit.process, bnp.StableProcess)
    assert "mass tends to 0" in fit.boundary


def test_predictions_against_closed_forms(key):
    fit, m = bnp.fit(bnp.PitmanYorProcess, COUNTS), 3000
    alpha, theta, n, k = float(fit.process.discount), float(fit.process.concentration), 27, 11
    assert fit.new_probability(uncertain=False) == pytest.approx((theta + k * alpha) / (theta + n))
    growth = special.poch(theta + n + m, alpha) / special.poch(theta + n, alpha)
    forecast = fit.new_species(m, level=0.8, uncertain=False)
    assert forecast.mean == pytest.approx((k + theta / alpha) * (growth - 1), rel=1e-9)
    rng, new = np.random.default_rng(0), np.zeros(10_000)
    for seated in range(n, n + m):
        new += rng.random(new.size) < (theta + (k + new) * alpha) / (theta + seated)
    slack = 4.5 * stats.bernoulli(0.1).std() / np.sqrt(new.size)
    for end, level in ((forecast.lower, 0.1), (forecast.upper, 0.9)):
        assert np.mean(new < end) - slack < level < np.mean(new <= end) + slack


def test_degenerate_counts_get_a_plain_answer():
    singletons, single = (bnp.fit(bnp.PitmanYorProcess, counts) for counts in ([1, 1, 1], [7, 0]))
    for fit, new in (singletons, 1), (single, 0):
        assert (fit.process, fit.new_probability(uncertain=False)) == (None, new)
        assert fit.new_species(50, uncertain=False) == (50 * new,) * 3
        # So few items cannot make either limit certain.
        assert fit.new_species(50).lower < fit.new_species(50).upper <= 50
        assert fit.new_probability() == pytest.approx(new, abs=0.3)
    assert "seen once" in singletons.boundary
    with pytest.raises(ValueError, match="at least 2 observations"):
        bnp.fit(bnp.DirichletProcess, [1])


@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        (bnp.DirichletProcess, {}),
        (bnp.StableProcess, {}),
        (bnp.PitmanYorProcess, {"std": 5.0}),
        (bnp.PitmanYorProcess, {"discount": 0.8}),
        (bnp.NormalizedGeneralizedGammaProcess, {"std": 4.0}),
    ],
)
@pytest.mark.slow
def test_calibration_hits_its_target(kind, extra):
    law = stats.rv_discrete(
        values=(np.arange(51), bnp.calibrate(kind, 50, 10, **extra).num_clusters_pmf(50))
    )
    assert law.mean() == pytest.approx(10, rel=1e-7)
    assert law.std() == pytest.approx(extra.get("std", law.std()), rel=1e-7)


def test_an_unreachable_target_gives_the_range():
    with pytest.raises(ValueError, match="mean must be between 1 and 50"):
        bnp.calibrate(bnp.DirichletProcess, 50, 60)
    with pytest.raises(ValueError, match=r"mean must be between 7\.9\d+ and 50"):
        bnp.calibrate(bnp.NormalizedInverseGaussianProcess, 50, 3)
    with pytest.raises(ValueError, match=r"std must be between 2\.\d+ and 18\.9"):
        bnp.calibrate(bnp.PitmanYorProcess, 50, 10, 1.0)


@pytest.mark.slow
def test_the_finite_process_is_fitted_and_calibrated():
    counts = np.random.default_rng(0).negative_binomial(1, 0.2, 100)
    fit = bnp.fit(bnp.FiniteProcess, counts)
    best = np.array(list(fit.process.parameters.values()))
    nearby = best * (1 + 0.01 * np.vstack([np.eye(2), -np.eye(2)]))
    assert bnp.FiniteProcess(*nearby.T).log_eppf(counts).max() < fit.log_likelihood
    assert fit.total_species().estimate == pytest.approx(best[0], rel=0.05)
    assert isinstance(bnp.fit(bnp.FiniteProcess, [100, *[1] * 5]).process, bnp.DirichletProcess)
    prior = bnp.calibrate(bnp.FiniteProcess, 50, 10, concentration=0.25)
    assert (prior.concentration, prior.expected_num_clusters(50)) == pytest.approx((0.25, 10))


def test_each_fit_names_the_other(key):
    with pytest.raises(TypeError, match=r"use mixture\.fit"):
        bnp.fit(key, [1.5, 2.5])
    with pytest.raises(ValueError, match=r"use mixture\.fit"):
        bnp.fit(bnp.DirichletProcess, np.ones((3, 2)))
    with pytest.raises(ValueError, match="whole number") as caught:
        bnp.fit(bnp.DirichletProcess, [1.5, 2.5])
    assert "use mixture.fit" in str(caught.value)
    with pytest.raises(TypeError, match=r"use jaxbnp\.fit"):
        bnp.mixture.fit(bnp.DirichletProcess, [3, 1])
