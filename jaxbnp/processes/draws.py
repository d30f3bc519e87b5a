"""The jitted kernels behind `Sampler`'s calls, on checked arguments."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import Shape, nan_unless
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.sorts import mend_order
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.measure.cdf import NO_STEP_GRADIENT
from jaxbnp.methods import Method
from jaxbnp.processes.batching import over_paths
from jaxbnp.processes.law import Law
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

SUM_TOLERANCE = 1e-4


def slots(law: Law, method: Method) -> int:
    """The number of atoms in a path."""
    return method.size + (0 if law.fixed_atoms is None else len(law.fixed_atoms))


def base_levels(law: Law, x: Array) -> Array:
    levels = law.base_measure.cdf(x)
    if levels is None:
        raise ValueError(
            "this needs the cdf of the base, which has none; give a TFP or NumPyro "
            "distribution with a cdf, or use sample_masses with the cells' base masses"
        )
    return levels


def _place(law: Law, weights: Weights, stream: Stream) -> RandomMeasure:
    fixed, n = law.fixed_atoms, weights.log_weights.shape[-1]
    atoms = law.base_measure.sample(
        stream, (*weights.shape, n - (0 if fixed is None else len(fixed)))
    )
    if fixed is not None:
        dtype = np.promote_types(fixed.dtype, atoms.dtype)
        dtype = dtype if fixed.dtype.kind == atoms.dtype.kind else law.dtype
        seen = jnp.broadcast_to(fixed, weights.shape + fixed.shape)
        atoms = jnp.concatenate([seen.astype(dtype), atoms.astype(dtype)], len(weights.shape))
    return RandomMeasure.from_weights(weights, atoms, law.base_measure)


def _draw_weights(law: Law, stream: Stream, leading: Shape, method: Method) -> Weights:
    def draw(rows: Law, noise: KeyNoise) -> Weights:
        return rows.construction(method).draw(noise)

    return over_paths(law, draw, stream, leading, slots(law, method), method)


@partial(jax.jit, static_argnums=(2, 3))
def weights(law: Law, key: Array, leading: Shape, method: Method) -> Weights:
    return _draw_weights(law, Stream.from_key(key, law.dtype), leading, method)


@partial(jax.jit, static_argnums=(2, 3))
def measures(law: Law, key: Array, leading: Shape, method: Method) -> RandomMeasure:
    stream = Stream.from_key(key, law.dtype)
    return _place(law, _draw_weights(law, stream, leading, method), stream)


@partial(jax.jit, static_argnums=(3, 4))
def method_cdf(law: Law, key: Array, x: Array, leading: Shape, method: Method) -> Array:
    def draw(rows: Law, noise: KeyNoise) -> Array:
        construction, base = rows.construction(method), law.base_measure
        levels = None if base.event_shape or law.fixed_atoms is not None else base.cdf(x)
        if levels is None:
            return _place(law, construction.draw(noise), noise.stream).cdf(x)
        # An atom lies below x exactly when its uniform lies below H(x), so H is never drawn.
        return construction.uniform_cdf(noise, levels.ravel()).reshape(-1, *x.shape)

    stream = Stream.from_key(key, law.dtype)
    return over_paths(law, draw, stream, leading, slots(law, method) + x.size, method)


@partial(jax.jit, static_argnums=4)
def masses(law: Law, key: Array, base_masses: Array, cells: Any, leading: Shape) -> Array:
    total = base_masses.sum()
    valid = (base_masses >= 0).all() & (jnp.abs(total - 1) <= SUM_TOLERANCE)

    def draw(rows: Law, noise: KeyNoise) -> Array:
        log_masses = rows.draw_log_masses(noise, base_masses / total, cells)
        return nan_unless(valid, jax.nn.softmax(log_masses))

    atoms = base_masses.size + (0 if cells is None else cells.size)
    return over_paths(law, draw, Stream.from_key(key, law.dtype), leading, atoms)


@partial(jax.jit, static_argnums=3)
def exact_cdf(law: Law, key: Array, x: Array, leading: Shape) -> Array:
    if law.base_measure.event_shape:
        raise ValueError("an exact cdf needs scalar atoms; pass a method, or use sample_masses")
    points = constant(x.ravel())
    order = jnp.argsort(points)
    levels = constant(base_levels(law, points[order]))
    known = ~jnp.isnan(levels)
    edges = lax.cummax(jnp.clip(jnp.where(known, levels, 0), 0, 1))
    fixed = law.fixed_atoms
    cells = None if fixed is None else jnp.searchsorted(points[order], fixed.astype(x.dtype))
    base_masses = jnp.diff(jnp.pad(edges, 1, constant_values=(0, 1)))
    sums = jnp.cumsum(masses(law, key, base_masses, cells, leading), axis=-1)
    if sums.shape[-1] > 16:
        sums = -mend_order(-sums)  # XLA sums longer rows in blocks, which rounding can make dip.
    rank = jnp.argsort(order)
    values = (sums[..., :-1] / sums[..., -1:])[..., rank]
    values = nan_unless(jnp.broadcast_to(known[rank], values.shape), values)
    return refuse_gradient(
        values.reshape(leading + x.shape), (x, law.base_measure, fixed), NO_STEP_GRADIENT
    )
