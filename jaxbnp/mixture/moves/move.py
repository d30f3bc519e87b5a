"""What the schedule knows of a move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbnp.mixture.state import ChainState


class MoveInfo(NamedTuple):
    is_crowded: Any = np.False_
    """Whether the slots were all in use, or too few for the move."""
    has_failed: Any = np.False_
    """Whether a likelihood was NaN or +inf."""
    splits_and_merges: Any = np.int32(0)


class Move(NamedTuple):
    apply: Callable[..., tuple[ChainState, MoveInfo]]
    """From `(stream, state, target)`. It leaves `counts` and the target's cache to the schedule."""
    cost: Callable[[Any], float | None]
    """Roughly its microseconds on one core, from a target's shapes; None if it does not apply."""
    spares: Callable[[int, int], int] = lambda items, capacity: 0
    """How many draws of the base it needs, under a general target."""
    is_in_every_step: bool = False
    """Whatever it costs."""
    most_turns: float = np.inf
    """In a step, if more would add little."""
    replaces: Any = None
    """A move that is not needed where this one applies."""
    first_turns: int = 0
    """Those that a new chain takes before any other move's."""
    early_steps: int = 0
    """For so long it comes more often, while a chain is still finding its groups."""
