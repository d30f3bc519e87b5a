"""The mixture kernel: a record of each step, `init` and `step`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbnp._support.checks import (
    as_count,
    as_device_array,
    check_key,
    float_dtype,
    is_traced,
    require,
)
from jaxbnp._xla import loops
from jaxbnp._xla.blocks import items_in_a_block
from jaxbnp._xla.closures import Stamp
from jaxbnp._xla.derivative import constant
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.refusal import refuse_gradient
from jaxbnp.base import Base
from jaxbnp.mixture.general.atom_moves import move_atoms
from jaxbnp.mixture.general.space import Space
from jaxbnp.mixture.general.split_merge import split_and_merge
from jaxbnp.mixture.general.start import first_state
from jaxbnp.mixture.general.sweep import sweep
from jaxbnp.mixture.general.target import Likelihood, Target
from jaxbnp.mixture.state import State, choose
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream
from jaxbnp.weights.noise import KeyNoise

_NO_GRADIENT = "a step of a Markov chain has no pathwise gradient"
_OUTDATED = "log_likelihood reads a value that has changed since the fit; restore it, or fit again"
# Single items cannot move large clusters, but they move small ones for far less than a split costs.
# So splits come most often among many items, and while a chain is still finding its groups.
_MANY_ITEMS, _EARLY_STEPS = 1000, 400
_STEPS_PER_SPLIT = {False: (25, 50), True: (3, 20)}
# Among few items most moves are births and deaths, of which a sweep tries only some.
_FEW_ITEMS = 64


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

    Item i has an atom drawn from P, and data yᵢ with the given likelihood. P is any of the five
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
        if not callable(self.log_likelihood):
            raise TypeError(f"log_likelihood must be a function, got {self.log_likelihood!r}")
        object.__setattr__(self, "capacity", as_count("capacity", self.capacity))

    def init(
        self, key: Array, prior: Process, data: Any, *params: Any, labels: Any = None
    ) -> State:
        """Start a chain.

        Args:
            key: A JAX random key.
            prior: One process, whose base is the law of an atom.
            data: An array or a pytree of arrays, with the items along the first axis.
            *params: Further arguments of the likelihood.
            labels: A partition to start from, as a slot for each item. By default a few clusters
                are placed at random items.

        Returns:
            The first state.
        """
        data = _checked(key, prior, data)
        if labels is not None:
            labels = _checked_labels(labels, len(jax.tree.leaves(data)[0]), self.capacity)
        return _init(self._as_it_is_now(prior, data, params), key, prior, data, params, labels)

    def step(
        self, key: Array, state: State, prior: Process, data: Any, *params: Any
    ) -> tuple[State, Info]:
        """Take one step. New values of `prior` and `params` compile nothing.

        Args:
            key: A JAX random key.
            state: From `init`, or from the step before.
            prior: One process, whose parameters another kernel may have moved.
            data: As for `init`.
            *params: Further arguments of the likelihood, which another kernel may have moved.

        Returns:
            The new state, and a record of the step. Outside `jit`, a NaN likelihood raises
            FloatingPointError instead.
        """
        data = _checked(key, prior, data)
        expected = jax.tree.leaves(data)[0].shape[:1], (self.capacity,)
        if not isinstance(state, State) or (state.labels.shape, state.counts.shape) != expected:
            raise ValueError("state must be one chain's, from `init` with these items and capacity")
        current = self._as_it_is_now(prior, data, params)
        state, info = _step(current, key, state, prior, data, params)
        if not is_traced(info.nan_likelihood) and info.nan_likelihood:
            raise FloatingPointError(
                "log_likelihood gave NaN or +inf for an atom that the base can draw; check the "
                "data for NaN, and return -inf where an item is impossible"
            )
        return state, info

    def _as_it_is_now(self, prior: Process, data: Any, params: tuple) -> "Gibbs":
        marked = versioned(self.log_likelihood, prior.base_measure, data, params)
        return Gibbs(marked, self.capacity)


@dataclass(frozen=True)
class _Versioned:
    """A likelihood that JAX's caches tell from itself with another fingerprint."""

    function: Callable[..., Any]
    stamp: Stamp

    def __call__(self, *arguments: Any) -> Any:
        self.stamp.warn_if_outdated(_OUTDATED)
        return self.function(*arguments)


def versioned(log_likelihood: Callable[..., Any], base: Base, data: Any, params: tuple) -> Any:
    """The likelihood, marked with the values that it now reads from outside its arguments."""
    dtypes = [float_dtype()] if base.is_default else base.atom.dtypes
    atom = base.atom.build(map(jax.ShapeDtypeStruct, base.atom.shapes, dtypes))
    datum = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)
    return _Versioned(log_likelihood, Stamp(log_likelihood, atom, datum, *params))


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


def _checked_labels(labels: Any, n: int, capacity: int) -> Array:
    labels = as_device_array("labels", labels)
    if labels.shape != (n,) or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(f"labels must be {n} integers, got {labels.dtype}{list(labels.shape)}")
    if not is_traced(labels):
        require((labels >= 0) & (labels < capacity), "labels", labels, f"from 0 to {capacity - 1}")
    return labels.clip(0, capacity - 1).astype(jnp.int32)


def target_of(gibbs: Gibbs, prior: Process, data: Any, params: tuple) -> Target:
    n = len(jax.tree.leaves(data)[0])
    block = min(n, items_in_a_block(32))

    def one(atom: Any, datum: Any) -> Array:
        value = jnp.asarray(gibbs.log_likelihood(atom, datum, *params))
        if value.shape:
            raise ValueError(
                f"log_likelihood must return a scalar, got shape {value.shape}; sum it"
            )
        return value

    def of_block(atom: Any, start: Array) -> Array:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), data)
        return jax.vmap(one, (None, 0))(atom, own)

    return Target(
        Likelihood(n, lambda atoms: jax.vmap(one)(atoms, data), block, of_block), Space.of(prior)
    )


@kernel(0)
def _init(gibbs: Gibbs, key: Array, prior: Process, data: Any, params: tuple, labels: Any) -> State:
    target = target_of(gibbs, *constant((prior, data, params)))
    return first_state(Stream.from_key(key, target.space.dtype), target, gibbs.capacity, labels)


@kernel(0)
def _step(gibbs: Gibbs, key: Array, state: State, prior: Process, data: Any, params: tuple) -> Any:
    given = state, prior, data, params
    state, prior, data, params = constant(given)
    found = advance(key, state, prior, target_of(gibbs, prior, data, params))
    return jax.tree.map(lambda leaf: refuse_gradient(leaf, given, _NO_GRADIENT), found)


def draw_log_odds(stream: Stream, prior: Process, state: State) -> tuple[Array, Array]:
    """The log odds of one more cluster, given a latent variable; and the discount."""
    parameters = (p.astype(stream.dtype) for p in prior.masked_parameters())
    law, dtype = prior.with_parameters(*parameters).partition_law, stream.dtype
    n, k = jnp.asarray(len(state.labels), dtype), state.num_clusters.astype(dtype)
    valid = 0 * jnp.stack(jax.tree.leaves(law)).sum()
    return law.draw_log_mass(KeyNoise(stream, 1), n, k) + valid, law.discount


def advance(key: Array, before: State, prior: Process, target: Target) -> tuple[State, Info]:
    """One step, for any form of the likelihood."""
    stream, n = Stream.from_key(key, target.space.dtype), target.likelihood.n
    log_odds, discount = draw_log_odds(stream, prior, before)

    def one_sweep(loop: Any, turn: Array) -> Any:
        state, full, faulty = sweep(stream.child(turn), target, log_odds, discount, loop[0])
        return (state, loop[1] | full, loop[2] | faulty), None

    start = before, before.num_clusters == len(before.counts), jnp.isnan(log_odds)
    turns = jnp.arange(4 if n < _FEW_ITEMS else 2, dtype=jnp.int32)
    (state, full, faulty), moves = loops.scan(one_sweep, start, turns)[0], jnp.int32(0)
    if target.space.size and n > 1:

        def in_turn(loop: Any) -> Any:
            return False, *split_and_merge(stream, target, log_odds, discount, loop[1])

        # A loop, not a conditional, so that chains under `vmap` skip it together.
        period = jnp.where(state.steps < _EARLY_STEPS, *_STEPS_PER_SPLIT[n >= _MANY_ITEMS])
        is_due = state.steps % period == 0
        _, state, moves, filled = loops.while_loop(
            lambda loop: loop[0], in_turn, (is_due, state, moves, full)
        )
        full |= filled
    state = move_atoms(stream, target, state)
    log_likelihood = target.of_items(state.atoms, state.labels).sum()
    faulty |= jnp.isnan(log_likelihood)
    state = choose(faulty, before, state)._replace(steps=before.steps + 1)
    return state, Info(full, faulty, jnp.where(faulty, jnp.nan, log_likelihood), moves)
