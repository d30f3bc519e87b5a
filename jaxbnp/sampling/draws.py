"""The jitted kernels behind `Sampler`'s calls, on checked arguments."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._support.checks import NON_NEGATIVE, Shape, nan_unless
from jaxbnp._support.padding import padded_size
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.exps import exp_once
from jaxbnp._xla.kernels import long_kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp._xla.sorts import mend_order
from jaxbnp.base import Base, selection
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.measure.cdf import NO_STEP_GRADIENT
from jaxbnp.measure.random_measure import placed
from jaxbnp.methods import Method
from jaxbnp.sampling.batching import over_paths
from jaxbnp.sampling.law import Law
from jaxbnp.sampling.observed import atom_dtype
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.noise import KeyNoise

SUM_TOLERANCE = 1e-4
_DIVERSITY_SCRATCH = 4
_NO_DIVERSITY_GRADIENT = "sample_diversity has no gradient; sum over the weights of sample_weights"


def num_fixed(law: Law) -> int:
    return 0 if law.fixed_atoms is None else len(jax.tree.leaves(law.fixed_atoms)[0])


def slots(law: Law, method: Method) -> int:
    """The number of atoms in a path."""
    return method.size + num_fixed(law)


def width(law: Law, drawn: int) -> int:
    """The atoms that a path holds while it is drawn, which padding the fixed ones leaves alone."""
    return drawn + padded_size(num_fixed(law))


def with_fixed_atoms(law: Law, drawn: Any, shape: Shape) -> Any:
    """Put the law's fixed atoms before those drawn for each path."""

    def join(fixed: Array, drawn: Array) -> Array:
        dtype = atom_dtype(fixed.dtype, drawn.dtype, law.dtype)
        seen = jnp.broadcast_to(fixed, shape + fixed.shape)
        return jnp.concatenate([seen.astype(dtype), drawn.astype(dtype)], len(shape))

    return drawn if law.fixed_atoms is None else jax.tree.map(join, law.fixed_atoms, drawn)


def _draw_weights(construction: Construction, noise: KeyNoise) -> Weights:
    return construction.draw(noise)


def _draw_atoms(law: Law, base: Base, method: Method, stream: Stream, shape: Shape) -> Any:
    return with_fixed_atoms(law, base.sample(stream, shape, method.size), shape)


@long_kernel(2, 3)
def weights(law: Law, key: Array, shape: Shape, method: Method) -> Weights:
    return over_paths(law, _draw_weights, key, shape, width(law, method.size), method)


@long_kernel(2, 3)
def measures(law: Law, key: Array, shape: Shape, method: Method) -> RandomMeasure:
    def place(drawn: Weights, stream: Stream, shape: Shape) -> tuple[Weights, Any]:
        return drawn, _draw_atoms(law, law.base_measure, method, stream, shape)

    size = width(law, method.size)
    drawn, atoms = over_paths(law, _draw_weights, key, shape, size, method, place=place)
    return placed(drawn, atoms, law.base_measure)


@long_kernel(3, 4)
def diversity(law: Law, key: Array, orders: Array, shape: Shape, seen: int) -> Array:
    def draw(rows: Law, noise: KeyNoise) -> Array:
        numbers = rows.draw_all_jumps(noise).hill_numbers(
            NON_NEGATIVE.or_nan(constant(orders).ravel())
        )
        return numbers.reshape(noise.paths, *orders.shape)

    numbers = over_paths(constant(law), draw, key, shape, _DIVERSITY_SCRATCH * (seen + 512))
    return refuse_gradient(numbers, (law, orders), _NO_DIVERSITY_GRADIENT)


def _by_member(levels: Array, base: Base) -> Array:
    members = math.prod(base.batch_shape)
    return levels.reshape(members, levels.size // members)


@long_kernel(3, 4)
def cdf_by_levels(law: Law, key: Array, x: Array, shape: Shape, method: Method) -> Array:
    """An atom lies below x exactly when its uniform lies below H(x), so H is never drawn."""
    base = law.base_measure
    levels = _by_member(base.cdf(x), base)

    def draw(construction: Construction, noise: KeyNoise, members: Array) -> Array:
        cdf = construction.uniform_cdf(noise, levels[members])
        return cdf.reshape(noise.paths, *x.shape)

    return over_paths(law, draw, key, shape, method.size + x.size, method, by_member=True)


@long_kernel(3, 4)
def cdf_by_atoms(law: Law, key: Array, x: Array, shape: Shape, method: Method) -> Array:
    def draw(construction: Construction, noise: KeyNoise, members: Array) -> Array:
        base = selection.select(law.base_measure, members)
        weights = construction.draw(noise)
        atoms = _draw_atoms(law, base, method, noise.stream, weights.shape)
        return placed(weights, atoms, base).cdf(x)

    size = width(law, method.size + x.size)
    return over_paths(law, draw, key, shape, size, method, by_member=True)


def _from_log_masses(
    finish: Callable[[Array], Array],
    law: Law,
    key: Array,
    base_masses: Array,
    cells: Any,
    shape: Shape,
) -> Array:
    """`base_masses` is a vector, or one for each member of the batch of bases."""
    batch, k = law.base_measure.batch_shape if base_masses.ndim > 1 else (), base_masses.shape[-1]
    base_masses = jnp.broadcast_to(base_masses, (*batch, k)).reshape(-1, k)
    total = base_masses.sum(axis=1, keepdims=True)
    valid = (base_masses >= 0).all(axis=1, keepdims=True) & (jnp.abs(total - 1) <= SUM_TOLERANCE)

    def draw(rows: Law, noise: KeyNoise, members: Array) -> Array:
        own = members if len(base_masses) > 1 else jnp.zeros(1, members.dtype)
        log_masses = rows.draw_log_masses(noise, (base_masses / total)[own], cells)
        return nan_unless(valid[own], finish(log_masses))

    return over_paths(law, draw, key, shape, k, by_member=True)


@long_kernel(4)
def masses(law: Law, key: Array, base_masses: Array, cells: Any, shape: Shape) -> Array:
    return _from_log_masses(jax.nn.softmax, law, key, base_masses, cells, shape)


@long_kernel(3)
def exact_cdf(law: Law, key: Array, x: Array, shape: Shape) -> Array:
    base, points, fixed = law.base_measure, constant(x.ravel()), law.fixed_atoms
    order = jnp.argsort(points)
    levels = constant(base).cdf(points[order])
    known = ~jnp.isnan(levels)
    # Whatever the base makes of it, the cells after an infinite point are empty.
    edges = _by_member(constant(jnp.where(known, levels, 0)), base)
    edges = lax.cummax(jnp.where(points[order][None] == jnp.inf, 1, edges), axis=1)
    cells = None if fixed is None else jnp.searchsorted(points[order], fixed.astype(x.dtype))
    base_masses = jnp.diff(jnp.pad(edges, ((0, 0), (1, 1)), constant_values=(0, 1)))
    base_masses = base_masses.reshape(*base.batch_shape, -1)
    rank = jnp.argsort(order)

    def summed(log_masses: Array) -> Array:
        largest = constant(log_masses).max(axis=1, keepdims=True)
        sums = jnp.cumsum(exp_once(log_masses - largest), axis=1)
        if sums.shape[1] > 16:
            sums = -mend_order(-sums)  # XLA sums longer rows in blocks, which can make them dip.
        below, total = sums[:, :-1], sums[:, -1:]
        # XLA multiplies by the total's reciprocal, which can fall short of 1.
        return jnp.where(below == total, 1, below / total)[:, rank]

    values = _from_log_masses(summed, law, key, base_masses, cells, shape)
    values = nan_unless(jnp.broadcast_to(known[..., rank], values.shape), values)
    moving = (x, base, fixed, levels)
    return refuse_gradient(values.reshape(values.shape[:-1] + x.shape), moving, NO_STEP_GRADIENT)
