"""Every library's columns keep their types and cells through a fit, its answers and its file."""

import jax
import numpy as np
import pandas as pd
import pytest
from column_types import COLUMNS, cells, framed, type_of
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import made_up
from matplotlib.figure import Figure

import jaxbnp as bnp
from jaxbnp.sklearn import Mixture

pytestmark = [
    pytest.mark.usefixtures("quick_compilation", "few_moves"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

Y = np.random.default_rng(0).normal(size=48) + 8 * (np.arange(48) % 2)


def table_with(name, seed):
    """Its codes repeat, so that it is not taken for ids."""
    column = COLUMNS[name](np.random.default_rng(seed).permutation(np.arange(48) % 24))
    return framed({"c": column, "y": Y})


def assert_whole_route(result, data, path):
    key, logs = jax.random.key(0), result.log_density(data)
    assert np.isfinite(logs).all()
    result.save(path)
    for own in (result, bnp.mixture.load(path)):
        np.testing.assert_array_equal(own.log_density(data), logs)
        known, drawn = (own.given(framed({x: data[x]})).sample(key) for x in ("c", "y"))
        assert cells(known["c"]) == cells(data["c"])
        for rows in (known, own.sample(key, 48), *[drawn] * isinstance(data, dict)):
            assert type(rows) is type(data)
            assert type_of(data["c"]) in (None, type_of(rows["c"]))
            assert np.isfinite(own.log_density(rows)).all()


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sampled_from(sorted(set(COLUMNS) - {"masked"})), st.integers(0, 100))
def test_a_column_of_any_type_takes_the_whole_route(tmp_path_factory, name, seed):
    data = table_with(name, seed)
    assert_whole_route(made_up(data), data, tmp_path_factory.mktemp("route") / "fit")


@pytest.mark.slow
def test_so_do_the_hardest_in_a_real_fit(key, tmp_path):
    data, codes = table_with("nanoseconds in polars", 0), np.arange(48) % 24
    names = "decimal in polars", "ids in polars", "flag in polars", "Enum", "Int128"
    data = data.with_columns(COLUMNS[name](codes).alias(name) for name in names)
    result = bnp.mixture.fit(key, data, chains=1, warmup=10, draws=10)
    assert_whole_route(result, data, tmp_path / "fit")
    assert result.sample(key, 5).schema == data.schema


def test_given_refuses_to_condition_on_ids_alone():
    result = made_up({"id": [f"r{i}" for i in range(48)], "y": Y})
    with pytest.raises(ValueError, match="know only column 'id'"):
        result.given({"id": "r3"})


@pytest.mark.slow
def test_text_stays_text():
    name, sites = "cost_$_per_$\nyear", ["_control", "$10-$20"]
    result = made_up({name: Y, "site": sites * 24}, groups="site")
    ax = bnp.plot.group_densities(result, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    texts = [ax.xaxis.label, *ax.get_legend().get_texts()[:2]]
    assert [(x.get_text(), x.get_parse_math()) for x in texts] == [
        (x, False) for x in (name, *sites)
    ]
    assert "cost_$_per_$\\nyear" in result.summary()


@pytest.mark.slow
def test_the_estimator_checks_names_and_takes_dicts_and_groups():
    frame = pd.DataFrame({"y": Y, "site": ["a", "b", "c"] * 16})
    estimator = Mixture(groups="site", chains=1, warmup=10, draws=10, random_state=0)
    scores = estimator.fit(frame.to_dict("list")).score_samples(frame)
    assert (estimator.n_features_in_, list(estimator.feature_names_in_)) == (2, ["y", "site"])
    estimator.set_params(groups=None).fit(frame[["y"]], groups=frame["site"].to_numpy())
    np.testing.assert_allclose(estimator.score_samples(frame[["y"]], frame["site"]), scores)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        estimator.predict(Y[:, None])
