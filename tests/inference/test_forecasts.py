import numpy as np
import pytest
from checks import SIGMAS, assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxbnp as bnp
from benchmarks import communities
from benchmarks.species import forecasters
from jaxbnp.inference.filtered import require_rare_species
from jaxbnp.inference.tempering import temper

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("error")]

SURVEY = next(communities.of_shares("Lognormal, σ = 1", 1))


def assert_covers(found, truth, least):
    """The surveys are few, so this allows their binomial error, and no more."""
    _, lower, upper = np.transpose(found)
    covered = np.sum((lower <= truth) & (truth <= upper))
    assert stats.binom.cdf(covered, len(found), least) > stats.norm.sf(SIGMAS)


def test_tempering_finds_a_narrow_ridge_and_its_marginal_likelihood():
    def log_likelihood(z):
        return stats.norm.logpdf(3, z[:, 0] + z[:, 1], 1e-3)

    z, log_marginal = temper(log_likelihood, 2, np.random.default_rng(0))
    assert log_marginal == pytest.approx(stats.norm.logpdf(3, 0, 2**0.5), abs=0.5)
    assert np.std(z.sum(axis=1)) == pytest.approx(1e-3, rel=0.15)
    assert np.std(z[:, 0] - z[:, 1]) == pytest.approx(2**0.5, rel=0.15)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", [bnp.PitmanYorProcess, bnp.DirichletProcess])
def test_a_trusted_process_forecasts_as_its_exact_posterior_does(kind):
    """The oracle weighs draws from the prior by the EPPF, and then seats the items one by one."""
    counts = bnp.counts_from_frequencies({1: 40, 2: 11, 3: 6, 4: 3, 6: 3, 9: 2, 15: 1, 31: 1})
    rng, size, n, k, m = np.random.default_rng(0), 200_000, counts.sum(), len(counts), 1000
    alpha = rng.random(size) * (kind is bnp.PitmanYorProcess)
    theta = np.exp(rng.uniform(-3, 6, size)) - alpha
    logs = np.log(special.poch(1 - alpha[:, None], counts - 1)).sum(axis=1)
    logs += np.log(theta[:, None] + alpha[:, None] * np.arange(1, k)).sum(axis=1)
    logs += special.gammaln(theta + 1) - special.gammaln(theta + n)
    chosen, new = rng.choice(size, 20_000, p=special.softmax(logs)), np.zeros(20_000)
    for seated in range(n, n + m):
        odds = theta[chosen] + (k + new) * alpha[chosen]
        new += rng.random(new.size) < odds / (theta[chosen] + seated)
    mean, *ends = forecasters(kind, counts.astype(float))[1].new_species(m, 0.8)
    # The error is that of 512 particles.
    assert mean == pytest.approx(new.mean(), abs=SIGMAS * new.std() / 512**0.5)
    slack = SIGMAS * stats.bernoulli(0.1).std() / 512**0.5
    for end, level in zip(ends, (0.1, 0.9), strict=True):
        assert np.mean(new < end) - slack < level < np.mean(new <= end) + slack
    if kind is bnp.PitmanYorProcess:
        known = bnp.fit(kind, counts).new_species(m, 0.8, uncertain=False)
        assert np.mean(new < known.lower) > 0.1 + slack


def test_a_process_that_does_not_fit_is_told_and_overruled():
    fit = bnp.fit(bnp.PitmanYorProcess, SURVEY.counts)
    forecast, trusting = (fit.new_species(SURVEY.further, uncertain=x) for x in (True, False))
    assert fit.p_value() < 0.001
    assert forecast.lower <= SURVEY.new <= forecast.upper < trusting.lower
    assert fit.new_probability() == pytest.approx(np.sum(SURVEY.counts == 1) / 2000, rel=0.2)
    assert np.isnan(bnp.fit(bnp.DirichletProcess, [5, 2, 1, 1]).p_value())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Pitman-Yor(0.4, 20)", "Generalized gamma(0.3, 20)"])
def test_forecasts_cover_under_the_process_and_are_little_wider(name):
    surveys, kind = list(communities.of_process(name, 24)), communities.PROCESSES[name][0]
    found, chances = [], []
    for survey in surveys:
        both = forecasters(kind, survey.counts)
        found.append([own.new_species(survey.further, 0.95) for own in both])
        chances.append(both[0].p_value())
    ours, trusting = np.swapaxes(found, 0, 1)
    new = [survey.new for survey in surveys]
    assert_covers(ours, new, 0.95)
    assert_mean(ours[:, 0] / new, 1, rejects=0.3)
    assert np.mean(np.diff(ours[:, 1:])) < 1.5 * np.mean(np.diff(trusting[:, 1:]))
    assert_mean(np.array(chances)[np.isfinite(chances)], 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Dirichlet(1)", "Lognormal, σ = 1"])
def test_forecasts_and_totals_cover_among_500_species(name):
    surveys = list(communities.of_shares(name, 16))
    for kind in bnp.PitmanYorProcess, bnp.FiniteProcess:
        ours = [forecasters(kind, survey.counts)[0] for survey in surveys]
        found = [own.new_species(communities.FURTHER, 0.95) for own in ours]
        assert_covers(found, [survey.new for survey in surveys], 0.9)
    assert_covers([own.total_species(0.95) for own in ours], communities.SPECIES, 0.9)


def total(counts):
    return bnp.Fit(None, 0.0, None, np.array(counts), bnp.FiniteProcess).total_species()


def test_a_total_can_be_all_that_was_seen_or_have_no_bound():
    assert total(np.random.default_rng(0).poisson(1000, 60)) == (60, 60, 60)
    _, lower, upper = total(1 + np.floor(1000 / np.arange(1, 1000) ** 2))
    assert (lower > 1000, upper) == (True, np.inf)
    with pytest.raises(ValueError, match="DirichletProcess has infinitely many species"):
        bnp.fit(bnp.DirichletProcess, [3, 1]).total_species()


@settings(max_examples=5)
@given(st.lists(st.integers(1, 4) | st.integers(1, 10**9), min_size=2, max_size=40))
def test_a_forecast_is_in_order_and_grows_with_the_draws(counts):
    forecaster = forecasters(bnp.StableProcess, np.array(counts, float))[0]
    draws = 0, 1, 100, 10**11
    means, lower, upper = np.transpose([forecaster.new_species(m, 0.95) for m in draws])
    assert np.all((lower >= 0) & (lower <= upper) & (upper <= draws) & (means <= draws))
    assert np.all(np.diff(means) >= 0)
    estimate, least, most = forecaster.total_species(0.95)
    assert len(counts) <= least <= estimate <= most


@pytest.mark.parametrize(("least", "left"), [(2, 0), (2, 2), (3, 0), (5, 0)])
def test_counts_without_their_rarest_species_are_refused(least, left):
    counts = np.append(SURVEY.counts[SURVEY.counts >= least], [1] * left)
    with pytest.raises(ValueError, match=f"has {left or 'no'} singletons.* removed"):
        bnp.fit(bnp.FiniteProcess, counts)


def test_real_counts_are_refused_only_without_their_singletons(data_folder):
    moths = np.loadtxt(data_folder / "moths.csv", skiprows=1)
    require_rare_species(moths)
    with pytest.raises(ValueError, match="no singletons"):
        require_rare_species(moths[moths > 1])


@pytest.mark.parametrize("mean", [12, 30, 1000])
def test_a_survey_that_has_left_no_species_rare_is_taken(mean):
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean * rng.lognormal(0, 0.2, 300))
    assert counts.min() > 1
    assert bnp.fit(bnp.DirichletProcess, counts).new_species(counts.sum()).mean < 1


@pytest.mark.parametrize("species", [6, 52, 500])
@pytest.mark.parametrize("power", [0, 1])
def test_complete_counts_are_taken_at_every_depth(species, power):
    rng, shares = np.random.default_rng(0), np.arange(1.0, species + 1) ** -power
    for each in np.geomspace(3, 10**5, 25):
        counts = rng.multinomial(int(each * species), shares / shares.sum())
        assert require_rare_species(counts[counts > 0].astype(float)) is None
