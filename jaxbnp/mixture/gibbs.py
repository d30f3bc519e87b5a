"""The mixture kernel as users call it: `init` and `step`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import (
    POSITIVE,
    as_count,
    as_device_array,
    as_real,
    check_key,
    is_traced,
    require,
)
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.mixture import schedule
from jaxbnp.mixture.groups import Grouping, Seating
from jaxbnp.mixture.likelihood import check_likelihood, versioned
from jaxbnp.mixture.slots import choose
from jaxbnp.mixture.state import ChainState, GroupedState, State
from jaxbnp.mixture.targets.founders import first_state
from jaxbnp.mixture.targets.general import GeneralTarget, Likelihood, TracedTarget
from jaxbnp.mixture.targets.space import Space
from jaxbnp.processes.process import Process
from jaxbnp.tables.groups import numbered
from jaxbnp.variates.stream import Stream

_STEP_IN_SWEEPS = 6
_NO_GRADIENT = "a step of a Markov chain has no pathwise gradient"


class Info(NamedTuple):
    """What happened in one step.

    Args:
        capacity_reached: Whether the slots were all in use, or too few for a move. The chain then
            samples the posterior given that there are at most `capacity` clusters.
        nan_likelihood: Whether a likelihood was NaN or +inf, or the prior's parameters invalid.
            The state is then left as it was, and the chain must not be used.
        log_likelihood: That of all items in the new state. It is -inf until every item is possible.
        splits_and_merges: How many were accepted.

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


@dataclass(frozen=True)
class Gibbs:
    """An exact Markov kernel for a mixture, with nothing to derive or tune.

    Item i has an atom drawn from P, and data yᵢ with the given likelihood. P is any of the
    processes, over a base with a density. A step moves every item and every atom, and now and then
    splits and merges clusters.

    Args:
        log_likelihood: From `(atom, datum, *params)` to a scalar. It may be -inf, and need have
            no gradient. It compiles again if a global that it reads has changed, so pass such a
            value among the `params`.
        capacity: The most clusters that a state can hold.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> gibbs = bnp.mixture.Gibbs(lambda atom, y: -50 * (y - atom) ** 2, capacity=8)
        >>> prior, y = bnp.DirichletProcess(1.0), jax.numpy.array([0.1, 0.2, 0.9])
        >>> keys = jax.random.split(jax.random.key(0))
        >>> state, info = gibbs.step(keys[1], gibbs.init(keys[0], prior, y), prior, y)
        >>> state.labels.shape, state.atoms.shape
        ((3,), (8,))
    """

    log_likelihood: Callable[..., Any]
    capacity: int = 64

    def __post_init__(self) -> None:
        check_likelihood(self.log_likelihood)
        object.__setattr__(self, "capacity", as_count("capacity", self.capacity))

    def init(
        self,
        key: Array,
        prior: Process,
        data: Any,
        *params: Any,
        labels: Any = None,
        groups: Any = None,
        group_concentration: Any = None,
    ) -> Any:
        """Start a chain.

        Args:
            key: A JAX random key.
            prior: One process, whose base is the law of an atom.
            data: An array or a pytree of arrays, with the items along the first axis.
            *params: Further arguments of the likelihood.
            labels: A partition to start from, as a slot for each item. By default a few clusters
                are placed at random items.
            groups: A label for each item. Each group then has a Dirichlet process of its own
                around P. Traced labels must be integers, and cost as if each item had its own.
            group_concentration: That of the groups' processes.

        Returns:
            The first `State`, or with groups a `GroupedState`.
        """
        data = _checked(key, prior, data)
        if labels is not None:
            labels = _checked_labels(labels, len(jax.tree.leaves(data)[0]), self.capacity)
        grouping = checked_grouping(groups, group_concentration, len(jax.tree.leaves(data)[0]))
        current = self._as_it_is_now(prior, data, params)
        return _init(current, key, prior, data, params, labels, grouping)

    def step(
        self,
        key: Array,
        state: Any,
        prior: Process,
        data: Any,
        *params: Any,
        groups: Any = None,
        group_concentration: Any = None,
    ) -> tuple[Any, Info]:
        """Take one step. New values of `prior` and `params` compile nothing.

        Args:
            key: A JAX random key.
            state: From `init`, or from the step before.
            prior: One process, whose parameters another kernel may have moved.
            data: As for `init`.
            *params: Further arguments of the likelihood, which another kernel may have moved.
            groups: As for `init`.
            group_concentration: As for `init`. Another kernel may have moved it.

        Returns:
            The new state, and a record of the step. Outside `jit`, a NaN likelihood raises
            FloatingPointError instead.
        """
        data = _checked(key, prior, data)
        expected = jax.tree.leaves(data)[0].shape[:1], (self.capacity,)
        grouping = checked_grouping(groups, group_concentration, expected[0][0])
        kind = GroupedState if grouping else State
        if not isinstance(state, kind) or (state.labels.shape, state.counts.shape) != expected:
            raise ValueError(
                "state must be one chain's, from `init` with these items, groups and capacity"
            )
        current = self._as_it_is_now(prior, data, params)
        state, info = _step(current, key, state, prior, data, params, grouping)
        if not is_traced(info.nan_likelihood) and info.nan_likelihood:
            raise FloatingPointError(
                "log_likelihood gave NaN or +inf for an atom that the base can draw; check the "
                "data for NaN, and return -inf where an item is impossible"
            )
        return state, info

    def _as_it_is_now(self, prior: Process, data: Any, params: tuple) -> "Gibbs":
        marked = versioned(self.log_likelihood, prior.base_measure, data, params)
        return Gibbs(marked, self.capacity)


def check_prior(prior: Any) -> None:
    if not isinstance(prior, Process):
        raise TypeError(f"prior must be a process such as DirichletProcess(1.0), got {prior!r}")
    if prior.batch_shape:
        raise ValueError(
            f"prior must be one process, got batch shape {prior.batch_shape}; for vector atoms "
            "use to_event or Independent, and for several chains jax.vmap"
        )


def _checked(key: Array, prior: Process, data: Any) -> Any:
    check_key(key)
    check_prior(prior)
    if hasattr(data, "columns"):
        data = dict(data.items())
    data = jax.tree.map(
        lambda x: x if isinstance(x, Array) else as_device_array("data", x),
        data,
        is_leaf=lambda x: isinstance(x, list) and all(np.isscalar(entry) for entry in x),
    )
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"data must have the same items, at least 1, on each first axis, got {shapes}"
        )
    return data


def check_group_concentration(groups: Any, concentration: Any) -> None:
    if groups is None and concentration is not None:
        raise ValueError("group_concentration has no meaning without groups")
    if concentration is not None:
        POSITIVE.check("group_concentration", as_real("group_concentration", concentration))
        if np.ndim(concentration):
            raise ValueError(f"group_concentration must be a number, got {concentration}")


def checked_grouping(groups: Any, concentration: Any, n: int) -> Grouping | None:
    check_group_concentration(groups, concentration)
    if groups is None:
        return None
    if concentration is None:
        raise TypeError("with groups, give group_concentration too")
    concentration = jnp.asarray(concentration, float)
    if not is_traced(groups):
        codes, levels = numbered(groups, n)
        return Grouping(jnp.asarray(codes), concentration, len(levels))
    if groups.shape != (n,) or not jnp.issubdtype(groups.dtype, jnp.integer):
        raise ValueError(f"groups must be {n} integers, got {groups.dtype}{list(groups.shape)}")
    codes = jnp.unique(groups, return_inverse=True, size=n)[1]
    return Grouping(codes.astype(jnp.int32), concentration, n)


def _checked_labels(labels: Any, n: int, capacity: int) -> Array:
    labels = as_device_array("labels", labels)
    if labels.shape != (n,) or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(f"labels must be {n} integers, got {labels.dtype}{list(labels.shape)}")
    if not is_traced(labels):
        require((labels >= 0) & (labels < capacity), "labels", labels, f"from 0 to {capacity - 1}")
    return labels.clip(0, capacity - 1).astype(jnp.int32)


def advance(key: Array, before: ChainState, target: GeneralTarget) -> tuple[ChainState, Info]:
    """One step, which is undone if a likelihood or a parameter was invalid."""
    law, seating = schedule.partition_law(target.dtype, before.prior), before.seating
    stream = Stream.from_key(key, target.dtype)
    state, info = schedule.step(stream, before, target, _STEP_IN_SWEEPS * target.pass_cost)
    log_likelihood = target.of_items(state.atoms, state.labels).sum()
    faulty = info.has_failed | jnp.isnan(log_likelihood) | jnp.isnan(sum(jax.tree.leaves(law)))
    if seating:
        faulty |= ~((seating.concentration > 0) & (seating.concentration < jnp.inf))
    kept = choose(faulty, *(own._replace(prior=None) for own in (before, state)))
    is_full = info.is_crowded | (before.num_clusters == len(before.counts))
    shown = is_full, faulty, jnp.where(faulty, jnp.nan, log_likelihood), info.splits_and_merges
    return kept._replace(steps=state.steps, prior=before.prior), Info(*shown)


def target_of(
    gibbs: Gibbs, prior: Process, data: Any, params: tuple, grouping: Grouping | None = None
) -> GeneralTarget:
    return TracedTarget(
        Likelihood.of(gibbs.log_likelihood, data, params), Space.of(prior), grouping
    )


@kernel(0)
def _init(gibbs: Gibbs, key: Array, *given: Any) -> Any:
    prior, data, params, labels, grouping = constant(given)
    target = target_of(gibbs, prior, data, params)
    stream = Stream.from_key(key, target.space.dtype)
    state = first_state(stream, target, gibbs.capacity, labels)
    if not grouping:
        return state
    return GroupedState(*state, grouping.first_seating(stream, state.labels, state.counts).tables)


@kernel(0)
def _step(gibbs: Gibbs, key: Array, *given: Any) -> Any:
    state, prior, data, params, grouping = constant(given)
    target = target_of(gibbs, prior, data, params, grouping)
    seating = grouping and Seating(state.tables, grouping.concentration.astype(target.dtype))
    state, info = advance(key, ChainState.of(state, prior, seating), target)
    found = (
        GroupedState(*state.shown(), state.seating.tables) if state.seating else state.shown(),
        info,
    )
    return jax.tree.map(lambda leaf: refuse_gradient(leaf, given, _NO_GRADIENT), found)
