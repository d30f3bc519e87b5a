"""The random weights of a bootstrap's rows, and running a function over many draws of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._support.checks import (
    as_count,
    as_device_array,
    check_key,
    float_dtype,
    is_traced,
    nan_unless,
    require_instance,
)
from jaxbnp._xla.blocks import atoms_in_a_block, even_size, fill_blocks
from jaxbnp._xla.pytrees import pytree
from jaxbnp._xla.unpromised import largest_array_bytes
from jaxbnp.bootstrap.reading import length, read_labels
from jaxbnp.methods import FergusonKlass, Method
from jaxbnp.processes.posterior import Posterior
from jaxbnp.processes.process import Process
from jaxbnp.variates.stream import Stream

# The draws in a block whose arrays are measured.
_TRIED = 64


class Weighting(ABC):
    """A pytree that holds the data."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def mapped(self, function: Callable[[Any, Array], Any], stream: Stream, size: int) -> Any:
        """`function(rows, weights)` of so many draws. The weights do not yet sum to 1."""

    def types(self) -> Any:
        """Of one draw's rows and weights."""

        return _one_draw.eval_shape(self)

    def over_draws(self, function: Callable[[Any, Array], Any], key: Array, draws: int) -> Any:
        """In blocks, so that memory does not grow with the draws."""
        stream = Stream.from_key(key, self.dtype)
        needed = largest_array_bytes(lambda own: own.mapped(function, stream, _TRIED), self)
        most = atoms_in_a_block(self.dtype) * self.dtype.itemsize * _TRIED // max(needed, 1)
        size, blocks = even_size(draws, max(most, 1)), Stream(stream.words, self.dtype)
        return fill_blocks(lambda i, _: self.mapped(function, blocks.child(i), size), draws, size)


@jax.jit
def _one_draw(weighting: Weighting) -> Any:
    stream = Stream(jnp.zeros(2, np.uint32), weighting.dtype)
    return jax.tree.map(lambda x: x[0], weighting.mapped(lambda *given: given, stream, 1))


@pytree
@dataclass(frozen=True)
class Rubin(Weighting):
    rows: Any
    units: Array | None
    strata: Array | None
    unit_count: int = field(metadata={"static": True})
    stratum_count: int = field(metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self.rows))

    def mapped(self, function: Callable[[Any, Array], Any], stream: Stream, size: int) -> Any:
        def of_multipliers(weights: Array) -> Any:
            weights = weights if self.units is None else weights[self.units]
            if self.strata is not None:
                sums, sizes = (
                    jax.ops.segment_sum(x, self.strata, self.stratum_count)
                    for x in (weights, jnp.ones_like(weights))
                )
                weights *= (sizes / jnp.where(sizes > 0, sums, 1))[self.strata]
            return function(self.rows, weights)

        return jax.vmap(of_multipliers)(stream.exponential((size, self.unit_count)))


@pytree
@dataclass(frozen=True)
class OfPaths(Weighting):
    """The fresh atoms are draws of the base, so they share the residual evenly."""

    posterior: Posterior
    method: Method | None = field(metadata={"static": True})

    @classmethod
    def of(cls, prior: Process, rows: Any) -> "OfPaths":
        posterior = prior.condition(rows)
        _ = posterior.fixed_atoms  # It refuses data that cannot be atoms, while they are concrete.
        if is_traced(prior.parameters, posterior.counts):
            return cls(posterior, None)
        with jax.ensure_compile_time_eval():
            unseen = float(posterior.predictive()[1]) if prior.discount > 0 else 0
        # With this many, that sharing adds under 1% to the variance.
        enough = 100 * unseen**2 * length(rows) / max(1 - unseen, 0.01)
        return cls(
            posterior, FergusonKlass(max(posterior.checked_method(None).n, math.ceil(enough)))
        )

    @property
    def dtype(self) -> np.dtype:
        return self.posterior.dtype

    def mapped(self, function: Callable[[Any, Array], Any], stream: Stream, size: int) -> Any:
        paths = self.posterior.sample(stream.key(), size, method=self.method)
        slots, seen = paths.log_weights.shape[1], len(self.posterior.counts)
        shares = (np.arange(slots) >= seen).astype(self.dtype) / (slots - seen)
        return jax.vmap(function)(paths.atoms, paths.weights + jnp.outer(paths.residual, shares))


def check_prior(prior: Any, units: Any, strata: Any) -> None:
    require_instance("prior", prior, Process)
    if prior.batch_shape:
        raise ValueError(f"prior must be one process, got a batch of shape {prior.batch_shape}")
    if units is not None or strata is not None:
        raise ValueError("a prior is for independent rows, so it cannot go with units or strata")


def checked_draws(key: Array, draws: Any) -> int:
    check_key(key)
    return as_count("draws", draws)


def weighting_of(rows: Any, prior: Any, units: Any, strata: Any) -> Any:
    """For rows that have been read."""
    if prior is not None:
        check_prior(prior, units, strata)
        return OfPaths.of(prior, rows)
    n = length(rows)
    units, unit_count = (None, n) if units is None else read_labels("units", units, n)
    strata, stratum_count = (None, 0) if strata is None else read_labels("strata", strata, n)

    def on_device(path: Any, leaf: Any) -> Array:
        return as_device_array(f"data{jax.tree_util.keystr(path)}", leaf)

    return Rubin(jax.tree.map_with_path(on_device, rows), units, strata, unit_count, stratum_count)


def normalized(weights: Array, rows: Any) -> Array:
    """NaN if a traced row is."""
    is_finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(rows)]
    return weights / nan_unless(jnp.all(jnp.stack(is_finite)), weights.sum())
