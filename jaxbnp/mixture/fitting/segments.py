"""A stretch of one chain, compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla.unpromised import quick_to_compile
from jaxbnp.mixture.fitting.hyperpriors import move_parameters
from jaxbnp.mixture.kernel import Kernel, Snapshot
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

# A chain asks for more slots while it still has this many, so that a move is hardly ever refused.
SPARE_SLOTS = 4
_FEW_ITEMS = 200


class Chain(NamedTuple):
    state: Any
    prior: Process


class Segment(NamedTuple):
    chain: Chain
    steps: Array
    """How many were taken. A chain stops early if it is crowded or has failed."""
    is_crowded: Array
    has_failed: Array
    traces: dict[str, Array]
    snapshots: Snapshot


def _record(kernel: Kernel, chain: Chain) -> tuple[dict[str, Array], Snapshot]:
    snapshot = kernel.snapshot(chain.state)
    counts, logs = snapshot.counts, kernel.probe(snapshot)
    shares = (counts / counts.sum(dtype=counts.dtype)).astype(logs.dtype)[:, None]
    terms = jnp.where(shares > 0, jnp.log(shares) + logs, -jnp.inf)
    traces = {
        "num_clusters": jnp.sum(counts > 0, dtype=jnp.int32),
        "log_score": jax.nn.logsumexp(terms, axis=0).mean(),
    }
    small = jnp.uint8 if len(counts) <= 256 else jnp.uint16 if len(counts) <= 2**16 else jnp.int32
    return traces | chain.prior.parameters, snapshot._replace(labels=snapshot.labels.astype(small))


def _num_components(stream: Stream, segment: Segment) -> dict[str, Array]:
    """For all the steps at once, if the prior has a finite number."""
    prior, traces, seen = segment.chain.prior, segment.traces, segment.snapshots.seen
    taken = jnp.minimum(jnp.arange(len(seen), dtype=jnp.int32), segment.steps - 1)[:, None]
    law = prior.with_parameters(*(traces[name][taken] for name in prior.domains)).partition_law
    n, k = (x[taken].astype(prior.dtype) for x in (seen.sum(axis=1), traces["num_clusters"]))
    unseen = law.draw_num_unseen(KeyNoise(stream, len(seen)), n, k)
    return {} if unseen is None else {"num_components": (k + unseen)[:, 0].astype(jnp.int32)}


def _run_segment(
    kernel: Kernel, key: Array, chain: Chain, start: Array, steps: Array, length: int, learns: bool
) -> Segment:
    """Take up to `steps` ≤ `length` steps. Each one's key comes from its number."""
    stream = Stream.from_key(key, chain.prior.dtype)

    def step(so_far: Segment) -> Segment:
        state, prior = so_far.chain
        own = stream.child(start + so_far.steps)
        if learns:
            prior = move_parameters(own.key(), prior, kernel.snapshot(state).seen)
        state, was_full, has_failed = kernel.step(own.key(), state, prior)
        new = traces, snapshot = _record(kernel, Chain(state, prior))
        records = jax.tree.map(
            lambda old, x: lax.dynamic_update_index_in_dim(old, x, so_far.steps, 0),
            (so_far.traces, so_far.snapshots),
            new,
        )
        is_crowded = was_full | (traces["num_clusters"] > len(snapshot.counts) - SPARE_SLOTS)
        return Segment(Chain(state, prior), so_far.steps + 1, is_crowded, has_failed, *records)

    shapes = jax.eval_shape(_record, kernel, chain)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    first = Segment(chain, jnp.int32(0), jnp.bool_(False), jnp.bool_(False), *blank)
    last = lax.while_loop(lambda s: (s.steps < steps) & ~s.is_crowded & ~s.has_failed, step, first)
    return last._replace(traces=last.traces | _num_components(stream.child(start), last))


def segment_runner(n: int) -> Callable[..., Segment]:
    """With few items, a fit's time goes to compiling."""
    options = quick_to_compile() if n < _FEW_ITEMS else None
    return jax.jit(_run_segment, static_argnames=("length", "learns"), compiler_options=options)
