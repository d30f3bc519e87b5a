"""A stretch of one chain, compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._xla.unpromised import quick_to_compile
from jaxbnp.mixture import schedule
from jaxbnp.mixture.moves.parameters import move_parameters
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.target import TableTarget
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

# A chain asks for more slots while it still has this many, so that a move is hardly ever refused.
SPARE_SLOTS = 4
# Convergence is judged by the density at this many rows.
_PROBES = 64
# The least time of a step, in microseconds, by the rows. Shorter steps would be too alike, since a
# cluster that overlaps another lasts for more sweeps among more rows.
_STEP_TIMES = {100: 600, 400: 1200, 6000: 2700, 25_000: 5500}
_FEW_ITEMS = 1024


class Segment(NamedTuple):
    state: ChainState
    steps: Array
    """How many were taken. A chain stops early if it is crowded or has failed."""
    is_crowded: Array
    has_failed: Array
    traces: dict[str, Array]
    states: ChainState
    """After each step, with no prior and no cache."""


def _log_terms(target: TableTarget, state: ChainState, start: Any, count: int) -> Array:
    """For each slot and each of some items: the cluster's share times its likelihood."""
    logs = target.observed_log_likelihoods(state, start, count)
    shares = (state.counts / state.counts.sum(dtype=jnp.int32)).astype(logs.dtype)[:, None]
    return jnp.where(shares > 0, jnp.log(shares) + logs, -jnp.inf)


def _record(target: TableTarget, state: ChainState) -> tuple[dict[str, Array], ChainState]:
    terms, capacity = _log_terms(target, state, 0, min(_PROBES, target.length)), len(state.counts)
    traces = {"num_clusters": state.num_clusters, "log_score": jax.nn.logsumexp(terms, 0).mean()}
    small = jnp.uint8 if capacity <= 256 else jnp.uint16 if capacity <= 2**16 else jnp.int32
    kept = state._replace(labels=state.labels.astype(small), prior=None, cache=None)
    return traces | state.prior.parameters, kept


def _num_components(stream: Stream, segment: Segment) -> dict[str, Array]:
    """For all the steps at once, if the prior has a finite number."""
    prior, traces, seen = segment.state.prior, segment.traces, segment.states.seen
    taken = jnp.minimum(jnp.arange(len(seen), dtype=jnp.int32), segment.steps - 1)[:, None]
    law = prior.with_parameters(*(traces[name][taken] for name in prior.domains)).partition_law
    n, k = (x[taken].astype(prior.dtype) for x in (seen.sum(axis=1), traces["num_clusters"]))
    unseen = law.draw_num_unseen(KeyNoise(stream, len(seen)), n, k)
    return {} if unseen is None else {"num_components": (k + unseen)[:, 0].astype(jnp.int32)}


def run_segment(
    target: TableTarget, key: Array, state: ChainState, steps: Array, length: int, learns: bool
) -> Segment:
    """Take up to `steps` ≤ `length` steps. Each one's random numbers come from its own number."""
    stream = Stream.from_key(key, target.dtype)
    least_time = np.interp(target.length, list(_STEP_TIMES), list(_STEP_TIMES.values()))

    def step(so_far: Segment) -> Segment:
        state, own = so_far.state, stream.child(so_far.state.steps)
        if learns:
            state = move_parameters(own, state, target)[0]
        state, info = schedule.step(own, state, target, least_time)
        new = traces, _ = _record(target, state)
        records = jax.tree.map(
            lambda old, x: lax.dynamic_update_index_in_dim(old, x, so_far.steps, 0),
            (so_far.traces, so_far.states),
            new,
        )
        is_crowded = info.is_crowded | (state.num_clusters > len(state.counts) - SPARE_SLOTS)
        has_failed = info.has_failed | jnp.isnan(traces["log_score"])
        return Segment(state, so_far.steps + 1, is_crowded, has_failed, *records)

    shapes = jax.eval_shape(_record, target, state)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    first = Segment(state, jnp.int32(0), jnp.bool_(False), jnp.bool_(False), *blank)
    last = lax.while_loop(lambda s: (s.steps < steps) & ~s.is_crowded & ~s.has_failed, step, first)
    return last._replace(traces=last.traces | _num_components(stream.child(state.steps), last))


def jitted(function: Callable[..., Any], target: TableTarget, *static: str) -> Callable[..., Any]:
    """With few items, a fit's time goes to compiling."""
    options = quick_to_compile() if target.length <= _FEW_ITEMS else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
