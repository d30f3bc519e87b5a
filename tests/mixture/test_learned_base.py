"""A learned base, against quadrature over enumerated partitions, and by calibration."""

from functools import cache

import enumeration as exact
import jax
import learned_priors as stated
import numpy as np
import pytest
from checks import SIGMAS
from enumeration import PARTITIONS, Y
from scipy import stats

import jaxbnp as bnp
from jaxbnp.mixture import LinearRegression, Normal
from jaxbnp.mixture.encoding.normal import family as family_of_normals
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.moves import small_clusters
from jaxbnp.mixture.moves.base import BASE
from jaxbnp.mixture.moves.split_merge.conjugate import SPLIT_MERGE
from jaxbnp.mixture.moves.sweep import SWEEP

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("older_emitters"),
    pytest.mark.filterwarnings("ignore::jaxbnp.mixture.MixingWarning"),
]

PRIOR, CHANCES = bnp.PitmanYorProcess(0.3, 0.7), exact.pitman_yor_eppf(0.3, 0.7)
X = np.column_stack([Y, [-0.9, -1.2, 0.6, 0.2, 1.1, -0.4]])
HOLES = np.where([[0, 0], [1, 0], [0, 0], [0, 0], [0, 1], [0, 0]], np.nan, X)
ONES, MEAN_SPREAD = np.ones((6, 1)), 0.8

# The data, the family, the width of the base, and a cluster's evidence under draws of that.
CASES = {
    "full": (X, Normal(), 2, lambda base, x: stated.full(base, ONES[: len(x)], x, True)),
    "one column": (X[:, :1], Normal(), 1, lambda base, x: stated.full(base, ONES[: len(x)], x)),
    "one column, given dof and weight": (
        X[:, :1],
        Normal(dof=1.5, weight=0.3),
        1,
        lambda base, x: stated.full(base, ONES[: len(x)], x),
    ),
    "shared": (HOLES, Normal(covariance="shared"), 2, stated.shared),
    "shared, given mean": (HOLES, Normal(0.7, covariance="shared"), 2, stated.shared),
    "regression": (
        X,
        LinearRegression(),
        1,
        lambda base, x: stated.full(base, np.c_[ONES[: len(x)], x[:, 0]], x[:, 1:]),
    ),
}


@pytest.fixture(autouse=True)
def plain_units(monkeypatch):
    """The prior is stated for standardized columns, and these tests need it to ignore the data."""
    monkeypatch.setattr(
        Standardization, "of", lambda x: Standardization(np.zeros(x.shape[1]), np.ones(x.shape[1]))
    )


@pytest.fixture(autouse=True)
def wide_spread(monkeypatch):
    """As in a wide table. In two columns the sizes would be too alike for a fault to show."""
    monkeypatch.setattr(family_of_normals, "mean_spread", lambda d: MEAN_SPREAD * (d > 1))


def bases(points, case):
    _, family, d, _ = CASES[case]
    centre = getattr(family, "mean", 0)
    most_weight = np.inf if case == "regression" else 0.02 + (d / 100) ** 3
    return stated.bases(points, d, "shared" in case, centre, most_weight, MEAN_SPREAD)


def sobol_bases(case):
    return bases(stats.qmc.Sobol(stated.points_needed(CASES[case][2]), seed=0).random(2**16), case)


def over_partitions(of_cluster):
    of = cache(lambda members: of_cluster(list(members)))
    clusters = ([tuple(np.flatnonzero(labels == c)) for c in set(labels)] for labels in PARTITIONS)
    return np.array([np.prod(list(map(of, own)), axis=0) for own in clusters]) * CHANCES[:, None]


@pytest.mark.parametrize("case", CASES)
def test_against_quadrature(case, key, request):
    if case not in ("full", "shared"):
        request.getfixturevalue("few_moves")
    x, family, d, evidence = CASES[case]
    base = sobol_bases(case)
    if family.dof:
        base = base._replace(dof=0 * base.dof + family.dof, weight=0 * base.dof + family.weight)
    joint = over_partitions(lambda i: evidence(base, x[i]))
    result = bnp.mixture.fit(key, x, PRIOR, family, chains=2, warmup=50, draws=5050)
    names = [name for name in ("dof", "weight", "scale", "spread") if name in result.traces]
    assert len(names) == (1 if family.dof else 3) + (d > 1 and "shared" not in case)
    if "shared" in case:  # Its trace is of the variances given the other columns.
        base = base._replace(typical=1 / np.linalg.inv(base.typical))

    def expected(weights):
        logs = np.log([getattr(base, name) for name in names])
        return [
            *exact.expected_features(weights.sum(axis=1)),
            *logs @ weights.sum(0) / weights.sum(),
        ]

    logs = [np.log(result.traces[name]).ravel() for name in names]
    chain = np.column_stack([exact.features(result.draws.labels.astype(int)), *logs])
    assert exact.agrees(chain, expected(joint))
    for name in names:
        # The bound leaves the weight little room, so its power is raised to tilt the law as much.
        tilt = getattr(base, name) ** (0.8 if name == "weight" else 0.35)
        assert not exact.agrees(chain, expected(joint * tilt))

    # The harmonic mean of a row's pointwise likelihood is its density given the other rows.
    base = base._replace(typical=np.linalg.inv(1 / base.typical)) if "shared" in case else base
    others = over_partitions(
        lambda i: evidence(base, x[rest]) if (rest := list(set(i) - {1})) else 0 * base.dof + 1
    )
    pointwise = np.asarray(result.to_arviz().log_likelihood["data"])[..., 1].reshape(-1, 1)
    assert exact.agrees(np.exp(-pointwise), [others.sum() / joint.sum()])


@pytest.mark.parametrize(
    "moves",
    [{SWEEP: 2, SPLIT_MERGE: 2}, {small_clusters.SMALL_CLUSTERS: 4}],
    ids=["with atoms", "small clusters"],
)
def test_the_moves_of_larger_tables_under_a_base_with_sizes(moves, key, monkeypatch):
    for name, value in {"_MARK_EVERY": 4, "_USUAL": 2, "_MOST": 6, "_SWEEPS": 2}.items():
        monkeypatch.setattr(small_clusters, name, value)
    with exact.in_fits(moves | {BASE: 1}):
        result = bnp.mixture.fit(key, X, PRIOR, Normal(), chains=2, warmup=50, draws=10_100)
    base = sobol_bases("full")
    joint = over_partitions(lambda i: stated.full(base, ONES[: len(i)], X[i], True))
    spreads = np.log(result.traces["spread"]).ravel()
    chain = np.column_stack([exact.features(result.draws.labels.astype(int)), spreads])

    def expected(weights):
        mean = np.log(base.spread) @ weights.sum(axis=0) / weights.sum()
        return [*exact.expected_features(weights.sum(axis=1)), mean]

    assert exact.agrees(chain, expected(joint))
    assert not exact.agrees(chain, expected(joint * base.spread**0.35))


@pytest.mark.usefixtures("few_moves")
def test_each_column_of_a_diagonal_covariance_has_its_own_centre(key, monkeypatch):
    monkeypatch.setattr(family_of_normals, "most_weight", lambda _: np.inf)
    x, points = (
        np.add(X, [1.5, -2.0]),
        stats.qmc.Sobol(stated.points_needed(1), seed=0).random(2**16),
    )
    family = Normal(covariance="diagonal")
    result = bnp.mixture.fit(key, x, PRIOR, family, chains=2, warmup=50, draws=5050)
    chain = exact.features(result.draws.labels.astype(int))

    def expected(centre):
        base = stated.bases(points, 1, centre=centre)
        a, b = (
            over_partitions(lambda i, y=y: stated.full(base, ONES[: len(i)], y[i, None])).sum(
                axis=1
            )
            for y in x.T
        )
        return exact.expected_features(a * b / CHANCES)

    assert exact.agrees(chain, expected(None))
    assert not exact.agrees(chain, expected(0.0))


def simulated(rng, n=24, d=2):
    base = bases(rng.random((1, stated.points_needed(d))), "full")
    (dof,), (weight,), (spread,), (typical,), (centre,) = base
    labels = np.asarray(PRIOR.sample_partition(jax.random.key(rng.integers(2**31)), n))
    y = np.empty((n, d))
    for label in set(labels.tolist()):
        size = np.exp(rng.choice(stated.SIZES) * spread)
        covariance = stats.invwishart.rvs(dof, dof * size * typical, random_state=rng)
        root, own = np.linalg.cholesky(covariance), labels == label
        mean = rng.normal(size=(1, d)) / weight**0.5
        y[own] = centre + (mean + rng.normal(size=(own.sum(), d))) @ root.T
    return y, base


@pytest.mark.usefixtures("without_the_search", "few_moves")
def test_simulation_based_calibration():
    """The share of a chain that lies below the truth is uniform."""
    rng, fits = np.random.default_rng(0), 150
    shares = []
    for seed in range(fits):
        x, truth = simulated(rng)
        sizes = {"chains": 1, "warmup": 60, "draws": 200}
        traces = bnp.mixture.fit(jax.random.key(seed), x, PRIOR, Normal(), **sizes).traces
        pairs = [(traces[name], getattr(truth, name)) for name in ("dof", "weight", "scale")]
        shares.append(
            [[np.mean(own < factor * value) for own, value in pairs] for factor in (1, 2)]
        )
    distances = stats.kstest(shares, "uniform", axis=0).statistic
    print(distances)
    bound = stats.kstwo.isf(2 * stats.norm.sf(SIGMAS), fits)
    assert distances[0].max() < bound < distances[1].max()
