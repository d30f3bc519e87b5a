"""Where one compiled loop ends and the next begins."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.derivative import same_tangent, with_derivative
from jaxbnp._xla.unpromised import as_a_small_call

_WORTH_A_LOOP = 256


@jax.jit
def _behind_a_loop(x: Array) -> Array:
    def on_cpu(x: Array) -> Array:
        start = lax.optimization_barrier((jnp.bool_(False), x))
        return lax.while_loop(lambda state: state[0], lax.optimization_barrier, start)[1]

    value = lax.platform_dependent(lax.stop_gradient(x), cpu=on_cpu, default=lambda x: x)
    return with_derivative(value, same_tangent, x)


def materialize(x: Array, even_if_short: bool = False) -> Array:
    """x, computed once in a vectorised loop of its own rather than inside its consumers.

    XLA's CPU backend fuses across `optimization_barrier`, but not across a loop that never
    runs. The barriers only keep it from seeing that, and the loop compiles to no code.
    Each use is measured by `--barriers`. It gains 3.8 in `mass_below`, 3 in the tables, 1.8 in
    `cumsum`, and 1.1 to 1.2 in the generators, the proposals of `variates`, and joining blocks.
    A short array repays it only if its code is long, and so is slow to compile in each consumer.
    """
    return _behind_a_loop(x) if even_if_short or x.size >= _WORTH_A_LOOP else x


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have a CPU compile a whole loop as one function, as XLA does by itself for tiny ones.

    It gains 5 on a collapsed sweep. The function must have no scatter, sort or custom call.
    """

    def marked(*arguments: Any) -> Any:
        # XLA would move a constant inside, and JAX 0.10 then aborts on the unused parameter.
        arguments = jax.tree.map(lambda x: x if x.ndim else lax.optimization_barrier(x), arguments)
        leaves, structure = jax.tree.flatten(jax.jit(function)(*arguments))
        return jax.tree.unflatten(structure, [as_a_small_call(leaves[0]), *leaves[1:]])

    return marked
