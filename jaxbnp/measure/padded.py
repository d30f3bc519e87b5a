"""Operations on paths, through kernels that are likely to be compiled."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.padding import bucket
from jaxbnp._xla.reuse import Padding, reshaped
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
    slots, axis = _rounded_shape(paths)[-1], len(paths.shape)
    logs = padding.pad(paths.log_weights, slots, axis, -math.inf)
    parts = logs, paths.log_residual, padding.pad(paths.atoms, slots, axis)
    logs, rest, atoms = _by_path(parts, paths, padding)
    return replace(paths, log_weights=logs, log_residual=rest, atoms=atoms, exhausted=None)


def _by_path(values: Any, paths: Paths, padding: Padding) -> Any:
    return padding.pad(values, _rounded_shape(paths)[0]) if paths.shape else values


def at_points(kernel: Callable[..., Array], paths: Paths, x: Any, levels: Any = None) -> Array:
    """`levels` may hold a number for each path and point."""
    (event,), leading = paths.base.atom.shapes, paths.shape
    shape = x.shape[: x.ndim - len(event)]
    size, width = math.prod(shape), paths.base.atom.size
    padding = _choose((kernel, size), paths, (x, levels), width, bucket(size) * width)
    if not padding.is_on:
        return kernel(paths, x) if levels is None else kernel(paths, x, levels)
    inputs = [padding.pad(reshaped(x, (size, *event)), bucket(size))]
    if levels is not None:
        levels = padding.pad(reshaped(levels, (*leading, size)), bucket(size), -1)
        inputs.append(_by_path(levels, paths, padding))
    found = kernel(_padded(paths, padding), *inputs)
    return padding.cut(found, tuple(map(slice, (*leading, size))), leading + shape)


def integrals(kernel: Callable[[Paths, Any], Any], paths: Paths, size: int, shares: Any) -> Any:
    """For a kernel that finds this many numbers for each atom, and sums them for each path."""
    padding = _choose((integrals, size), paths, shares, max(size, paths.base.atom.size), size)
    if not padding.is_on:
        return kernel(paths, shares)
    found = kernel(_padded(paths, padding), _by_path(shares, paths, padding))
    return padding.cut(found, tuple(map(slice, paths.shape)))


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
