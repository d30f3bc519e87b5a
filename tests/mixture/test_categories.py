"""Categories that are looked up give what their indicators would."""

import enumeration as exact
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxbnp as bnp
from jaxbnp.mixture.chains.capacity import Capacities
from jaxbnp.mixture.families.discrete import Categories
from jaxbnp.mixture.families.statistics import Statistics
from jaxbnp.mixture.fit import table_for

LEVELS = 2, 17, 16, 40


@jax.jit
def uses(codes, atoms, labels):
    own = Categories(np.full(4, 0.5), LEVELS).sufficient_statistics(codes)
    own = Statistics.joined([Statistics.of(codes[:, :1] / 2), own]).with_count()
    items = np.arange(len(codes))
    return (
        own.vectors(items),
        own.products(atoms),
        own.own_products(atoms, labels),
        own.sums(labels, 3),
    )


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_statistics_are_those_of_indicators(seed):
    rng = np.random.default_rng(seed)
    codes, labels = rng.integers(-1, LEVELS, (30, 4)), rng.integers(3, size=30)
    indicators = [codes[:, [i]] == np.arange(count) for i, count in enumerate(LEVELS)]
    whole = np.hstack([codes[:, :1] / 2, *indicators, np.ones((30, 1))])
    products = (atoms := rng.normal(size=(3, whole.shape[1]))) @ whole.T
    expected = whole, products, products[labels, np.arange(30)], np.eye(3)[labels].T @ whole
    for found, own in zip(uses(codes, atoms, labels), expected, strict=True):
        np.testing.assert_allclose(found, own, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("older_emitters")
def test_a_fit_of_a_wide_and_a_narrow_column_is_exact(key):
    codes, levels = np.array([[0, 0, 7, 7, 0, -1], [0, 0, 1, 1, 1, 1]]), (20, 2)
    pairs = zip("ab", codes, levels, strict=True)
    frame = pd.DataFrame({x: pd.Categorical.from_codes(own, range(k)) for x, own, k in pairs})

    def weights(concentration):
        def log_evidence(own, count):
            counts = np.bincount(own[own >= 0], minlength=count)
            law = np.full(count, concentration), counts.sum()
            orders = stats.multinomial.logpmf(counts, counts.sum(), np.full(count, 1 / count))
            orders += counts.sum() * np.log(count)
            return stats.dirichlet_multinomial.logpmf(counts, *law) - orders if counts.any() else 0

        logs = [
            sum(sum(map(log_evidence, codes[:, labels == k], levels)) for k in set(labels))
            for labels in exact.PARTITIONS
        ]
        return exact.pitman_yor_eppf(0, 1.0) * np.exp(logs)

    family, prior = bnp.mixture.Categorical(0.1), bnp.DirichletProcess(1.0)
    result = bnp.mixture.fit(key, frame, prior, family, chains=2, warmup=20, draws=10_100)
    found = exact.features(np.asarray(result.draws.labels, int))
    assert exact.agrees(found, exact.expected_features(weights(0.1)))
    assert not exact.agrees(found, exact.expected_features(weights(0.14)))


@pytest.mark.filterwarnings("ignore:column 'town' has")
def test_memory_does_not_grow_with_rows_times_levels(monkeypatch):
    monkeypatch.setattr("jaxbnp.mixture.chains.capacity.device_memory", lambda _: 2 * 10**9)
    rng, family = np.random.default_rng(0), bnp.mixture.Product()
    flags = dict(enumerate(rng.random((12, 50_000)) < 0.5))

    def slots(towns):
        town = pd.Categorical.from_codes(rng.integers(towns, size=50_000), range(towns))
        table = table_for(flags | {"town": town}, family)
        return Capacities(family.model(table), table, 2, 1).holding(1)

    assert slots(3000) == 64
    with pytest.raises(MemoryError, match="column 'town' has 300,000 levels"):
        slots(300_000)
