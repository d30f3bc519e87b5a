"""Drawing the labels given only what was seen, and then the latent values given the labels.

A sweep holds a missing or censored cell's latent value still, which ties the item to its cluster.
Where rows lack so many cells that the labels' draw would be most of a step, it comes less often.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.moves.sweep import Anchors, choose_in_groups, is_held
from jaxbnp.mixture.slots import NOWHERE, sliced
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.conjugate import ConjugateTarget
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream


def redraw(
    stream: Stream, state: ChainState, target: ConjugateTarget
) -> tuple[ChainState, MoveInfo]:
    anchors = Anchors.draw(stream, state.labels, state.counts, heads=0)
    factor = target.factor.at(state.base)
    if (period := math.ceil(factor.integration_cost(target.rows))) > 1:
        anchors = anchors._replace(last=jnp.where(state.steps % period, NOWHERE, anchors.last))

    def table(atoms: Array, start: Array) -> Array:
        return factor.log_likelihoods(atoms, sliced(target.rows, start, target.block))

    choices = choose_in_groups(stream, anchors, state, target.block, table)
    labels = jnp.where(is_held(anchors), state.labels, choices.slots)
    return target.with_latent_values(stream, state._replace(labels=labels)), MoveInfo()


def _cost(target: Target) -> float | None:
    if not isinstance(target, ConjugateTarget) or not target.has_latent_values:
        return None
    return target.pass_cost + target.length


LATENT_VALUES = Move(redraw, _cost, is_in_every_step=True)
