"""A first state. Any would do in the end, so this only aims to start near the data."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp.mixture.general import laplace
from jaxbnp.mixture.general.target import Groups, Target, totals
from jaxbnp.mixture.state import State, choose, packed, put, take
from jaxbnp.variates.stream import Stream

_TRIES = 64
_NEWTON_STEPS = 12
_FIRST_CLUSTERS = 12


def _fitted_atoms(target: Target, groups: Groups, count: int, drawn: Any) -> Any:
    """For each group, the best of some draws of the base, then Newton's steps from there."""
    space, group = target.space, jnp.arange(count)

    def better(turn: Array, best: tuple[Any, Array]) -> tuple[Any, Array]:
        atoms = take(drawn, turn * count + group)
        # So that fewer impossible items count as better.
        fits = jnp.nan_to_num(target.of_items(atoms, groups.of_item), nan=-1e20).clip(-1e20)
        score = totals(fits, groups, count)
        return choose(score > best[1], atoms, best[0]), jnp.maximum(score, best[1])

    start = take(drawn, group), jnp.full(count, -jnp.inf, space.dtype)
    atoms = lax.fori_loop(0, _TRIES, better, start)[0]
    if not (space.size and target.is_smooth):
        return atoms
    spread = space.spread(jax.vmap(space.to_point)(take(drawn, jnp.arange(16))))
    points = lax.fori_loop(
        0,
        _NEWTON_STEPS,
        lambda _, points: laplace.climb(target, points, groups, spread).centre,
        jax.vmap(space.to_point)(atoms),
    )
    return choose(jnp.isfinite(points).all(axis=1), jax.vmap(space.to_atom)(points)[0], atoms)


def first_state(stream: Stream, target: Target, capacity: int, labels: Array | None) -> State:
    """With no labels, a few items found clusters, and the rest join whichever suits them best."""
    steps, n = jnp.int32(0), target.likelihood.n
    if labels is not None:
        drawn = target.space.draw(stream, _TRIES * capacity)
        return packed(labels, _fitted_atoms(target, Groups(labels), capacity, drawn), steps)
    count = max(min(_FIRST_CLUSTERS, capacity // 2, n), 1)
    drawn = target.space.draw(stream, max(_TRIES * count, capacity))
    founders = lax.top_k(stream.uniform((n,)), count)[1]
    index = jnp.zeros(n, jnp.int32).at[founders].set(jnp.arange(count, dtype=jnp.int32))
    weights = jnp.zeros(n, stream.dtype).at[founders].set(1)
    atoms = _fitted_atoms(target, Groups(index, weights), count, drawn)
    fits = jnp.nan_to_num(lax.map(target.of_one, atoms), nan=-jnp.inf, neginf=-jnp.inf)
    atoms = put(take(drawn, jnp.arange(capacity)), jnp.arange(count), atoms)
    return packed(fits.argmax(axis=0).astype(jnp.int32), atoms, steps)
