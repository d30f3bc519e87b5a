"""Vectorised rejection sampling that redraws only what was rejected."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import Shape
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import even_size, fill_blocks, on_cpu
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.stacks import Stack, serve, stack_of
from jaxbnp.variates.stream import Stream

Attempt = tuple[Array, Array]
"""Candidates, and which of them are rejected."""

_MAX_LANES = 2**14
_WORTH_RUNS = 2**17
# Every proposal here is accepted over a quarter of the time, so a valid draw never gets this far.
_MAX_TRIES = 256


def _marked(candidates: Array, rejected: Array) -> Array:
    """The candidates, with +inf for the rejected."""
    # One output that ends in a division, so that XLA computes it once.
    return jnp.where(rejected, 1, candidates) / (~rejected).astype(candidates.dtype)


class Proposal(NamedTuple):
    uniforms: int
    propose: Callable[..., Attempt]
    """From that many rows of signed uniforms and the parameters."""
    worth_stacking: int = 2**13
    """From this many elements on. That is fewer for a proposal that often fails."""


def redraw_all(attempt: Callable[[Array], Attempt], stream: Stream, shape: Shape) -> Array:
    """Make attempts, numbered from 0, for every element until all are accepted.

    This suits a GPU, where idle lanes cost little, and proposals that hardly ever fail.
    """

    def next_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round, values, _ = state
        values = jnp.where(values == jnp.inf, _marked(*attempt(round)), values)
        return round + 1, values, (round < _MAX_TRIES) & jnp.any(values == jnp.inf)

    start = jnp.int32(0), jnp.full(shape, jnp.inf, stream.dtype), jnp.bool_(True)
    _, values, _ = loops.while_loop(lambda state: state[2], next_round, start)
    return jnp.where(values == jnp.inf, jnp.nan, values)


@dataclass(frozen=True)
class _Attempts:
    """Each is the same wherever it is made, so every route gives the same draws."""

    propose: Callable[..., Attempt]
    uniforms: Callable[..., Array]
    parameters: list[Array]
    """Scalars, or arrays with an entry for each element."""

    def everywhere(self, number: Array) -> Attempt:
        return self.propose(self.uniforms(number), *self.parameters)

    def at(self, number: Array, index: Array, take: Callable[[Array], Array]) -> Array:
        """Marked candidates for the elements at a flat index, whose parameters `take` picks."""
        own = [take(p.ravel()) if p.ndim else p for p in self.parameters]
        return _marked(*self.propose(self.uniforms(number, index), *own))


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _first_candidates(attempts: _Attempts, size: int) -> Array:
    """From runs of neighbours, which need no gather or scatter. It gains 1.15 on gamma draws."""
    lanes = even_size(size, _MAX_LANES)

    def run(_: Array, start: Array) -> Array:
        take = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=lanes)
        return attempts.at(jnp.int32(0), start + lax.iota(jnp.int32, lanes), take)

    return fill_blocks(run, size, lanes)


def _first_of_laps(candidates: Array, served: Array) -> Array:
    """For each of the first `served` lanes, the first accepted of every `served`-th from it."""

    def look_ahead(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, found = state
        padded = lax.pad(found, found.dtype.type(np.inf), [(0, len(found), 0)])
        later = lax.dynamic_slice_in_dim(padded, reach, len(found), allow_negative_indices=False)
        return 2 * reach, lax.select(found == jnp.inf, later, found)

    first = jnp.maximum(served, 1), candidates  # Under `vmap`, a finished member serves none.
    return loops.while_loop(lambda state: state[0] < len(candidates), look_ahead, first)[1]


class _Pass(NamedTuple):
    """One turn through the waiting elements. The rejected pile up behind it, for the next."""

    tries: Array
    """The attempts that each has had in earlier passes."""
    length: Array
    done: Array
    rejected: Stack


def _first_pass(attempts: _Attempts, stream: Stream, shape: Shape) -> _Pass:
    size, blank = math.prod(shape), jnp.full(shape, jnp.inf, stream.dtype)
    tries = zero = jnp.int32(0)
    if stream.wanted is not None:
        stack = stack_of(jnp.where(stream.wanted, blank, 0).ravel())
    elif size < _WORTH_RUNS:
        stack = Stack(jnp.int32(size), lax.iota(jnp.int32, size), blank.ravel())
    else:
        tries, stack = jnp.int32(1), stack_of(_first_candidates(attempts, size))
    return _Pass(tries, stack.height, zero, stack._replace(height=zero))


def _from_a_stack(attempts: _Attempts, stream: Stream, shape: Shape) -> Array:
    """Each round serves a run of the waiting elements, among which only the wanted are.

    When few are left, each makes several attempts, so that the last rounds are not spent on one.
    """
    # A round has a fixed cost, and the last ones are mostly idle.
    lanes = min(1 << (16 * math.isqrt(math.prod(shape))).bit_length(), _MAX_LANES)

    def next_round(state: _Pass) -> _Pass:
        tries, length, done, stack = state
        served, lane = jnp.minimum(length - done, lanes), lax.iota(jnp.int32, lanes)
        # Quicker than `//`.
        lap = ((lane.astype(jnp.float32) + 0.5) / served.astype(jnp.float32)).astype(jnp.int32)
        index = _take(stack.waiting, done + lane - served * lap)
        candidates = attempts.at(tries + lap, index, partial(_take, index=index))
        stack = serve(stack, served, index, _first_of_laps(candidates, served))
        laps, zero = jnp.maximum(lax.div(np.int32(lanes), length), 1), jnp.zeros_like(done)
        going_on = tries, length, done + served, stack.height
        anew = tries + laps, stack.height, zero, zero
        tries, length, done, height = map(
            partial(lax.select, done + served < length), going_on, anew
        )
        return _Pass(tries, length, done, stack._replace(height=height))

    def unfinished(state: _Pass) -> Array:
        return (state.tries <= _MAX_TRIES) & (state.length > 0)

    first = _first_pass(attempts, stream, shape)
    values = loops.while_loop(unfinished, next_round, first).rejected.values
    return jnp.where(values == jnp.inf, jnp.nan, values).reshape(shape)


def rejection_sample(proposal: Proposal, stream: Stream, shape: Shape, *parameters: Array) -> Array:
    """Each element's first accepted candidate, by any route. It carries no gradient.

    NaN parameters must not be rejected.
    """
    own = [
        p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, shape) for p in constant(parameters)
    ]
    attempts = _Attempts(proposal.propose, stream.attempts(proposal.uniforms, shape), own)
    if on_cpu() and math.prod(shape) >= proposal.worth_stacking:
        return _from_a_stack(attempts, stream, shape)
    return redraw_all(attempts.everywhere, stream, shape)
