"""One step of the general kernel: sweeps, now and then splits and merges, and then the atoms."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._xla import loops
from jaxbnp.mixture.general.atom_moves import DRAWS_FOR_SCALE, move_atoms
from jaxbnp.mixture.general.split_merge import DRAWS_FOR_SPLITS, split_and_merge
from jaxbnp.mixture.general.sweep import sweep
from jaxbnp.mixture.general.target import Target
from jaxbnp.mixture.groups import Grouping, Seating, SharedMeasure
from jaxbnp.mixture.state import State, choose
from jaxbnp.partitions.law import PartitionLaw
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

# Single items cannot move large clusters, but they move small ones for far less than a split costs.
# So splits come most often among many items, and while a chain is still finding its groups.
_MANY_ITEMS, _EARLY_STEPS = 1000, 400
_STEPS_PER_SPLIT = {False: (25, 50), True: (3, 20)}
# Among few items most moves are births and deaths, of which a sweep tries only some.
_FEW_ITEMS = 64
# With so few items and scalar atoms, splits gain little, and are most of what a step compiles.
_FEW_FOR_SPLITS = 128


class Info(NamedTuple):
    """What happened in one step.

    Args:
        capacity_reached: Whether the slots were all in use, or too few for a move. The chain then
            samples the posterior given that there are at most `capacity` clusters.
        nan_likelihood: Whether a likelihood was NaN or +inf, or the prior's parameters invalid.
            The state is then left as it was, and the chain must not be used.
        log_likelihood: That of all items in the new state. It is -inf until every item is possible.
        splits_and_merges: How many were accepted. None are tried if an atom is one number, and
            there are at most 128 items and no groups.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> gibbs = bnp.mixture.Gibbs(lambda atom, y: -50 * (y - atom) ** 2, capacity=8)
        >>> prior, y = bnp.DirichletProcess(1.0), jax.numpy.array([0.1, 0.2, 0.9])
        >>> keys = jax.random.split(jax.random.key(0))
        >>> _, info = gibbs.step(keys[1], gibbs.init(keys[0], prior, y), prior, y)
        >>> print(info.capacity_reached, info.nan_likelihood)
        False False
    """

    capacity_reached: Array
    nan_likelihood: Array
    log_likelihood: Array
    splits_and_merges: Array


def partition_law(stream: Stream, prior: Process) -> PartitionLaw:
    """In the stream's precision, and NaN if the prior is invalid."""
    parameters = (p.astype(stream.dtype) for p in prior.masked_parameters())
    return prior.with_parameters(*parameters).partition_law


def draw_log_odds(stream: Stream, prior: Process, state: State) -> tuple[Array, Array]:
    """The log odds of one more cluster, given a latent variable; and the discount."""
    law, dtype = partition_law(stream, prior), stream.dtype
    n, k = jnp.asarray(len(state.labels), dtype), state.num_clusters.astype(dtype)
    return law.draw_log_mass(KeyNoise(stream, 1), n, k), law.discount


def _draws_of_the_base(stream: Stream, target: Target, *shapes: Shape) -> list[Any]:
    """All at once, since each use of a base's sampler would compile it again."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    pool = target.space.draw(stream, int(ends[-1]))
    return [
        jax.tree.map(lambda x, at=slice(*own), to=shape: x[at].reshape(to + x.shape[1:]), pool)
        for own, shape in zip(pairwise(ends), shapes, strict=True)
    ]


def advance(
    key: Array,
    before: State,
    prior: Process,
    target: Target,
    grouping: Grouping | None = None,
    seating: Seating | None = None,
) -> tuple[State, Any, Info]:
    """For any form of the likelihood. The second result is the new seating, if there are groups."""
    stream, n = Stream.from_key(key, target.space.dtype), target.likelihood.n
    law = partition_law(stream, prior)
    log_odds = draw_log_odds(stream, prior, before)[0]
    is_invalid = jnp.isnan(jnp.stack(jax.tree.leaves(law)).sum())
    if seating:
        is_invalid |= ~((seating.concentration > 0) & (seating.concentration < jnp.inf))

    sweeps = 4 if n < _FEW_ITEMS else 2
    shapes = (sweeps, n), (DRAWS_FOR_SPLITS,), (len(before.counts) + DRAWS_FOR_SCALE,)
    for_sweeps, for_splits, for_atoms = _draws_of_the_base(stream, target, *shapes)

    def made(move: Any, stream: Stream, fresh: Any, state: State, seating: Any) -> tuple[Any, ...]:
        shared = grouping and SharedMeasure.draw(stream, law, grouping, seating)
        odds = shared.log_odds if shared else log_odds
        state, *found, log_jumps = move(stream, target, odds, law.discount, state, fresh, shared)
        return (state, shared and shared.reseated(stream, state.labels, log_jumps)), *found

    def one_sweep(loop: Any, turn: tuple[Array, Any]) -> Any:
        chain, full, faulty = made(sweep, stream.child(turn[0]), turn[1], *loop[0])
        return (chain, loop[1] | full, loop[2] | faulty), None

    start = (before, seating), before.num_clusters == len(before.counts), is_invalid
    turns = jnp.arange(sweeps, dtype=jnp.int32), for_sweeps
    (chain, full, faulty), moves = loops.scan(one_sweep, start, turns)[0], jnp.int32(0)
    only_sweeps = target.space.size == 1 and n <= _FEW_FOR_SPLITS and not grouping
    if target.space.size and n > 1 and not only_sweeps:

        def in_turn(loop: Any) -> Any:
            return False, *made(split_and_merge, stream, for_splits, *loop[1])

        # A loop, not a conditional, so that chains under `vmap` skip it together.
        period = jnp.where(before.steps < _EARLY_STEPS, *_STEPS_PER_SPLIT[n >= _MANY_ITEMS])
        is_due = before.steps % period == 0
        _, chain, moves, filled = loops.while_loop(
            lambda loop: loop[0], in_turn, (is_due, chain, moves, full)
        )
        full |= filled
    state = move_atoms(stream, target, chain[0], for_atoms)
    log_likelihood = target.of_items(state.atoms, state.labels).sum()
    faulty |= jnp.isnan(log_likelihood)
    state, seating = choose(faulty, (before, seating), (state, chain[1]))
    info = Info(full, faulty, jnp.where(faulty, jnp.nan, log_likelihood), moves)
    return state._replace(steps=before.steps + 1), seating, info
