"""Moving the hyperparameters of a learned base, by each family's own update."""

from jaxbnp.mixture.moves.move import Move, MoveInfo
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.conjugate import ConjugateTarget
from jaxbnp.mixture.targets.target import Target
from jaxbnp.variates.stream import Stream


def update_base(
    stream: Stream, state: ChainState, target: ConjugateTarget
) -> tuple[ChainState, MoveInfo]:
    rows = target.completed_rows(state)
    base = target.factor.updated_base(stream, state.base, target.clusters(state), rows)
    return target.with_rows(state._replace(base=base), rows), MoveInfo()


def _cost(target: Target) -> float | None:
    if not isinstance(target, ConjugateTarget) or target.factor.first_base is None:
        return None
    return 2 * target.pass_cost


# The base settles on the first labels before any of them moves.
BASE = Move(update_base, _cost, most_turns=1, first_turns=20)
