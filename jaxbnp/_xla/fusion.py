"""Where one compiled loop ends and the next begins."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.derivative import same_tangent, with_derivative

_WORTH_A_LOOP = 256


@jax.jit
def _behind_a_loop(x: Array) -> Array:
    def on_cpu(x: Array) -> Array:
        start = lax.optimization_barrier((jnp.bool_(False), x))
        return lax.while_loop(lambda state: state[0], lax.optimization_barrier, start)[1]

    value = lax.platform_dependent(lax.stop_gradient(x), cpu=on_cpu, default=lambda x: x)
    return with_derivative(value, same_tangent, x)


def materialize(x: Array) -> Array:
    """x, computed once in a vectorised loop of its own rather than inside its consumers.

    XLA's CPU backend fuses across `optimization_barrier`, but not across a loop that never
    runs. The barriers only keep it from seeing that, and the loop compiles to no code.
    """
    return x if x.size < _WORTH_A_LOOP else _behind_a_loop(x)
