"""Which moves a step makes, by the size of the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.padding import padded_size
from jaxbnp.processes.process import Process

REST, REASSIGN, SPLIT_AND_MERGE, SMALL_CLUSTERS, REDRAW = range(5)
# Among fewer items a whole sweep is cheap, and among more it is the large clusters that mix slowly.
FOR_SMALL_CLUSTERS = range(1024, 2**15 + 1)
_MOST_MOVES = 16
# A chain that is still finding its groups splits and merges at every step.
_EARLY_STEPS = 100
_COMMON_ODDS = 0.5


def is_one_short_column(n: int, size: int, has_latent_values: bool) -> bool:
    """Compiling is then most of a fit's time. Latent values mix slowly, and need every move."""
    return n <= 256 and size <= 3 and not has_latent_values


def are_births_common(n: int, prior: Process) -> bool:
    """In one short column, clusters then grow and wear away as fast as splits would act."""
    return bool(jax.device_get(prior.partition_law).typical_mass(n, 1) >= _COMMON_ODDS)


def plan_moves(
    n: int, size: int, has_latent_values: bool, is_collapsed: bool, has_groups: bool = False
) -> np.ndarray:
    """In order, and then at least one `REST`. Small data get more sweeps, to save on draws."""
    cost = n * max(size // 16, 1) + size**2 // 16
    if has_groups:
        moves = [REASSIGN] * int(np.clip(10**4 // cost, 1, _MOST_MOVES // 4))
    elif padded_size(n) in FOR_SMALL_CLUSTERS:
        moves = [REASSIGN, SMALL_CLUSTERS] * int(np.clip(10**4 // cost, 1, _MOST_MOVES // 4))
    elif is_collapsed and n < FOR_SMALL_CLUSTERS.start:
        moves = [REASSIGN] * (3 if cost <= 200 else 2)
    else:
        moves = [REASSIGN] * int(np.clip(10**5 // cost, 1, _MOST_MOVES))
    if has_latent_values:
        moves = [move for own in moves[: max(len(moves) // 2, 2)] for move in (REDRAW, own)]
    return np.array([SPLIT_AND_MERGE, *moves] + [REST] * (_MOST_MOVES + 1 - len(moves)), np.int32)


def chance_of_splitting(n: int, size: int, moves: np.ndarray) -> float:
    """It costs several sweeps, but very large data have short chains and need it at each step."""
    # In more dimensions, single items move less.
    of_few = size / 30 if n < FOR_SMALL_CLUSTERS.start else 0
    return float(np.clip(max(np.count_nonzero(moves) / 20, n / 60_000, of_few), 0, 1))


def first_turn(
    uniform: Array, rows: int, moves: Array, chance: Array | None, steps: Array, prior: Process
) -> Array:
    """How many of the moves to skip. The state has no say.

    The move of small clusters can stand in for a whole sweep, unless the prior makes many clusters.
    """
    if chance is None:
        return jnp.int32(1)
    skips_split = (steps >= _EARLY_STEPS) & (uniform > chance)
    if rows not in FOR_SMALL_CLUSTERS:
        return skips_split.astype(jnp.int32)
    n, k = jnp.asarray(10**4, prior.dtype), jnp.full(1, 10, prior.dtype)
    of_sweep = jnp.exp(2 * prior.partition_law.log_odds(n, k)[0]) / 8
    skips_sweep = (moves[2] == SMALL_CLUSTERS) & (uniform > of_sweep)
    return jnp.where(skips_split, 1 + skips_sweep.astype(jnp.int32), 0)
