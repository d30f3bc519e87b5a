"""What JAX and TFP expect of us."""

import builtins
import importlib
import sys

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxbnp as bnp
from jaxbnp._support import memory
from jaxbnp._xla import room
from jaxbnp.bijectors import GammaQuantile, InverseGaussianQuantile
from jaxbnp.distributions import InverseGaussian, NormalizedInverseGaussian, PitmanYorWeights

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHARES = np.array([0.25, 0.75])
TFP_CLASSES = {
    GammaQuantile: ({"shape": 2.0, "rate": 3.0}, {}, lambda b: b.forward(0.3)),
    InverseGaussianQuantile: ({"mean": 2.0, "shape": 3.0}, {}, lambda b: b.forward(0.3)),
    InverseGaussian: ({"loc": 2.0, "concentration": 3.0}, {}, lambda d: d.log_prob(1.0)),
    NormalizedInverseGaussian: ({"concentration": [4.0, 1.0]}, {}, lambda d: d.log_prob(SHARES)),
    PitmanYorWeights: (
        {"discount": 0.3, "concentration": 9.0},
        {"n": 2},
        lambda d: d.log_prob(SHARES),
    ),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", TFP_CLASSES, ids=lambda kind: kind.__name__)
def test_a_tfp_class_can_hold_a_gradient_or_anything_else(kind):
    given, static, value = TFP_CLASSES[kind]
    instance = kind(**given, **static, validate_args=True)
    given = {name: jnp.asarray(x) for name, x in given.items()}
    gradient = jax.jit(jax.grad(value))(instance)
    expected = jax.jit(jax.grad(lambda given: value(kind(**given, **static))))(given)
    for name in given:
        np.testing.assert_allclose(gradient.parameters[name], expected[name])
    assert not any(map(np.any, jax.tree.leaves(jax.tree.map(jnp.zeros_like, instance))))
    assert jax.eval_shape(lambda: instance).parameters[name].dtype == np.float64
    with pytest.raises(ValueError, match="must be"):
        instance.copy(**{name: -x for name, x in given.items()})


def test_validate_args_checks_the_inputs():
    for call, message in [
        (lambda v: PitmanYorWeights(0.0, 1.0, 2, v).log_prob([0.5, 0.6]), "sum of x must be 1"),
        (lambda v: NormalizedInverseGaussian([1.0, 1], v).log_prob([-1.0, 2]), r"x\[0\] must be"),
        (lambda v: GammaQuantile(2.0, validate_args=v).forward(1.5), "p must be in"),
        (lambda v: InverseGaussianQuantile(2.0, 1, validate_args=v).inverse(-1.0), "y must be"),
    ]:
        assert not np.isfinite(call(False))
        with pytest.raises(ValueError, match=message):
            call(True)


def test_the_stick_density_against_mpmath():
    for discount, concentration in [(0.0, 8.0), (0.9, -0.8), (0.5, 1e6)]:
        a, b = 1 - discount, concentration + discount
        expected = (a - 1) * mp.log(0.25) + (b - 1) * mp.log(0.75) - mp.log(mp.beta(a, b))
        found = PitmanYorWeights(discount, concentration, 2).log_prob(SHARES)
        assert found == pytest.approx(float(expected), rel=1e-13, abs=1e-14)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (ModuleNotFoundError("absent", name="numpyro"), "run: pip install numpyro"),
        (ImportError("no such name in jax", name="jax"), "is there but failed.*no such name"),
        (AttributeError("jax has no such thing"), "is there but failed.*no such thing"),
    ],
)
def test_a_failure_to_import_numpyro_gets_the_right_advice(error, advice, monkeypatch):
    real = builtins.__import__

    def failing(name, *arguments):
        if name == "numpyro":
            raise error
        return real(name, *arguments)

    monkeypatch.delitem(sys.modules, "jaxbnp.numpyro", raising=False)
    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(ImportError, match=advice):
        importlib.import_module("jaxbnp.numpyro")


def test_only_work_that_will_run_must_fit(key):
    def draw(key):
        return bnp.StableProcess(0.5).sample_cdf(key, [0.2, 0.5], 10**12)

    assert jax.eval_shape(draw, key).shape == jax.eval_shape(lambda: draw(key)).shape == (10**12, 2)
    assert jax.eval_shape(lambda: bnp.StableProcess(0.5).sample(key, 10**7)).shape == (10**7,)
    with pytest.raises(MemoryError, match=r"16,000\.0 GB"):
        jax.jit(draw).lower(key)


def test_a_sharded_result_may_use_every_devices_memory(key, monkeypatch):
    monkeypatch.setattr(memory, "_own_memory", lambda: 1000)
    mesh = jax.sharding.AbstractMesh((4,), ("paths",))
    split = jax.sharding.NamedSharding(mesh, jax.P("paths"))

    def lower(elements):
        def work(x):
            return room.with_room(x, elements, x.dtype)

        x = jax.ShapeDtypeStruct((4,), np.float32, sharding=split)
        return jax.jit(work).trace(x).lower(lowering_platforms=("cuda",))

    assert lower(1000).as_text()
    with pytest.raises(MemoryError):
        lower(1001)


def test_the_limits_of_nested_control_groups_are_found(tmp_path):
    for name, text in {
        "proc/self/cgroup": "4:cpu,memory:/slurm/job\n0::/user.slice/own.scope\n",
        "sys/fs/cgroup/memory/slurm/job/memory.limit_in_bytes": "300\n",
        "sys/fs/cgroup/user.slice/memory.max": "200\n",
        "sys/fs/cgroup/user.slice/own.scope/memory.max": "max\n",
        "sys/fs/cgroup/other.slice/memory.max": "100\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory.cgroup_limits(tmp_path)) == [200, 300]


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: bnp.DirichletProcess(1.0).sample(key, method=bnp.StickBreaking(2)),
        lambda key: bnp.variates.log_stable(key, 0.5),
        lambda key: bnp.simulate.values(bnp.StableProcess(0.5), key, 3, x=0.5),
    ],
)
def test_the_key_checker_sees_a_key_used_twice(draw):
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        draw(key)
        with pytest.raises(jax.errors.KeyReuseError):
            draw(key)
