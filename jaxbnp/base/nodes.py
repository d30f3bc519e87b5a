"""Where to evaluate a function, to integrate it against each kind of law on the line."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.floats import epsilon, tiny
from jaxbnp._xla.derivative import constant
from jaxbnp.base import rules
from jaxbnp.base.mapped import Mapped
from jaxbnp.base.marginals import (
    Continuous,
    Counting,
    Finite,
    Function,
    Marginal,
    Mixed,
    MixedFamily,
    Unavailable,
    cast,
)
from jaxbnp.base.rules import Bulk, Rule, Sum, Tail

# Each tail holds this much. It is integrated through the density, which unlike a probability
# near 1 keeps its digits however far out it is read.
_TAIL_MASS = 2.0**-9
# Unequal tails keep every point off the median, where a function such as log |x| has its pole.
_UPPER_TAIL_MASS = 1.0625 * _TAIL_MASS
_CELLS = 2**14
_INTEGERS_IN_A_TAIL = 2**12


@singledispatch
def rules_for(law: Marginal, like: Array) -> list[Rule]:
    """Rules whose integrals add up to that against the law. `like` is shaped as its batch."""
    raise Unavailable("its atoms are not numbers")


def _column(vector: np.ndarray, like: Array) -> Array:
    """The vector along a new first axis, for every member."""
    column = jnp.asarray(vector, like.dtype).reshape(-1, *(1,) * like.ndim)
    return jnp.broadcast_to(column, (len(vector), *like.shape))


def _share(value: float, like: Array) -> Array:
    return jnp.full_like(like, value)[None]


def _tail(
    log_density: Function, start: Array, step: Array, bound: Any, like: Array
) -> tuple[Array, Array]:
    """Points from `start` toward `bound`, at first `step` apart for each unit of time, and the logs
    of their weights. Their distance from the start grows, or from the bound falls, as e^time.
    """
    times = _column(rules.tail_times(like.dtype)[0], like)
    start, step, bound = (cast(x, times) for x in (start, constant(step), bound))
    is_bounded, sign, log_step = jnp.isfinite(bound), jnp.sign(step), jnp.log(abs(step))
    bound = jnp.where(is_bounded, bound, 0)
    room = jnp.where(is_bounded, jnp.maximum(sign * (bound - start), tiny(start)), 1)

    def place(times: Array) -> tuple[Array, Array]:
        free = jnp.exp(log_step + times) * -jnp.expm1(-times)
        squeeze = 1 + jnp.where(is_bounded, free / room, 0)
        near_bound = is_bounded & (squeeze > 2)
        x = jnp.where(near_bound, bound - sign * (room / squeeze), start + sign * (free / squeeze))
        return x, cast(log_density(x), x) + log_step + times - 2 * jnp.log(squeeze)

    x, log_weights = constant(place(times))
    apart = ~is_bounded | (sign * (bound - x) > 1e3 * (epsilon(x) * abs(bound) + tiny(x)))
    usable = jnp.isfinite(x) & apart & (log_weights > 2 * math.log(tiny(x))) & (log_weights < 99)
    x, log_weights = place(jnp.where(usable, times, 0))
    return jnp.where(usable, x, start)[None], jnp.where(usable, log_weights, -jnp.inf)[None]


@rules_for.register
def _continuous(law: Continuous, like: Array) -> list[Rule]:
    bulk = 1 - _TAIL_MASS - _UPPER_TAIL_MASS
    places = _TAIL_MASS + bulk * rules.bulk_places()
    further = [_TAIL_MASS / 2, 1 - _UPPER_TAIL_MASS / 2, 2 * _TAIL_MASS, 1 - 2 * _UPPER_TAIL_MASS]
    x = law.quantile(_column(np.concatenate([places, further]), like))
    x, beyonds, insides = jnp.split(x, [len(places), len(places) + 2])
    found: list[Rule] = [Bulk(x[None], _share(bulk, like))]
    ends = (x[0], x[-1]), beyonds, insides, law.bounds(), (_TAIL_MASS, _UPPER_TAIL_MASS)
    for start, beyond, inside, bound, mass in zip(*ends, strict=True):
        step = jnp.where(beyond == start, 1e-9, beyond - start)
        points, log_weights = _tail(law.log_density, start, step, bound, like)
        log_weights = jnp.where((beyond == start)[None, None], -jnp.inf, log_weights)
        points, log_weights = points.at[0, -1].set(inside), log_weights.at[0, -1].set(-jnp.inf)
        found.append(Tail(points, _share(mass, like), log_weights - math.log(mass), True))
    return found


@rules_for.register
def _counting(law: Counting, like: Array) -> list[Rule]:
    # Cells of one integer while they last, or of equal mass where that makes them wider.
    quantiles = law.quantile(_column(np.linspace(_TAIL_MASS, 1 - _TAIL_MASS, _CELLS), like))
    first, last = quantiles[:1], quantiles[-1:]
    edges = jnp.minimum(jnp.maximum(quantiles, first + _column(np.arange(_CELLS), like)), last)
    edges = jnp.concatenate([first - 1, edges])
    # Rounding the middles down and up in turn leaves no bias.
    middles = (edges[:-1] + 1 + edges[1:]) / 2 + _column(np.arange(_CELLS) % 2 / 2, like)
    middles, whole = jnp.minimum(jnp.floor(middles), edges[1:]), _share(1, like)
    levels = law.cdf(edges)
    found: list[Rule] = [Sum(middles[None], whole, jnp.diff(levels, axis=0)[None])]

    def log_mass(x: Array) -> Array:
        inside = (x >= cast(law.lower, x)) & (x <= cast(law.upper, x))
        k = jnp.where(inside, jnp.round(x), cast(first, x))
        found = cast(law.log_mass(k), x)  # Far out, a difference of cdfs may give NaN.
        return jnp.where(inside & (found == found), found, -jnp.inf)

    for start, sign, mass in ((first, -1, levels[:1]), (last, 1, 1 - levels[-1:])):
        k = start + sign * _column(np.arange(1, _INTEGERS_IN_A_TAIL + 1), like)
        masses = jnp.exp(log_mass(k))
        near = Sum(jnp.where(masses > 0, k, start)[None], whole, masses[None])
        step = sign * (last - first + _INTEGERS_IN_A_TAIL)
        points, log_weights = _tail(log_mass, k[-1] + sign / 2, step, sign * jnp.inf, like)
        points = jnp.where(log_weights > -jnp.inf, jnp.round(points), start[None])
        far = Tail(points, whole, log_weights, normalized=False)
        # A library's masses lose digits at large counts, so the cdf fixes their total if it can.
        total = masses.sum(axis=0)[None] + far.apply(jnp.ones_like(points)[..., None]).value[..., 0]
        share = jnp.where((mass > 1e-4) & (total > 0), mass / total, 1)
        found += [replace(near, share=share), replace(far, share=share)]
    return found


@rules_for.register
def _finite(law: Finite, like: Array) -> list[Rule]:
    template = jnp.zeros((*like.shape, law.values.shape[-1]), like.dtype)
    values, masses = (jnp.moveaxis(cast(x, template), -1, 0) for x in (law.values, law.masses))
    return [Sum(values[None], _share(1, like), (masses / masses.sum(0, keepdims=True))[None])]


@rules_for.register
def _mapped(law: Mapped, like: Array) -> list[Rule]:
    return [
        replace(rule, points=cast(law.forward(rule.points), rule.points))
        for rule in rules_for(law.inner, like)
    ]


def _weights(law: Mixed | MixedFamily, like: Array) -> Array:
    weights = cast(law.weights, jnp.zeros((*like.shape, law.weights.shape[-1]), like.dtype))
    return weights / weights.sum(axis=-1, keepdims=True)


@rules_for.register
def _mixed(law: Mixed, like: Array) -> list[Rule]:
    weights = _weights(law, like)
    return [
        replace(rule, share=rule.share * weights[None, ..., i])
        for i, part in enumerate(law.components)
        for rule in rules_for(part, like)
    ]


@rules_for.register
def _mixed_family(law: MixedFamily, like: Array) -> list[Rule]:
    weights = _weights(law, like)

    def as_copies(x: Array) -> Array:
        return lax.collapse(jnp.moveaxis(x, -1, 0), 0, 2)

    return [
        jax.tree.map(as_copies, replace(rule, share=rule.share * weights[None]))
        for rule in rules_for(law.components, weights)
    ]
