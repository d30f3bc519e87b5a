"""One step of a chain: which moves it makes, and how often.

The moves that apply to a target share a step's time equally, so each runs at a rate that is inverse
to its cost. Costs come from the target's shapes, and turns from the count of steps. Both are
independent of the state, so the choice needs no Hastings correction.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla import loops
from jaxbnp.mixture.groups import SharedMeasure
from jaxbnp.mixture.moves.atoms import ATOMS
from jaxbnp.mixture.moves.base import BASE
from jaxbnp.mixture.moves.collapsed_sweep import COLLAPSED_SWEEP
from jaxbnp.mixture.moves.latent_values import LATENT_VALUES
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.small_clusters import SMALL_CLUSTERS
from jaxbnp.mixture.moves.split_merge import conjugate, general
from jaxbnp.mixture.moves.sweep import SWEEP
from jaxbnp.mixture.slots import sizes_of, take
from jaxbnp.mixture.state import ChainState, Jumps
from jaxbnp.mixture.targets.target import Target
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.processes.process import Process
from jaxbnp.variates.gamma import draw_log_gamma
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_MOVES = (
    BASE,
    conjugate.SPLIT_MERGE,
    general.SPLIT_MERGE,
    LATENT_VALUES,
    SWEEP,
    COLLAPSED_SWEEP,
    SMALL_CLUSTERS,
    ATOMS,
)
_EARLY_FACTOR = 4
# Turns are timed within a cycle of this many steps, which float32 can resolve.
_CYCLE = 1024


def rates(target: Target, least_time: float) -> dict[Move, float]:
    """The turns of each move in a step, which takes at least so many microseconds and a sweep."""
    costs = {move: cost for move in _MOVES if (cost := move.cost(target))}
    costs = {x: cost for x, cost in costs.items() if all(y.replaces is not x for y in costs)}
    share = max(least_time / len(costs), target.pass_cost)
    return {
        x: min(max(share / cost, x.is_in_every_step), x.most_turns) for x, cost in costs.items()
    }


def partition_law(dtype: Any, prior: Process) -> PartitionLaw:
    """In this precision, and NaN if the prior is invalid."""
    parameters = (p.astype(dtype) for p in prior.masked_parameters())
    return prior.with_parameters(*parameters).partition_law


def drawn_jumps(stream: Stream, state: ChainState, target: Target, law: PartitionLaw) -> Jumps:
    if target.grouping and state.seating:
        shared = SharedMeasure.draw(stream, law, target.grouping, state.seating)
        return Jumps(shared.log_jumps, shared.log_odds, law.discount, shared)
    counts = state.counts.astype(stream.dtype)
    n, k = state.counts.sum().astype(stream.dtype), state.num_clusters.astype(stream.dtype)
    logs = draw_log_gamma(stream, jnp.where(counts > 0, counts - law.discount, 1), counts.shape)
    return Jumps(logs, law.draw_log_mass(KeyNoise(stream, 1), n, k), law.discount)


def _spares(stream: Stream, target: Target, shapes: list[tuple[int, int]]) -> list[Any]:
    """All at once, since each use of a base's sampler would compile it again."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pool = target.spares(stream, int(ends[-1]))

    def part(end: int, shape: tuple[int, int], leaf: Array) -> Array:
        return leaf[end - math.prod(shape) : end].reshape(shape + leaf.shape[1:])

    return [jax.tree.map(partial(part, *own), pool) for own in zip(ends, shapes, strict=True)]


def step(
    stream: Stream, state: ChainState, target: Target, least_time: float
) -> tuple[ChainState, MoveInfo]:
    law, capacity = partition_law(stream.dtype, state.prior), len(state.counts)
    usual = rates(target, least_time)
    moves, usual_rates = list(usual), np.array(list(usual.values()), np.float32)
    early_steps, first_turns = np.array([(x.early_steps, x.first_turns) for x in moves], "i4").T
    early_rates = np.where(early_steps > 0, _EARLY_FACTOR * usual_rates, usual_rates)
    most_turns = np.ceil(early_rates).astype(np.int32)
    counts = [move.spares(target.length, capacity) for move in moves]
    spares = _spares(stream, target, list(zip(most_turns.tolist(), counts, strict=True)))

    # A move's turns lie at even intervals, and a step takes those that fall within it, in order.
    own_rates = jnp.where(state.steps < early_steps, early_rates, usual_rates)
    clock, is_new = (state.steps % _CYCLE).astype(np.float32), state.steps == 0
    first, last = (jnp.ceil(x * own_rates).astype(jnp.int32) for x in (clock, clock + 1))
    first, last = first - jnp.where(is_new, first_turns, 0), jnp.minimum(last, first + most_turns)

    def turn(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        number, turns, state, info = loop
        times = jnp.where(turns < last, turns.astype(np.float32) / own_rates, np.inf)
        chosen, own = jnp.where(number < 0, -1, times.argmin()), stream.child(number + 1)
        state = state._replace(jumps=drawn_jumps(own, state, target, law))
        for place, move in enumerate(moves):
            fresh = take(spares[place], turns[place] - first[place])
            state, info = _if(chosen == place, move, own, state, target, fresh, info)
        shared, state = state.jumps.shared, state._replace(counts=sizes_of(state.labels, capacity))
        seating = shared and shared.reseated(own, state.labels, state.jumps.logs)
        state = target.refreshed(own, state._replace(seating=seating, jumps=None))
        return number + 1, turns + (jnp.arange(len(moves)) == chosen).astype(jnp.int32), state, info

    # A new chain's turn -1 makes no move, so that the target draws what its first state lacks.
    start = -is_new.astype(jnp.int32), first, state._replace(prior=None), MoveInfo()
    *_, moved, info = loops.while_loop(lambda loop: jnp.any(loop[1] < last), turn, start)
    return moved._replace(prior=state.prior, steps=state.steps + 1), info


def _if(
    is_due: Array,
    move: Move,
    stream: Stream,
    state: ChainState,
    target: Target,
    spares: Any,
    so_far: MoveInfo,
) -> tuple[ChainState, MoveInfo]:
    """A loop that runs at most once, so that chains under `vmap` skip it together."""

    def once(loop: tuple[Any, ChainState, MoveInfo]) -> tuple[Any, ChainState, MoveInfo]:
        moved, info = move.apply(stream, loop[1]._replace(spares=spares), target)
        return False, moved._replace(spares=None), jax.tree.map(jnp.add, loop[2], info)

    return loops.while_loop(lambda loop: loop[0], once, (is_due, state, so_far))[1:]
