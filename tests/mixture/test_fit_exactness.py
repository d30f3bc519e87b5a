"""`fit` against a sum over every partition of six rows."""

from functools import cache

import enumeration as exact
import evidence
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import SIGMAS
from enumeration import PARTITIONS, Y
from evidence import DOF, MEAN, SCALE, WEIGHT
from scipy import special

import jaxbnp as bnp
from jaxbnp.mixture import Categorical, Censored, LinearRegression, Normal, Poisson, Product, slots
from jaxbnp.mixture.families.normal.missing import IncompleteGaussian
from jaxbnp.mixture.moves import collapsed_sweep, small_clusters
from jaxbnp.mixture.moves.latent_values import LATENT_VALUES
from jaxbnp.mixture.moves.split_merge.conjugate import SPLIT_MERGE
from jaxbnp.mixture.moves.sweep import SWEEP

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("older_emitters")]

NAN = np.nan
SETTINGS = MEAN, WEIGHT, DOF, SCALE
PRIOR, CHANCES = bnp.PitmanYorProcess(0.3, 0.7), exact.pitman_yor_eppf(0.3, 0.7)
X = np.column_stack([Y, [-0.9, -1.2, 0.6, 0.2, 1.1, -0.4], [0.1, 0.3, -0.5, -0.2, 0.8, 0.6]])
HOLES = np.where([[0, 0, 0], [1, 0, 1], [0, 0, 0], [1, 1, 1], [0, 1, 0], [0, 0, 0]], NAN, X)
# At this scale the partition is uncertain, and so tells priors apart.
WIDE = np.hstack([X, X[::-1] / 2, X**2 - 1])[:, :7] / 1.5
LEFT = np.array([-np.inf, -1.0, -0.6, 0.1, 0.5, -np.inf])
RIGHT = np.array([-1.1, -1.0, 0.3, 0.1, np.inf, np.inf])
BESIDE = np.array([-0.9, -1.2, NAN, 0.2, 1.1, NAN])
ENDS = [
    np.c_[x, np.where(np.isnan(BESIDE), far, BESIDE)]
    for x, far in ((LEFT, -np.inf), (RIGHT, np.inf))
]
COUNTS, COLOURS = np.array([0, 1, NAN, 4, 9, 7]), ["red", "red", "blue", None, "green", "blue"]
RESPONSE = np.array([-1.0, 0.9, NAN, 0.2, 1.0, -1.2])


def of_partitions(of_cluster):
    of = cache(lambda members: of_cluster(list(members)))
    clusters = ([tuple(np.flatnonzero(labels == c)) for c in set(labels)] for labels in PARTITIONS)
    return np.array([np.prod(list(map(of, own))) for own in clusters])


def fit(data, family, prior=PRIOR, draws=5050):
    return bnp.mixture.fit(jax.random.key(0), data, prior, family, chains=2, warmup=20, draws=draws)


def agrees(result, weights):
    return exact.agrees(
        exact.features(result.draws.labels.astype(int)), exact.expected_features(weights)
    )


def standardized(x):
    return (x - np.nanmean(x)) / np.nanstd(x, ddof=1)


def censored(law, left=LEFT, right=RIGHT):
    return [
        law.pdf(a) if a == b else law.cdf(b) - law.cdf(a) for a, b in zip(left, right, strict=True)
    ]


def between_bounds(law):
    return [sum(law.pdf(y + 6 * k) + law.pdf(-2.6 - y + 6 * k) for k in range(-4, 5)) for y in Y]


def censored_and_bounded(law):
    left = np.maximum(LEFT, -1.5)
    return np.add(censored(law, left), censored(law, -3 - RIGHT, -3 - left))


def rounded(law):
    return [law.pdf(y) * np.exp(-(0.9**2) / 24 / law.var()) for y in Y]


def mixed(i):
    of_colours = evidence.categorical([COLOURS[j] for j in i], 3, 0.5)
    return evidence.normal(Y[i, None]) * evidence.poisson(COUNTS[i], 1.5, 0.4) * of_colours


CASES = {
    "wide": (
        WIDE,
        Normal(MEAN, WEIGHT, 9, SCALE),
        lambda: lambda i: evidence.normal(WIDE[i], dof=9),
    ),
    "holes": (HOLES, Normal(*SETTINGS), lambda: lambda i: evidence.normal_with_holes(HOLES[i])),
    "diagonal": (
        HOLES,
        Normal(*SETTINGS, "diagonal"),
        lambda: lambda i: evidence.diagonal(HOLES[i]),
    ),
    "censored": (Censored(LEFT, RIGHT), Normal(*SETTINGS), lambda: evidence.on_a_grid(censored)),
    "censored beside another": (
        {"time": Censored(LEFT, RIGHT), "x": BESIDE},
        Normal(*SETTINGS),
        lambda: lambda i: evidence.normal_within(*(ends[i] for ends in ENDS)),
    ),
    "bounded": (
        Y,
        Normal(*SETTINGS, bounds=(-1.3, 1.7)),
        lambda: evidence.on_a_grid(between_bounds),
    ),
    "censored and bounded": (
        Censored(LEFT, RIGHT),
        Normal(*SETTINGS, bounds=(-1.5, None)),
        lambda: evidence.on_a_grid(censored_and_bounded),
    ),
    "rounded": (Y, Normal(*SETTINGS, resolution=0.9), lambda: evidence.on_a_grid(rounded)),
    "regression": (
        {"x": Y, "y": RESPONSE},
        LinearRegression(weight=WEIGHT, dof=DOF, scale=SCALE * np.nanvar(RESPONSE, ddof=1)),
        lambda: lambda i: evidence.regression(standardized(Y)[i], standardized(RESPONSE)[i]),
    ),
    "Poisson": (COUNTS, Poisson(1.5, 0.4), lambda: lambda i: evidence.poisson(COUNTS[i], 1.5, 0.4)),
    "categorical": (
        {"colour": COLOURS, "is_high": Y > 0},
        Categorical([0.3, 0.6]),
        lambda: (
            lambda i: (
                evidence.categorical([COLOURS[j] for j in i], 3, 0.3)
                * evidence.categorical(Y[i] > 0, 2, 0.6)
            )
        ),
    ),
    "product": (
        pd.DataFrame({"colour": COLOURS, "y": Y, "count": COUNTS}),
        Product({"y": Normal(*SETTINGS), "count": Poisson(1.5, 0.4)}),
        lambda: mixed,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_family_and_each_kind_of_gap(case, request):
    if case not in ("wide", "holes", "diagonal", "product"):  # The others have like statistics.
        request.getfixturevalue("few_moves")
    data, family, make_evidence = CASES[case]
    result, of_cluster = fit(data, family), make_evidence()
    weights = of_partitions(of_cluster)
    assert agrees(result, weights * CHANCES)
    assert not agrees(result, weights * exact.pitman_yor_eppf(0.3, 0.95))
    if case != "rounded":  # Its rows are scored as exact.
        # The harmonic mean of a row's pointwise likelihood is its density given the other rows.
        others = of_partitions(lambda i: of_cluster(rest) if (rest := list(set(i) - {1})) else 1)
        logs = np.asarray(result.to_arviz().log_likelihood["data"])[..., 1].reshape(-1, 1)
        unit = np.nanstd(RESPONSE, ddof=1) if case == "regression" else 1
        assert exact.agrees(np.exp(-logs), [unit * (others @ CHANCES) / (weights @ CHANCES)])


@pytest.mark.parametrize(
    "move", [SWEEP, collapsed_sweep.COLLAPSED_SWEEP, SPLIT_MERGE], ids=lambda x: x.apply.__name__
)
@jax.enable_x64(False)
def test_each_move_alone(move):
    weights = of_partitions(lambda i: evidence.normal(X[i]))
    with exact.in_fits({move: 6}):
        result = fit(X.astype(np.float32), Normal(*SETTINGS), bnp.PitmanYorProcess(0.9, 1.0))
    assert agrees(result, weights * exact.pitman_yor_eppf(0.9, 1.0))
    assert not agrees(result, weights * exact.pitman_yor_eppf(0.88, 1.0))


def test_a_collapsed_sweep_over_several_runs_of_slots(monkeypatch):
    monkeypatch.setattr(collapsed_sweep, "_LANES", 2)
    jax.clear_caches()
    result = fit(Y, Normal(*SETTINGS))
    jax.clear_caches()
    weights = of_partitions(lambda i: evidence.normal(Y[i, None]))
    assert agrees(result, weights * CHANCES)
    assert not agrees(result, weights * exact.pitman_yor_eppf(0.3, 0.95))


def test_latent_values_in_blocks_and_with_fewer_draws_of_the_labels(monkeypatch):
    """As for large data whose rows lack many cells."""
    monkeypatch.setattr(IncompleteGaussian, "integration_cost", lambda *_: 2)
    monkeypatch.setattr(slots, "items_in_a_block", lambda _: 4)
    with exact.in_fits({LATENT_VALUES: 3, SWEEP: 3}):
        result = fit(HOLES[:, :2], Normal(*SETTINGS))
    weights = of_partitions(lambda i: evidence.normal_with_holes(HOLES[i, :2]))
    assert agrees(result, weights * CHANCES)
    assert not agrees(result, weights * exact.pitman_yor_eppf(0.3, 0.95))


@pytest.mark.parametrize("is_collapsed", [False, True])
def test_the_move_of_small_clusters_alone(is_collapsed, monkeypatch):
    """With settings under which six items have both kinds of cluster, and some are left out."""
    monkeypatch.setattr(collapsed_sweep, "suits", lambda *_: is_collapsed)
    for name, value in {"_MARK_EVERY": 4, "_USUAL": 2, "_MOST": 4, "_SWEEPS": 2}.items():
        monkeypatch.setattr(small_clusters, name, value)
    with exact.in_fits({small_clusters.SMALL_CLUSTERS: 4}):
        result, weights = fit(X, Normal(*SETTINGS)), of_partitions(lambda i: evidence.normal(X[i]))
    assert agrees(result, weights * CHANCES)
    assert not agrees(result, weights * exact.pitman_yor_eppf(0.3, 0.95))


@pytest.mark.parametrize(
    "kind",
    [
        bnp.DirichletProcess,
        bnp.StableProcess,
        bnp.PitmanYorProcess,
        bnp.NormalizedInverseGaussianProcess,
        bnp.NormalizedGeneralizedGammaProcess,
    ],
)
@pytest.mark.usefixtures("few_moves")
def test_learned_parameters(kind):
    """By Gauss's rules for the Beta(2, 6) and Gamma(2, 2) priors."""
    (a, of_a), (t, of_t) = special.roots_sh_jacobi(8, 7, 2), special.roots_genlaguerre(24, 1)
    rules = [(a, of_a) if name == "discount" else (t / 2, of_t) for name in kind.domains]
    nodes, weights = (
        np.reshape(np.meshgrid(*x), (len(rules), -1)) for x in zip(*rules, strict=True)
    )
    sizes, which = np.unique(np.sort(exact.SIZES), axis=0, return_inverse=True)
    logs = jax.jit(jax.vmap(kind(*nodes).log_eppf))(sizes)[which.ravel()]
    joint = (
        np.exp(logs)
        * weights.prod(axis=0)
        * of_partitions(lambda i: evidence.normal(X[i]))[:, None]
    )
    expected = [
        *exact.expected_features(joint.sum(axis=1)),
        *nodes @ joint.sum(axis=0) / joint.sum(),
    ]
    result = fit(X, Normal(*SETTINGS), kind, 2525)
    found = [exact.features(result.draws.labels.astype(int))]
    chain = np.column_stack(found + [result.traces[name].ravel() for name in kind.domains])
    assert exact.agrees(chain, expected)
    assert not exact.agrees(chain, np.append(expected[:-1], 1.1 * expected[-1]))


@jax.enable_x64(False)
@pytest.mark.usefixtures("few_moves")
def test_a_custom_family_in_float32(key):
    def sample(key, atom):
        return dist.StudentT(3.0, atom, 0.4).sample(key)

    def log_likelihood(atom, y):
        return dist.StudentT(3.0, atom, 0.4).log_prob(y)

    result = fit(Y, bnp.mixture.Custom(log_likelihood, dist.Normal(), sample))
    assert agrees(result, exact.evidence() * CHANCES)
    assert not agrees(result, exact.evidence() * exact.pitman_yor_eppf(0.3, 1.0))
    grid = np.linspace(0, 40, 801)
    above = np.trapezoid(np.exp(result.log_density(grid)), grid)
    assert abs(np.mean(result.sample(key, 10_000) > 0) - above) < SIGMAS * 0.005


@pytest.mark.parametrize(
    ("name", "rows", "discount", "mean", "error"),
    [
        ("faithful", 8, 0.6, 5.529416, 0),
        ("galaxy", None, 0.0, 6.985, 0.004),
        ("galaxy", None, 0.6, 18.61, 0.01),
        ("faithful", None, 0.25, 6.60, 0.04),
        ("faithful", None, 0.6, 8.37, 0.04),
    ],
)
def test_the_mean_number_of_clusters_in_public_data(data_folder, name, rows, discount, mean, error):
    """The figures are from enumeration, and from long runs of a collapsed Gibbs sampler."""
    x = np.loadtxt(data_folder / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)[:rows]
    x, family = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1), Normal(0, 0.1, x.shape[1] + 3, 0.4)
    result = fit(x, family, bnp.PitmanYorProcess(discount, 1.0))
    own_error = result.num_clusters.std() / result.diagnostics["num_clusters"].ess ** 0.5
    print(result.num_clusters.mean(), own_error)
    bound = SIGMAS * np.hypot(error, own_error)
    assert (
        abs(result.num_clusters.mean() - mean)
        < bound
        < abs(result.num_clusters.mean() - 1.1 * mean)
    )
