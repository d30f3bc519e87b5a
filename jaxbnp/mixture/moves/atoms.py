"""Moving every cluster's atom at once, given its items. Nothing here is tuned or adapted."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbnp._xla import loops
from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.slots import choose, take
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets import laplace
from jaxbnp.mixture.targets.general import GeneralTarget, Members, difference, gain_between, sums
from jaxbnp.mixture.targets.laplace import Scattered
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream

_DRAWS_FOR_SCALE = 16
_MOST_SHRINKS = 60
_SLICES_BESIDE_NEWTON = 2


def _newton(
    stream: Stream, target: GeneralTarget, points: Array, members: Members, spread: Array
) -> Array:
    """Propose from the normal approximation, or a random part of the way to it.

    Large clusters are nearly normal, so in any dimension they get nearly independent draws.
    """
    way, octave, accept = stream.uniform((3, len(points)))
    fresh = jnp.minimum(jnp.exp(5 * way - 2.5), 1)

    def go(here: Array, is_back: Array) -> tuple[Array, tuple[Any, ...]]:
        """There and back in a loop, which compiles the approximation once."""
        normal = laplace.approximate(target, here, members, spread)
        centre = normal.centre + jnp.sqrt(1 - fresh**2)[:, None] * (here - normal.centre)
        proposal = Scattered.mostly(normal._replace(centre=centre).scaled(fresh), 0.9)
        drawn = proposal.draw(octave, stream.normal(points.shape))
        there = choose(laplace.is_within_reach(drawn, here, spread) & ~is_back, drawn, points)
        of_here = target.terms(here, members.of_item), target.space.resolved(here)
        return there, (there, proposal.log_density(there), *of_here)

    (new, _), logs, terms, resolved = loops.scan(go, points, jnp.array([False, True]))[1]
    gain = gain_between(take(terms, 0), take(terms, 1), members)
    moves = resolved.all(axis=(0, 2)) & (jnp.log(accept) < gain + logs[1] - logs[0])
    return choose(moves, new, points)


def _slice(
    stream: Stream, target: GeneralTarget, points: Array, state: ChainState, direction: Array
) -> Array:
    """Neal's (2003) slice sampler along a line, by shrinking alone. It needs no gradient."""
    members, before = Members(state.labels), target.terms(points, state.labels)
    level, place, reach = stream.uniform((3, len(points)))
    # Mostly as narrow as a cluster of that size usually is, and now and then as wide as the base.
    sizes = jnp.maximum(state.counts, 1).astype(points.dtype)
    width = jnp.where(reach[0] < 0.75, 4 * lax.rsqrt(sizes), laplace.REACH)

    def resolved(points: Array) -> Array:
        return (target.space.resolved(points) | (direction == 0)[None]).all(axis=1)

    def shrink(loop: Any) -> Any:
        round, low, high, found, waiting = loop
        offset = low + (high - low) * stream.in_round(round).uniform(low.shape)
        new = points + offset[:, None] * direction[None]
        inside = waiting & resolved(new) & (target.gain(new, before, members) > jnp.log(level))
        low, high = jnp.where(offset < 0, offset, low), jnp.where(offset < 0, high, offset)
        return round + 1, low, high, jnp.where(inside, offset, found), waiting & ~inside

    # Stragglers with few items are often left in place, as they would be by the reverse move.
    stragglers = reach[-1] ** 2 / 4 * len(state.labels)

    def unfinished(loop: Any) -> Array:
        return (loop[0] < _MOST_SHRINKS) & (jnp.sum(sizes, where=loop[4]) > stragglers)

    waiting = (state.counts > 0) & resolved(points)
    start = jnp.int32(1), -place * width, (1 - place) * width, 0 * width, waiting
    return points + loops.while_loop(unfinished, shrink, start)[3][:, None] * direction[None]


def _within_support(stream: Stream, target: GeneralTarget, state: ChainState, draws: Any) -> Any:
    space, members = target.space, Members(state.labels)
    every = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), state.atoms, draws)
    given, others = jnp.split(jax.vmap(space.to_point)(every), [len(state.counts)])
    points, spread, slices = given, space.spread(others), jnp.int32(space.size)
    if space.size > 1 and target.is_smooth:
        points = _newton(stream, target, points, members, spread)
        # At draws of the base, so that the choice does not depend on the atoms.
        anyone = jnp.arange(len(state.labels), dtype=jnp.int32) % len(others)
        slope = jax.grad(lambda x: target.terms(x, anyone)[1].sum())(others)
        guided = jnp.any((slope != 0) & jnp.isfinite(slope), axis=0).all()
        slices = jnp.where(guided, _SLICES_BESIDE_NEWTON, slices)
    first = jnp.floor(stream.uniform(()) * space.size).astype(jnp.int32)

    def along_a_coordinate(turn: Array, points: Array) -> Array:
        is_along = lax.iota(jnp.int32, space.size) == (first + turn) % space.size
        direction = jnp.where(is_along, spread, 0)
        return _slice(stream.child(turn), target, points, state, direction)

    points = lax.fori_loop(jnp.int32(0), slices, along_a_coordinate, points)
    moved = jnp.isfinite(points).all(axis=1) & (points != given).any(axis=1)
    return choose(moved, jax.vmap(space.to_atom)(points)[0], state.atoms)


def move_atoms(
    stream: Stream, state: ChainState, target: GeneralTarget
) -> tuple[ChainState, MoveInfo]:
    """First offer each cluster one of the base's draws, which can jump between modes."""
    capacity, draws = len(state.counts), state.spares
    fresh, others = (
        jax.tree.map(lambda x, s=s: x[s], draws) for s in (slice(capacity), slice(capacity, None))
    )
    gains = difference(
        target.of_items(fresh, state.labels), target.of_items(state.atoms, state.labels)
    )
    accepted = jnp.log(stream.uniform((capacity,))) < sums(gains, Members(state.labels), capacity)
    state = state._replace(atoms=choose(accepted, fresh, state.atoms))
    if target.space.size:
        state = state._replace(atoms=_within_support(stream, target, state, others))
    return state, MoveInfo()


def _cost(target: Target) -> float | None:
    return 20 + 2 * target.pass_cost if isinstance(target, GeneralTarget) else None


ATOMS = Move(
    move_atoms, _cost, lambda _, capacity: capacity + _DRAWS_FOR_SCALE, is_in_every_step=True
)
