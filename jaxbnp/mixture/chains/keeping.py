"""What is kept of the chains: every trace, and every state until the memory is full."""

from typing import NamedTuple

import jax
import numpy as np

from jaxbnp.mixture.chains.draws import Draws, Ends, Sampled

Traces = dict[str, np.ndarray]

# Whole states are thinned to fit in this, but not to fewer than so many.
_KEPT_BYTES, FEWEST_KEPT = 2**28, 40


def _are_too_many(states: tuple[Draws, ...], chains: int) -> bool:
    """If every chain kept as many."""
    count = chains * sum(len(own.numbers) for own in states)
    needed = chains * sum(leaf.nbytes for leaf in jax.tree.leaves(states))
    return needed > _KEPT_BYTES and count >= 2 * max(FEWEST_KEPT, chains)


class Kept(NamedTuple):
    """Of one chain. It is replaced whole, so that an interrupt finds it consistent."""

    traces: tuple[Traces, ...] = ()
    states: tuple[Draws, ...] = ()
    stride: int = 1
    """The states are those whose numbers it divides."""
    last: Draws | None = None

    @classmethod
    def of_each_chain(cls, earlier: Sampled) -> list["Kept"]:
        owners, last = np.cumsum(earlier.draws.numbers == 0) - 1, earlier.ends.states
        return [
            cls(
                ({name: trace[number] for name, trace in earlier.traces.items()},),
                (earlier.draws.only(owners == number),),
                earlier.ends.stride,
                last.only(np.arange(len(last.labels)) == number),
            )
            for number in range(len(last.labels))
        ]

    @property
    def length(self) -> int:
        return sum(len(own["num_clusters"]) for own in self.traces)

    def extended(self, traces: Traces, states: Draws, chains: int) -> "Kept":
        """With further steps. The stride doubles, so that all the states keep one weight."""
        last = states.only(states.numbers == states.numbers[-1])
        parts, stride = (*self.states, states.only(states.numbers % self.stride == 0)), self.stride
        while _are_too_many(parts, chains):
            stride *= 2
            parts = (Draws.joined([own.only(own.numbers % stride == 0) for own in parts]),)
        return Kept((*self.traces, traces), parts, stride, last)


def sampled(
    chains: list[Kept], order: np.ndarray, originals: np.ndarray, warmup: int
) -> Sampled | None:
    """With every chain cut to the length of the shortest, and thinned to the longest stride."""
    length, stride = min(own.length for own in chains), max(own.stride for own in chains)
    if not length:
        return None
    traces = {
        name: np.stack([np.concatenate([x[name] for x in own.traces])[:length] for own in chains])
        for name in chains[0].traces[-1]
    }
    parts = (part for own in chains for part in own.states)
    draws = Draws.joined([x.only((x.numbers < length) & (x.numbers % stride == 0)) for x in parts])
    last = Draws.joined([own.last for own in chains if own.last])
    return Sampled(traces, draws, Ends(last, order, originals, warmup, stride))
