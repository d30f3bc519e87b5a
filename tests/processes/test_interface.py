import pickle

import jax
import numpy as np
import pytest

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: bnp.DirichletProcess(0),
            ValueError,
            "concentration must be positive and finite, got 0.0",
        ),
        (
            lambda: bnp.StableProcess([0.5, 1]),
            ValueError,
            r"discount\[1\] must be in \(0, 1\), got 1.0",
        ),
        (lambda: bnp.StableProcess(np.float32(1 - 1e-9)), ValueError, "got 1.0"),
        (
            lambda: bnp.PitmanYorProcess(0.5, -0.5),
            ValueError,
            "concentration must be above -discount = -0.5",
        ),
        (lambda: bnp.PitmanYorProcess([0.1] * 2, [1] * 3), ValueError, "must broadcast"),
        (lambda: bnp.DirichletProcess(None), TypeError, "concentration must be a real number"),
        (lambda: bnp.DirichletProcess(1, base=3), TypeError, "base must be a TFP or NumPyro"),
        (lambda: bnp.FergusonKlass(0), ValueError, "n must be at least 1, got 0"),
        (lambda: bnp.RankedProduct(10, 2.5), TypeError, "m must be a static integer"),
        (lambda: bnp.RankedProduct(10, 1e6), TypeError, "write 1_000_000"),
        (lambda: bnp.StickBreaking(10, epsilon=2), ValueError, r"epsilon must be in \(0, 1\)"),
        (lambda: bnp.StableProcess(0.5).num_atoms(0), ValueError, "tolerance must be in"),
        (lambda: bnp.StableProcess(0.5).num_atoms("a"), TypeError, "tolerance must be a real"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_bad_requests(key):
    with pytest.raises(TypeError, match="call StickBreaking with its sizes"):
        bnp.StableProcess(0.5).sample(key, method=bnp.StickBreaking)
    with pytest.raises(ValueError, match="one of FergusonKlass, StickBreaking, StableSeries"):
        bnp.StableProcess(0.5).sample(key, method=bnp.OrderedQuantiles(5))
    with pytest.raises(ValueError, match="concentration must be positive for RankedProduct"):
        bnp.PitmanYorProcess(0.5, 0).sample(key, method=bnp.RankedProduct(2, 2))
    with pytest.raises(ValueError, match="key must be one key"):
        bnp.StableProcess(0.5).sample(jax.random.split(key))
    with pytest.raises(MemoryError, match=r"16,000,000\.0 GB.*jaxbnp\.simulate"):
        bnp.StableProcess(0.5).sample(key, 10**12)


def test_processes_are_immutable_pytrees():
    process = bnp.PitmanYorProcess(0.5, [1, 2])
    assert [leaf.tolist() for leaf in jax.tree.leaves(process)] == [0.5, [1, 2]]
    assert repr(pickle.loads(pickle.dumps(process))) == repr(process)
    with pytest.raises(AttributeError, match="immutable"):
        process.discount = 0.1


def test_shapes_over_several_blocks(key):
    process, method = bnp.StableProcess([0.1, 0.9]), bnp.StableSeries(2**17)
    cdf = process.sample_cdf(key, [[0.2, 0.5]], (11, 1), method=method)
    assert cdf.shape == (11, 1, 2, 1, 2)
    assert np.unique(cdf[..., 1, 0, 0]).size == 11
    assert cdf[..., 0, 0, 1].std() > 1.5 * cdf[..., 1, 0, 1].std()
    assert process.sample(key, (0, 3), method=bnp.StableSeries(4)).atoms.shape == (0, 3, 2, 4)


def test_a_new_parameter_value_compiles_nothing(key, caplog):
    bnp.DirichletProcess(1).sample(key, method=bnp.StickBreaking(3))
    with jax.log_compiles():
        for value in (2, 2.5, np.float64(3)):
            bnp.DirichletProcess(value).sample(key, method=bnp.StickBreaking(3))
    assert "Compiling" not in caplog.text


def test_vmap_over_keys_and_parameters_matches_a_loop(key):
    def draw(key, discount):
        return (
            bnp.PitmanYorProcess(discount, 1.0)
            .sample_weights(key, method=bnp.FergusonKlass(4))
            .weights
        )

    keys, discounts = jax.random.split(key, 3), np.array([0.0, 0.3, 0.9])
    np.testing.assert_allclose(
        jax.vmap(draw)(keys, discounts), list(map(draw, keys, discounts)), rtol=1e-10
    )
