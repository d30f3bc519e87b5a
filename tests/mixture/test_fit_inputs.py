"""What `fit` refuses or works out before it compiles anything."""

import operator
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxbnp as bnp
from jaxbnp.mixture import Categorical, Censored, LinearRegression, Normal, Poisson, Product
from jaxbnp.mixture.encoding.repeats import cell_widths
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.tables import reading

FRAME = pd.DataFrame({"size": [1.0, 2.5, 4.0], "kind": ["a", "b", "a"]})
Y = [0.5, 1.0, 3.0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "no rows"),
        (FRAME[:0], {}, "no rows"),
        (np.zeros((3, 0)), {}, "must have columns"),
        (np.zeros((3, 2, 2)), {}, "shape"),
        ([[1, 2], [3]], {}, "same number of cells"),
        ([1.0, np.inf], {}, "row 1 must be finite"),
        (FRAME.assign(size=[1, 2, -np.inf]), {}, "row 2 of column 'size' must be finite"),
        ([1j, 2], {}, "convert it"),
        (pd.concat([FRAME, FRAME], axis=1), {}, "names must differ"),
        (sparse.eye(3), {}, "sparse"),
        (pl.LazyFrame({"a": Y}), {}, "collect"),
        (FRAME, {"family": Normal()}, "row 0 of column 'kind' must be a number"),
        (Y, {"family": Poisson()}, "row 0 must be a whole number"),
        (Y, {"family": Normal(bounds=(0, 2))}, "row 2 must lie within the bounds"),
        (np.eye(3), {"family": Normal(bounds=(0, 0.5))}, "row 0 of column 0 must lie within"),
        (np.eye(3), {"family": Normal(bounds=([0, 0], 2))}, "one entry or 3"),
        (np.eye(3), {"family": Normal(dof=1.5)}, "dof must be above 2"),
        (np.eye(3), {"family": Normal(mean=[0, 0])}, "one entry or 3"),
        (np.eye(2), {"family": Normal(scale=[[1, 2], [2, 1]])}, "positive definite"),
        ([[np.nan, 1], [1, 2]], {"family": LinearRegression()}, "row 0 of column 0 is a predictor"),
        (FRAME, {"family": LinearRegression("wage")}, "'wage'"),
        (FRAME, {"family": Product({"wage": Normal()})}, "'wage'"),
        (Censored([1, 3], [2, 2]), {}, "row 1 of column 'left'"),
        (Censored([1], [2]), {"family": Poisson()}, "need the Normal family"),
        (dict.fromkeys("ab", Censored([1], [2])), {}, "only one column may be censored"),
        ({"a": Censored([1], [2]), "b": [1, 2]}, {}, "all of one length"),
        (Y, {"family": Normal}, "instance"),
        (Y, {"prior": "Dirichlet"}, "prior must be a process"),
        (Y, {"prior": bnp.DirichletProcess([1.0, 2.0])}, "one process"),
        (Y, {"draws": 0}, "draws must be at least 1"),
    ],
)
def test_bad_input_is_named(key, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bnp.mixture.fit(key, data, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Normal(weight=0),
        lambda: Normal(scale=-1),
        lambda: Normal(covariance="tied"),
        lambda: Normal(bounds=(1, 0)),
        lambda: Normal(bounds=([0, 0], [1, 1, 1])),
        lambda: Normal(covariance="shared", scale=1.0),
        lambda: Poisson(rate=np.nan),
        lambda: Categorical(0),
    ],
)
def test_a_bad_setting_is_refused_at_once(build):
    with pytest.raises(ValueError, match="must be"):
        build()


def test_a_fit_that_cannot_fit_in_memory_has_a_remedy(key):
    with pytest.raises(MemoryError, match='covariance="diagonal"'):
        bnp.mixture.fit(key, np.zeros((10, 50_000)), family=Normal())


def test_fit_is_not_traced(key):
    with pytest.raises(TypeError, match="Gibbs"):
        jax.jit(bnp.mixture.fit)(key, np.array(Y))


@given(st.integers(0, 1000), st.integers(-8, 12), st.integers(-1000, 1000))
def test_standardized_values_and_their_rounding_ignore_units(seed, power, origin):
    x = np.random.default_rng(seed).integers(0, 6, (60, 1)).astype(float)
    moved = (x + origin) * 10.0**power
    z, units = Standardization.of(moved).standardized(moved), Standardization.of(x)
    np.testing.assert_allclose(z, units.standardized(x), atol=1e-9)
    np.testing.assert_allclose(cell_widths(z[:, 0]), 1 / units.scale[0], rtol=1e-6)


def test_a_few_exact_values_do_not_hide_a_grid_and_one_heap_makes_none():
    widths = cell_widths(np.append(np.repeat([1.0, 2, 3, 4], 10), [2.01, 3.3]))
    assert (widths[:40].min(), widths[-1]) == pytest.approx((0.7, 0.01))
    assert cell_widths(np.append(np.arange(100) / 100, [10.0] * 10)).max() < 0.011


def test_a_new_fit_sees_what_its_likelihood_reads_now():
    read, data = {"scale": 1.0}, reading.read(Y)
    family = bnp.mixture.Custom(lambda atom, y: read["scale"] * (atom - y), None)
    old = family.model(data)
    first = old.log_likelihoods(np.zeros(1), data)
    read["scale"] = 3.0
    np.testing.assert_allclose(family.model(data).log_likelihoods(np.zeros(1), data), 3 * first)
    on_other_data = family.model(reading.read([5.0, 6.0])).family
    assert on_other_data.log_likelihood == family.model(data).family.log_likelihood
    with pytest.raises(ValueError, match="fit again"):
        old.log_likelihoods(np.zeros(500), data)
    read["scale"] = 1.0
    np.testing.assert_allclose(family.model(data).log_likelihoods(np.zeros(500), data)[:1], first)


def test_a_custom_model_pickles():
    data = reading.read(Y)
    model = bnp.mixture.Custom(operator.sub, None).model(data)
    found = pickle.loads(pickle.dumps(model)).log_likelihoods(np.zeros(1), data)
    np.testing.assert_array_equal(found, model.log_likelihoods(np.zeros(1), data))
