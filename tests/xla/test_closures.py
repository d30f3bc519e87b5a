from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from jaxbnp._support.tfp import tfd
from jaxbnp._xla.closures import Stamp, fingerprint

CHOICES = {
    "an index": lambda x, i: x[i],
    "an output": lambda x, i: (x, x + 1)[i],
    "an operand": lambda x, i: x * (x, x + 1)[i],
    "an axis": lambda x, i: x.sum(i),
    "a dtype": lambda x, i: x.astype((jnp.int8, jnp.int32)[i]),
    "a branch": lambda x, i: jax.lax.cond(x[0, 0] > 0, lambda: x[i], lambda: x[0]),
    "a loop": lambda x, i: jax.lax.fori_loop(0, 3, lambda _, y: y + i, x),
    "a custom derivative": lambda x, i: jax.nn.relu(jnp.logaddexp(x, i)),
    "a printout": lambda x, i: (jax.debug.print("{}", x), x + i),
    "NumPyro": lambda x, i: dist.StudentT(3.0 + i).log_prob(x),
    "TFP": lambda x, i: tfd.Gamma(x, 1.0 + i).sample(seed=jax.random.key(0)),
}


@pytest.mark.parametrize("choose", CHOICES.values(), ids=CHOICES)
@pytest.mark.usefixtures("library_broadcasting")
def test_a_fingerprint_changes_with_what_is_read_and_with_nothing_else(choose):
    first, second, again = (
        fingerprint(lambda x, i=i: choose(x, i), jnp.ones((2, 2))) for i in (0, 1, 0)
    )
    assert first == again != second


def looping(key, shape):
    weights = jnp.eye(2) @ jnp.ones(2)
    return jax.lax.fori_loop(0, 2, lambda i, x: x + weights[i], jax.random.normal(key, shape))


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.set_mesh(jax.make_mesh((2,), ("paths",))),
    ],
    ids=["no jit", "float32", "precision", "keys", "mesh"],
)
@pytest.mark.filterwarnings("error")
def test_another_setting_or_thread_is_no_change_of_value(key, setting):
    def stamp():
        return Stamp(lambda key: looping(key, (2,)), key)

    before = stamp()
    with setting():
        within = stamp()
        before.require_current("it has changed")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(within.require_current, "it has changed").result()
    within.require_current("it has changed")
    assert before == stamp()
