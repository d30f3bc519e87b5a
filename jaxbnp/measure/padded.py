"""Operations on paths, through kernels that are likely to be compiled."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.padding import bucket
from jaxbnp._xla.reuse import Padding, flattened
from jaxbnp.measure import choosing
from jaxbnp.measure.paths import Paths

# These kernels compile in a fraction of a sampler's time, and padding copies their input.
_COST = 4


def _rounded_shape(paths: Paths) -> Shape:
    """Of the weights. A base that differs from path to path cannot be padded."""
    *leading, n = paths.log_weights.shape
    if leading and not (paths.base.batch_shape or paths.base.stacked_axes):
        leading[0] = bucket(leading[0])
    step = max(bucket(n) // 8, 1)  # A posterior's slots grow with its data, but seldom by much.
    return *leading, -(-n // step) * step


def _choose(
    call: Any, paths: Paths, inputs: Any, for_an_atom: int, for_a_path: int, is_steady: bool = True
) -> Padding:
    """For work that holds this many numbers for each atom, and for each path."""
    *leading, slots = _rounded_shape(paths)
    numbers = math.prod(leading) * max(slots * for_an_atom, for_a_path) * (for_a_path > 0)
    call = call, paths.log_weights.shape, is_steady
    return Padding.choose(call, (paths, inputs), _COST * numbers, numbers, is_steady)


def _padded(paths: Paths, padding: Padding) -> Paths:
    """With weightless atoms, and copies of the last path."""
    shape, axis = _rounded_shape(paths), len(paths.shape)
    logs = padding.pad(paths.log_weights, shape[-1], axis, -math.inf)
    parts = logs, paths.log_residual, padding.pad(paths.atoms, shape[-1], axis)
    logs, rest, atoms = padding.pad(parts, shape[0]) if paths.shape else parts
    return replace(paths, log_weights=logs, log_residual=rest, atoms=atoms, exhausted=None)


def at_points(kernel: Callable[[Paths, Array], Array], paths: Paths, x: Any) -> Array:
    base, shape = paths.base, paths.shape
    is_plain = base.atom.is_scalar and not base.batch_shape and not base.stacked_axes
    padding = _choose((kernel, x.size), paths, x, 1, bucket(x.size) * is_plain)
    if not padding.is_on:
        return kernel(paths, x)
    found = kernel(_padded(paths, padding), padding.pad(flattened(x), bucket(x.size)))
    return padding.cut(found, tuple(map(slice, (*shape, x.size))), shape + x.shape)


def integrals(kernel: Callable[[Paths], Any], paths: Paths, size: int) -> Any:
    """For a kernel that finds this many numbers for each atom, and sums them for each path."""
    padding = _choose((integrals, size), paths, (), max(size, paths.base.atom.size), size)
    if not padding.is_on:
        return kernel(paths)
    return padding.cut(kernel(_padded(paths, padding)), tuple(map(slice, paths.shape)))


def observations(paths: Paths, key: Array, shape: Shape) -> Any:
    base, size = paths.base, math.prod(shape)
    is_steady = not base.stacked_axes and base.adapter.has_steady_draws()
    sizes = base.atom.size, bucket(size) * base.atom.size
    padding = _choose((observations, size), paths, key, *sizes, is_steady)
    if not padding.is_on:
        return choosing.sample(paths, key, shape)

    def cut(leaf: Array) -> Array:
        whole = shape + paths.shape + leaf.shape[1 + len(paths.shape) :]
        return padding.cut(leaf, tuple(map(slice, (size, *paths.shape))), whole)

    return jax.tree.map(cut, choosing.sample(_padded(paths, padding), key, (bucket(size),)))
