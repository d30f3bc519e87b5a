import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbnp._xla import fusion, logs, sorts
from jaxbnp._xla.derivative import with_derivative


def power(x, n):
    def rule(value, inputs, tangents):
        assert tangents[1] is None
        return tangents[0] * inputs[1] * value / inputs[0]

    return with_derivative(jax.lax.stop_gradient(x) ** n, rule, x, n)


def test_a_rule_follows_vmap_over_any_axes():
    x, n = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([2.0, 3])
    table = jax.vmap(jax.vmap(power, (1, None), 1), (None, 0))
    slopes = jax.grad(lambda x: jax.jit(table)(x, n).sum())(x)
    np.testing.assert_allclose(slopes, 2 * x + 3 * x**2)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_second_derivatives_survive_a_scan(outer):
    rows = np.linspace(9, 1, 10_000).reshape(2, -1)

    def total(scale):
        def one(row):
            return logs.log(sorts.mend_order(fusion.materialize(scale * row))) ** 2

        return jnp.sum(jax.lax.map(one, rows))

    expected = np.sum(2 * (1 - np.log(3 * rows)) / 9)
    np.testing.assert_allclose(jax.jit(outer(jax.grad(total)))(3.0), expected, rtol=1e-12)
