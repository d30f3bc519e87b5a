"""A first state under any likelihood, in which a few items found clusters and the rest join."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp.mixture.slots import choose, put, take
from jaxbnp.mixture.state import State, packed
from jaxbnp.mixture.targets import laplace
from jaxbnp.mixture.targets.general import GeneralTarget, Members, sums
from jaxbnp.variates.stream import Stream

_TRIES = 64
_NEWTON_STEPS, _REFITS = 12, 3
_FIRST_CLUSTERS = 12
# With a lesser weight, the base would pull a founder's atom inward, perhaps past the next cluster.
_OF_A_FOUNDER = 1e4
# More founders than this share their draws of the base.
_WITH_OWN_DRAWS = 128
# A loss of log likelihood, which for a normal item is that at four deviations.
_WORTH_A_CLUSTER = 8


def fitted_atoms(
    target: GeneralTarget,
    members: Members,
    count: int,
    drawn: Any,
    tries: int = _TRIES,
    steps: int = _NEWTON_STEPS,
) -> Any:
    """For each cluster, the best of some draws of the base, then Newton's steps from there."""
    space, cluster, own = target.space, jnp.arange(count), min(count, _WITH_OWN_DRAWS)

    def better(turn: Array, best: tuple[Any, Array]) -> tuple[Any, Array]:
        atoms = take(drawn, turn * own + cluster % own)
        # So that fewer impossible items count as better.
        fits = jnp.nan_to_num(target.of_items(atoms, members.of_item), nan=-1e20).clip(-1e20)
        score = sums(fits, members, count)
        return choose(score > best[1], atoms, best[0]), jnp.maximum(score, best[1])

    start = take(drawn, cluster % own), jnp.full(count, -jnp.inf, space.dtype)
    atoms = lax.fori_loop(0, tries, better, start)[0]
    return _climbed(target, members, atoms, drawn, steps)


def _climbed(target: GeneralTarget, members: Members, atoms: Any, drawn: Any, steps: int) -> Any:
    space = target.space
    if not (space.size and target.is_smooth):
        return atoms
    spread = space.spread(jax.vmap(space.to_point)(take(drawn, jnp.arange(16))))
    first = jax.vmap(space.to_point)(atoms)

    def climb(_: Array, points: Array) -> Array:
        return laplace.climb(target, points, members, spread, abs(points - first)).centre

    points = lax.fori_loop(0, steps, climb, first)
    return choose(jnp.isfinite(points).all(axis=1), jax.vmap(space.to_atom)(points)[0], atoms)


def _joined(
    target: GeneralTarget, atoms: Any, founders: Array, own: Array, first: int, most: int
) -> Any:
    """Each item's label, and each label's founder.

    The founder that gains most from its `own` atom opens the next cluster. Past the `first` few,
    it must gain much. If there are no more founders than those, each opens one.
    """

    def opened(so_far: tuple[Array, Array, Array], turn: Array) -> tuple[Any, Array]:
        labels, best, among_first = so_far
        losses = jnp.nan_to_num(own - best[founders])
        founder = losses.argmax().astype(jnp.int32) if len(founders) > first else turn
        fits = target.of_one(take(atoms, founder))
        joins = (fits > best) & ((turn < first) | (losses.max() > _WORTH_A_CLUSTER))
        labels, best = choose(joins, (jnp.full_like(labels, turn), fits), (labels, best))
        return (labels, best, jnp.where(turn < first, labels, among_first)), founder

    zeros = jnp.zeros(target.likelihood.n, jnp.int32)
    blank, turns = (zeros, jnp.full(len(zeros), -jnp.inf, own.dtype), zeros), jnp.arange(most)
    (labels, best, among_first), chosen = loops.scan(opened, blank, turns.astype(jnp.int32))
    # An atom with several coordinates may fit its one item too well. Then no number would do.
    overfits = (target.space.size > 1) & jnp.any(own - best[founders] > _WORTH_A_CLUSTER)
    return jnp.where(overfits, among_first, labels), chosen


def first_state(
    stream: Stream, target: GeneralTarget, capacity: int, labels: Array | None
) -> State:
    """With no labels, a few items found clusters, and the rest join whichever suits them best."""
    n = target.likelihood.n
    if labels is not None:
        drawn = target.space.draw(stream, _TRIES * capacity)
        return packed(labels, fitted_atoms(target, Members(labels), capacity, drawn))
    most = max(min(capacity // 2, n), 1)
    first = min(_FIRST_CLUSTERS, most)
    # A missed cluster or outlier could wait long for a cluster, and widen a shared noise meanwhile.
    count = n if target.space.size == 1 else min(n, _WITH_OWN_DRAWS)
    drawn = target.space.draw(stream, max(_TRIES * min(count, _WITH_OWN_DRAWS), capacity))
    founders = lax.top_k(stream.uniform((n,)), count)[1]
    index = jnp.zeros(n, jnp.int32).at[founders].set(jnp.arange(count, dtype=jnp.int32))
    weights = jnp.zeros(n, stream.dtype).at[founders].set(_OF_A_FOUNDER)
    atoms = fitted_atoms(target, Members(index, weights), count, drawn)
    own = target.of_items(atoms, index)[founders]
    labels, chosen = _joined(target, atoms, founders, own, first, most)
    atoms = put(take(drawn, jnp.arange(capacity)), jnp.arange(most), take(atoms, chosen))
    members = Members(labels, jnp.full(n, _OF_A_FOUNDER, stream.dtype))
    return packed(labels, _climbed(target, members, atoms, drawn, _REFITS))
