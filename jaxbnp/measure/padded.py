"""Operations on paths, through kernels that are likely to be compiled."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.padding import bucket
from jaxbnp._xla.reuse import Padding, flattened
from jaxbnp.measure import choosing
from jaxbnp.measure.paths import Paths


def at_points(kernel: Callable[[Paths, Array], Array], paths: Paths, x: Any) -> Array:
    base, shape, n = paths.base, paths.shape, paths.log_weights.shape[-1]
    is_plain = base.atom.is_scalar and not base.batch_shape and not base.stacked_axes
    # A posterior's slots grow with its data, but seldom by much.
    step = max(bucket(n) // 8, 1)
    slots, rows = -(-n // step) * step, bucket(math.prod(shape[:1]))
    numbers = rows * math.prod(shape[1:]) * max(slots, bucket(x.size)) * (is_plain and x.size > 0)
    # These kernels compile in a fraction of a sampler's time, and padding copies their input.
    padding = Padding.choose((kernel, shape, n, x.size), (paths, x), 4 * numbers, numbers)
    if not padding.is_on:
        return kernel(paths, x)
    parts = (
        padding.pad(paths.log_weights, slots, -1, -math.inf),
        padding.pad(paths.atoms, slots, -1),
    )
    logs, atoms, rest = (
        padding.pad((*parts, paths.log_residual), rows) if shape else (*parts, paths.log_residual)
    )
    padded = replace(paths, log_weights=logs, log_residual=rest, atoms=atoms)
    found = kernel(padded, padding.pad(flattened(x), bucket(x.size)))
    return padding.cut(found, tuple(map(slice, (*shape, x.size))), shape + x.shape)


def observations(paths: Paths, key: Array, shape: Shape) -> Any:
    size = math.prod(shape)
    numbers = bucket(size) * math.prod(paths.shape) * paths.base.atom.size * (len(shape) == 1)
    is_steady = bool(paths.base.stacked_axes) or paths.base.adapter.has_steady_draws()
    call = observations, paths.shape, size, is_steady
    padding = Padding.choose(call, (paths, key), numbers, numbers, is_steady)
    if not padding.is_on:
        return choosing.sample(paths, key, shape)
    return padding.cut(choosing.sample(paths, key, (bucket(size),)), slice(size))
