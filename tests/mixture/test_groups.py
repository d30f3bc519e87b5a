"""Groups that share clusters, against a sum over every partition and every count of tables."""

from functools import cache, partial

import enumeration as exact
import evidence
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pandas as pd
import pytest
from checks import assert_mean, fits_pmf
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpyro.infer import HMC, MCMC, Predictive
from scipy import special, stats

import jaxbnp as bnp
from jaxbnp.mixture import Normal, groups
from jaxbnp.mixture.moves.split_merge import conjugate, general, pairs
from jaxbnp.mixture.moves.sweep import SWEEP

pytestmark = [
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

Y, GROUP = exact.Y, np.int32([0, 0, 1, 0, 1, 0])
FAMILY = Normal(mean=0, weight=0.1, dof=4, scale=0.4)


def pitman_yor_v(discount, concentration):
    return lambda n, k: (
        np.prod(concentration + discount * np.arange(1, k)) / special.poch(concentration + 1, n - 1)
    )


def chances(theta, discount, v, group=GROUP, partitions=exact.PARTITIONS):
    return exact.grouped_eppf(group, theta, discount, v, partitions)


def normal_evidence(y, partitions=exact.PARTITIONS):
    return evidence.of_normal_partitions(y, partitions)


def agrees(labels, weights):
    return exact.agrees(exact.features(np.asarray(labels, int)), exact.expected_features(weights))


def test_the_oracle_gives_the_stated_values():
    y, group = np.array([-1.4, -1.1, 0.1, 0.3, -1.2, 1.5, 1.7]), np.array([0, 0, 0, 1, 1, 2, 2])
    every = np.array(oracles.set_partitions(7))
    prior = chances(4.0, 0.5, pitman_yor_v(0.5, 1.0), group, every)
    weights = prior * normal_evidence(y, every)
    found = weights @ np.c_[every.max(axis=1) + 1, every[:, 0] == every[:, 4]] / weights.sum()
    np.testing.assert_allclose([prior.sum(), *found], [1, 4.501321, 0.483314], atol=1e-6)


@given(st.lists(st.integers(0, 4), min_size=9, max_size=9))
def test_each_urn_holds_its_items_in_ranks(cells):
    cells = np.int32(cells)
    member, rank, is_item = map(np.asarray, jax.jit(groups._Urns.of, static_argnums=1)(cells, 4))
    found = sorted(zip(cells[member][is_item], rank[is_item], strict=True))
    assert found == [(urn, rank) for urn in range(4) for rank in range(np.sum(cells == urn))]


@pytest.mark.slow
@pytest.mark.parametrize("move", [SWEEP, general.SPLIT_MERGE], ids=["sweep", "split and merge"])
@jax.enable_x64(False)
def test_each_general_move_alone_needs_its_correction(move, key, monkeypatch):
    prior, y = bnp.NormalizedGeneralizedGammaProcess(0.2, 0.7, dist.Normal()), jnp.asarray(Y)
    kernel, options = bnp.mixture.Gibbs(exact.log_likelihood, 8), {"group_concentration": 3.0}
    for_singletons, log_correction = (
        groups.SharedMeasure.for_singletons,
        pairs.Parting.log_correction,
    )
    start = kernel.init(key, prior, y, labels=np.zeros(6, int), groups=GROUP, **options)

    @jax.jit
    def run(kept):
        def of_singletons(*given):
            log_odds, log_corrections = for_singletons(*given)
            return log_odds, kept * log_corrections

        monkeypatch.setattr(groups.SharedMeasure, "for_singletons", of_singletons)
        monkeypatch.setattr(pairs.Parting, "log_correction", lambda *x: kept * log_correction(*x))
        own = bnp.mixture.Gibbs(partial(exact.log_likelihood), 8)

        def one(state, key):
            with exact.only({move._replace(early_steps=0): 1}):
                return own.step(key, state, prior, y, groups=GROUP, **options)[0], state.labels

        return jax.lax.scan(one, start, jax.random.split(key, 30_300))[1]

    v = cache(lambda n, k: float(oracles.generalized_gamma_v(0.2, 0.7, n, k)))
    weights = chances(3.0, 0.2, v) * exact.evidence()
    assert agrees(run(1.0), weights)
    assert not agrees(run(0.0), weights)


@pytest.mark.slow
def test_each_conjugate_move_alone(key):
    prior, options = bnp.PitmanYorProcess(0.4, 0.5), {"chains": 2, "warmup": 20, "draws": 12_120}
    for move in (SWEEP, conjugate.SPLIT_MERGE):
        with exact.in_fits({move: 4}):
            result = bnp.mixture.fit(
                key, Y, prior, FAMILY, groups=GROUP, group_concentration=1.5, **options
            )
        right, wrong = (chances(x, 0.4, pitman_yor_v(0.4, 0.5)) for x in (1.5, 1.9))
        assert agrees(result.draws.labels, right * normal_evidence(Y))
        assert not agrees(result.draws.labels, wrong * normal_evidence(Y))


@pytest.mark.slow
def test_both_concentrations_and_a_groups_density_with_a_missing_cell(key):
    """Two columns make latent values. Only the first is ever seen beside a hole."""
    y, options = np.append(Y[:5], np.nan), {"chains": 2, "warmup": 20, "draws": 5050}
    result = bnp.mixture.fit(
        key, np.c_[y, y * np.nan], family=Normal(0, 0.1, 5, 0.4), groups=GROUP, **options
    )
    (u, of_u), (t, of_t) = special.roots_sh_legendre(14), special.roots_genlaguerre(8, 1)
    five, six = np.array(oracles.set_partitions(5)), exact.PARTITIONS

    def joint(y, group, partitions):
        grid = [
            [chances(5 * x / (1 - x), 0, pitman_yor_v(0, z / 2), group, partitions) for z in t]
            for x in u
        ]
        return np.array(grid) * np.outer(of_u, of_t)[..., None] * normal_evidence(y, partitions)

    weights = joint(Y[:5], GROUP[:5], five)
    theta = result.traces["group_concentration"].ravel()
    chain = np.c_[theta / (theta + 5), result.traces["concentration"].ravel()]
    truth = (
        np.array([weights.sum(axis=(1, 2)) @ u, weights.sum(axis=(0, 2)) @ t / 2]) / weights.sum()
    )
    assert exact.agrees(chain, truth)
    assert not exact.agrees(chain[:, :1], 1.07 * truth[:1])
    for group in (1, 2):
        density = (
            joint(np.append(Y[:5], 0.5), np.append(GROUP[:5], group), six).sum() / weights.sum()
        )
        assert np.exp(result.log_density([0.5, np.nan], group=group)) == pytest.approx(
            density, 0.03
        )


def model(group, y=None, new=None):
    theta = numpyro.sample("theta", dist.Gamma(3.0, 1.5))
    prior = bnp.PitmanYorProcess(0.3, 1.0, dist.Normal())
    with numpyro.plate("items", len(group)):
        means = bnp.numpyro.clustered(
            "means", prior, 8, groups=group, group_concentration=theta, new=new
        )
        numpyro.sample("y", dist.StudentT(3.0, means, 0.4), obs=y)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@jax.enable_x64(False)
def test_numpyro_learns_the_groups_concentration_from_traced_groups(key):
    inner = HMC(model, step_size=0.4, num_steps=3, trajectory_length=None, adapt_step_size=False)
    options = {"num_samples": 4040, "progress_bar": False, "jit_model_args": True}
    mcmc = MCMC(bnp.numpyro.ClusterGibbs(inner), num_warmup=0, **options)
    mcmc.run(key, 70 * GROUP - 9, Y)
    found, (t, of_t) = mcmc.get_samples(), special.roots_genlaguerre(12, 2)
    joint = np.array([chances(x / 1.5, 0.3, pitman_yor_v(0.3, 1.0)) for x in t]) * exact.evidence()
    joint *= of_t[:, None] / (of_t @ joint).sum()
    chain = np.c_[exact.features(np.asarray(found["means_labels"])), found["theta"]]
    truth = [*exact.expected_features(joint.sum(axis=0)), joint.sum(axis=1) @ t / 1.5]
    assert exact.agrees(chain, truth)
    assert not agrees(found["means_labels"], exact.pitman_yor_eppf(0.3, 1.0) * exact.evidence())


def test_new_items_follow_the_urns(key, dtype):
    def drawn(samples, group):
        own = numpyro.handlers.condition(model, {"theta": 2.0})
        return Predictive(own, samples, num_samples=20_000, parallel=True)(key, group, new=True)

    four, v = np.array(oracles.set_partitions(4)), pitman_yor_v(0.3, 1.0)
    codes = {tuple(labels): code for code, labels in enumerate(four)}
    labels = np.asarray(drawn(None, GROUP[:4])["means_labels"]).tolist()
    found = [codes[tuple(oracles.in_order_of_appearance(row))] for row in labels]
    assert fits_pmf(found, chances(2.0, 0.3, v, GROUP[:4], four))
    assert not fits_pmf(found, chances(2.4, 0.3, v, GROUP[:4], four))
    known = {"labels": [0, 0, 1], "groups": [7, 7, 9], "tables": [1, 1], "counts": [2, 1]}
    known = {
        f"means_{x}": np.tile(own, (20_000, 1))
        for x, own in (known | {"atoms": [5.0, 6.0]}).items()
    }
    is_first = drawn(known, np.array([7, 8, 9]))["means"] == 5
    assert_mean(is_first, [(2 + 1.4 / 3) / 4, 0.7 / 3, 1.4 / 9], 0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("few_moves")
def test_a_table_of_groups_is_asked_saved_and_extended(key, tmp_path):
    rng = np.random.default_rng(0)
    site = rng.permutation(np.repeat(["north", "south", "lone"], [60, 29, 1]))
    is_high = rng.random(90) < np.where(site == "north", 0.1, 0.9)
    frame = pd.DataFrame({"site": site, "y": 12 * is_high + rng.normal(size=90)})
    bnp.mixture.fit(key, frame, groups="site", chains=2, warmup=50, draws=100).save(
        tmp_path / "fit"
    )
    result = bnp.mixture.load(tmp_path / "fit").extend(key, 100)
    np.testing.assert_array_equal(result.labels, is_high)
    shares = [result.group_weights[name][1] for name in ("north", "south")]
    np.testing.assert_allclose(
        shares, [is_high[site == x].mean() for x in ("north", "south")], atol=0.08
    )
    assert "within each site" in result.summary()

    rows = pd.DataFrame({"site": ["north", "south", "east", None], "y": 12.0})
    logs = result.log_density(rows)
    assert logs[0] < logs[2] == logs[3] < logs[1]
    np.testing.assert_allclose(result.log_density(np.full(4, 12.0), group=rows["site"]), logs)
    with pytest.warns(UserWarning, match="has column 'Site' but not 'site'"):
        result.log_density(rows.rename(columns={"site": "Site"}))
    mean, lower, upper = result.density(rows)
    assert np.all((lower < mean) & (mean < upper))
    assert (upper - lower)[2] > 1.5 * (upper - lower)[1]
    above = 1 - result.given(rows[["site"]]).cdf("y", 6.0)
    assert_mean(result.sample(key, 5000, group="south")["y"] > 6, above[1], 0.05)
    given = result.given({"site": ["south"] * 20})
    assert_mean(
        [np.mean(given.sample(own)["y"] > 6) for own in jax.random.split(key, 60)], above[1], 0.2
    )
    assert result.predict({"y": [0, 12]}, group="lone").tolist() == [0, 1]
    pointwise = result.to_arviz().log_likelihood["data"].to_numpy()
    assert pointwise.mean() == pytest.approx(result.log_density(frame).mean(), abs=0.15)
    with pytest.raises(ValueError, match="'site' is a column"):
        result.log_density(rows, group="site")
    ax = bnp.plot.group_densities(result, groups="south", level=0.9, ax=Figure().subplots())
    grid, heights = ax.lines[0].get_data()
    assert np.interp(12, grid, heights) == pytest.approx(np.exp(logs[1]), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "sit"}, r"no column 'sit'.*'site'"),
        ({"groups": "site"}, "row 1 has no group"),
        ({"groups": ["site", "y"]}, "must be one column"),
        ({"groups": [1, 2]}, "each of the 3 rows"),
        ({"groups": [1.0, 2.0, np.nan]}, "row 2 has no group"),
        ({"group_concentration": 1.0}, "without groups"),
        ({"groups": [1, 2, 3], "group_concentration": 0}, "group_concentration must be"),
    ],
)
def test_bad_groups_are_told(options, message, key):
    with pytest.raises(ValueError, match=message):
        bnp.mixture.fit(
            key, {"site": ["a", None, "b"], "y": stats.norm.ppf([0.2, 0.5, 0.7])}, **options
        )
