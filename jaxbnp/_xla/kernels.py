"""`jax.jit` for the kernel behind a user's call, which must work on any mesh."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax.sharding import auto_axes, get_abstract_mesh, use_abstract_mesh


def kernel(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of positional arguments, of which those at these places are static."""

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            def of_arrays(*arrays: Any) -> Any:
                return function(*(arguments[i] if i in static else x for i, x in enumerate(arrays)))

            arrays = (None if i in static else x for i, x in enumerate(arguments))
            return _with_automatic_axes(of_arrays, *arrays)

        return jax.jit(on_any_mesh, static_argnums=static)

    return compiled


def _with_automatic_axes(function: Callable[..., Any], *arrays: Any) -> Any:
    """Explicit axes would need a sharding spelled out at every reshape, gather and loop.

    A result is sharded like an argument of its shape, and else is whole on each device. An axis
    that `vmap` has taken keeps its sharding.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    meshes = get_abstract_mesh(), *(x.sharding.mesh for x in types)
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    if not mesh.explicit_axes:
        return function(*arrays)
    split = {x.shape: x.sharding.spec for x in types if any(x.sharding.spec)}
    automatic = auto_axes(jax.jit(function), axes=mesh.explicit_axes)
    with use_abstract_mesh(mesh):
        shapes = jax.eval_shape(lambda *own: automatic(*own, out_sharding=jax.P()), *arrays)
        specs = jax.tree.map(lambda x: split.get(x.shape, jax.P()), shapes)
        return automatic(*arrays, out_sharding=specs)
