"""A process given data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jaxbnp._support.checks import (
    COUNT,
    Shape,
    ShapeLike,
    as_count,
    as_real,
    is_traced,
    nan_unless,
    require,
)
from jaxbnp._support.shapes import align
from jaxbnp._xla.logs import log
from jaxbnp.base import Base
from jaxbnp.measure import Weights
from jaxbnp.methods import Method
from jaxbnp.partitions import gibbs
from jaxbnp.partitions.counts import as_counts
from jaxbnp.processes.batching import for_each
from jaxbnp.processes.sampler import Sampler
from jaxbnp.weights.noise import KeyNoise

if TYPE_CHECKING:
    from jaxbnp.processes.process import Process


def _as_atoms(name: str, values: Any, base: Base) -> Any:
    values = as_real(name, values)
    if np.size(values) == 0:
        values = np.zeros((0, *base.event_shape), base.atom_dtype or np.float32)
    if np.ndim(values) == 0 or values.shape[1:] != base.event_shape:
        expected = ", ".join(map(str, ("k", *base.event_shape)))
        raise ValueError(
            f"{name} must have shape ({expected}) to match the base, got {np.shape(values)}"
        )
    return values


def _order_of(atoms: Any, counts: Any) -> Any:
    """Where each value's count is. A mapping or labelled Series is matched by its keys."""
    if is_traced(atoms) or not hasattr(counts, "keys") or hasattr(counts, "columns"):
        return slice(None)
    keys = np.asarray(list(counts.keys()))
    if keys.dtype.kind in "iuf" and keys.shape == atoms.shape and keys.size:
        dtype = atoms.dtype if atoms.dtype.kind == "f" else float
        position = {key.tobytes(): i for i, key in enumerate(keys.astype(dtype) + 0)}
        found = [position.get(atom.tobytes(), -1) for atom in atoms.astype(dtype) + 0]
        if -1 not in found:
            return np.array(found)
        if isinstance(counts, Mapping):
            raise ValueError(f"counts has no entry for the value {atoms[found.index(-1)]!s}")
    return slice(None)


@register_dataclass
@dataclass(frozen=True, eq=False)
class Posterior(Sampler):
    """The exact law of a process given that distinct `values` were seen `counts` times.

    In a draw, the first slots belong to `values`, in order, and the method's atoms follow.
    """

    prior: Process
    values: Array
    counts: Array

    @classmethod
    def build(cls, prior: Process, values: ArrayLike, counts: Any) -> Posterior:
        atoms = _as_atoms("values", values, prior._base)
        counts = as_counts(counts)[_order_of(atoms, counts)]
        if counts.shape != atoms.shape[:1]:
            raise ValueError(
                f"counts must have shape {atoms.shape[:1]}, one for each value, got {counts.shape}"
            )
        if not is_traced(atoms, counts):
            seen = counts > 0
            finite = np.isfinite(atoms) | ~seen.reshape(-1, *(1,) * (atoms.ndim - 1))
            require(finite, "values", atoms, "finite")
            distinct, repeats = np.unique(atoms[seen], axis=0, return_counts=True)
            if np.any(repeats > 1):
                raise ValueError(
                    f"values must be distinct, got {distinct[repeats.argmax()]} more than once; "
                    "use condition for raw observations"
                )
        _check_diffuse(prior)
        atoms, counts = jnp.asarray(atoms), jnp.asarray(counts, prior.dtype)
        finite = jnp.isfinite(atoms).all(axis=tuple(range(1, atoms.ndim)), keepdims=True)
        # Padding may be anything, but a NaN atom would reach a likelihood even at weight 0.
        placeholder = atoms[jnp.argmax(finite)][None] if len(atoms) else atoms
        counts = jnp.where(finite.ravel() | (counts == 0), counts, jnp.nan)
        return cls(prior, jnp.where(finite, atoms, jnp.nan_to_num(placeholder)), counts)

    @classmethod
    def from_observations(cls, prior: Process, observations: ArrayLike) -> Posterior:
        atoms = _as_atoms("observations", observations, prior._base)
        if is_traced(atoms):
            return cls.build(prior, *jnp.unique(atoms, axis=0, return_counts=True, size=len(atoms)))
        require(np.isfinite(atoms), "observations", atoms, "finite")
        return cls.build(prior, *np.unique(atoms, axis=0, return_counts=True))

    @property
    def batch_shape(self) -> Shape:
        return self.prior.batch_shape

    @property
    def dtype(self) -> np.dtype:
        return self.prior.dtype

    @property
    def _base(self) -> Base:  # type: ignore[override]
        return self.prior._base

    @property
    def _methods(self) -> tuple[type[Method], ...]:
        return self.prior._posterior_methods

    def _parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        if self.counts.ndim > 1:
            raise ValueError("this is a stack of posteriors, so call it under jax.vmap")
        valid = COUNT.contains(self.counts).all()
        if self._base.is_discrete:
            valid &= self.prior.discount == 0
        return tuple(nan_unless(*align(valid, p)) for p in self.prior._parameters())

    def _with_parameters(self, *parameters: Array) -> Self:
        return replace(self, prior=self.prior._with_parameters(*parameters))

    def _fixed_atoms(self) -> Array:
        return self.values

    def _totals(self) -> tuple[Array, Array]:
        """The number of observations, and of distinct values."""
        return self.counts.sum(), (self.counts > 0).sum().astype(self.dtype)

    def _log_seen_jumps(self, noise: KeyNoise) -> Array:
        seen = (self.counts > 0)[None, :]
        shapes = jnp.where(seen, self.counts[None, :] - self.prior.discount, 1)
        return jnp.where(seen, noise.log_gamma(shapes, self.counts.size), -jnp.inf)

    def _weights(self, noise: KeyNoise, method: Method) -> Weights:
        unseen, log_unseen = self.prior._unseen_weights(noise, *self._totals(), method)
        shares = jax.nn.log_softmax(jnp.concatenate([self._log_seen_jumps(noise), log_unseen], 1))
        log_weights = jnp.concatenate([shares[:, :-1], shares[:, -1:] + unseen.log_weights], 1)
        log_residual = shares[:, -1] + unseen.log_residual
        return replace(unseen, log_weights=log_weights, log_residual=log_residual)

    def _log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        unseen = self.prior._unseen_log_masses(noise, *self._totals(), base_masses)
        shares = jax.nn.softmax(jnp.concatenate([unseen, self._log_seen_jumps(noise)], axis=1))
        masses = shares[:, : base_masses.size].at[:, cells].add(shares[:, base_masses.size :])
        return jnp.where(masses > 0, log(jnp.where(masses > 0, masses, 1)), -jnp.inf)

    def sample_masses(
        self,
        key: Array,
        base_masses: ArrayLike,
        shape: ShapeLike = (),
        *,
        cells: ArrayLike = (),  # type: ignore[assignment]
    ) -> Array:
        """Exact masses of cells with these `base_masses`, of which `cells[i]` holds value i."""
        index, k = as_counts(cells, "cells").astype(np.int32), np.size(base_masses)
        if index.shape != self.counts.shape:
            raise ValueError(f"cells must give the cell of each of the {self.counts.size} values")
        if not is_traced(index):
            require(index < k, "cells", index, f"below {k}")
        masses = self._sample_masses(key, base_masses, shape, index)
        return nan_unless(jnp.all((index >= 0) & (index < k)), masses)

    def predictive(self) -> tuple[Array, Array]:
        """The chance that the next draw is each of `values`, and the chance that it is new.

        New means a fresh draw from H. If H has atoms, that may equal a value already seen.
        """
        chances = _predictive(self)
        return chances[..., :-1], chances[..., -1]

    def new_clusters_pmf(self, m: int) -> Array:
        """P(j new values among m more draws), for j = 0 … m along the last axis."""
        m = as_count("m", m, minimum=0)
        return new_clusters_pmf(self, m, m)


def _check_diffuse(prior: Process) -> None:
    """Ties reveal the partition only if H has no atoms; the Dirichlet process need not know it."""
    if prior._base.is_discrete and not is_traced(prior.discount) and np.any(prior.discount):
        raise ValueError(
            f"the posterior of {type(prior).__name__} needs a base without atoms, got "
            f"{prior.base!r}; only the Dirichlet process takes a discrete base here"
        )


@jax.jit
def _predictive(posterior: Posterior) -> Array:
    def chances(given: Posterior) -> Array:
        n, k = given._totals()
        new = jnp.exp(given.prior._log_odds(n + 1, jnp.maximum(k, 1)[None]))
        seen = jnp.where(given.counts > 0, given.counts - given.prior.discount, 0)
        weights = jnp.concatenate([seen, new])
        return weights / weights.sum()

    return for_each(posterior, chances)


@partial(jax.jit, static_argnums=(1, 2))
def new_clusters_pmf(posterior: Posterior, m: int, most: int) -> Array:
    """The law of the number of new values in m draws, given that it is at most `most`."""

    def pmf(given: Posterior) -> Array:
        n, k = given._totals()
        alpha, one = given.prior.discount, jnp.ones_like(n)

        def after(n: Array, k: Array, more: int, most: int) -> Array:
            log_odds = given.prior._log_odds(n + more, k + jnp.arange(most, dtype=n.dtype))
            return gibbs.new_cluster_pmf(alpha, n, k, more, log_odds)

        if m == 0:
            return one[None]
        return jax.lax.cond(
            n > 0,
            lambda: after(jnp.maximum(n, 1), jnp.maximum(k, 1), m, most),
            lambda: jnp.pad(after(one, one, m - 1, most - 1), (1, 0)),
        )

    return for_each(posterior, pmf)
