"""A process given data."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey, register_pytree_with_keys_class
from jax.typing import ArrayLike

from jaxbnp._support.checks import COUNT, Shape, ShapeLike, as_count, is_traced, nan_unless, require
from jaxbnp._support.padding import padded
from jaxbnp._support.shapes import align
from jaxbnp._xla.kernels import kernel
from jaxbnp._xla.settings import beside
from jaxbnp._xla.sums import sum_by_cell
from jaxbnp.base import Base
from jaxbnp.base.plain import is_off_the_default_base
from jaxbnp.measure import RandomMeasure, Weights
from jaxbnp.methods import Method
from jaxbnp.partitions.counts import as_counts
from jaxbnp.processes.conditioned import (
    Conditioned,
    cdf_moments,
    draw_log_jump_of_each,
    draw_log_seen_jumps,
    totals,
)
from jaxbnp.sampling import counting, observed
from jaxbnp.sampling.batching import for_each
from jaxbnp.sampling.law import Constructions
from jaxbnp.sampling.moments import checked_cdf_points
from jaxbnp.sampling.prior import Prior, host_law
from jaxbnp.sampling.sampler import Sampler
from jaxbnp.sampling.truncation import Crowding, is_plainly_safe
from jaxbnp.special.elementary import log_add_exp
from jaxbnp.weights.construction import Construction
from jaxbnp.weights.diversity import AllJumps
from jaxbnp.weights.noise import KeyNoise


@register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Sampler):
    """The exact law of a process given data. Build it with `condition` or `posterior`.

    In a draw, the first slots belong to `values`, in order, and the method's atoms follow.

    Args:
        prior: The process before the data.
        values: The k distinct values that were seen, along the first axis: atoms or labels.
        counts: How often each was seen, shaped (k,).

    Example:
        >>> import jaxbnp as bnp
        >>> posterior = bnp.PitmanYorProcess(0.5, 1.0).condition([0.2, 0.2, 0.2, 0.7])
        >>> seen, new = posterior.predictive()
        >>> print(f"{seen[0]:.1f} {seen[1]:.1f} {new:.1f}")
        0.5 0.1 0.4
    """

    prior: Prior
    values: Any
    counts: Array
    _why_not_atoms: str | None = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, Any]], Any]:
        """Split it for JAX. Values that a device cannot hold are static.

        Returns:
            The named children, and the static part.
        """
        kept = self._why_not_atoms and _OnHost(self.values, self._why_not_atoms)
        children = {
            "prior": self.prior,
            "values": None if kept else self.values,
            "counts": self.counts,
        }
        return [(GetAttrKey(name), child) for name, child in children.items()], kept

    @classmethod
    def tree_unflatten(cls, kept: Any, children: Any) -> Self:
        """Put it together for JAX.

        Args:
            kept: The static part.
            children: The prior, the values and the counts.

        Returns:
            The posterior.
        """
        prior, values, counts = children
        return cls(prior, kept.values, counts, kept.reason) if kept else cls(prior, values, counts)

    def __repr__(self) -> str:
        if not isinstance(self.counts, Array) or is_traced(self.counts) or self.counts.ndim != 1:
            return f"Posterior({self.prior!r}, counts={self.counts!r})"
        n, k = _totals_on_host(self.counts)
        return f"Posterior({self.prior!r}, given {k:,.0f} values among {n:,.0f} observations)"

    @classmethod
    def build(cls, prior: Prior, values: Any, counts: Any) -> Self:
        """Do the work of `prior.posterior(values, counts)`.

        Args:
            prior: The process before the data.
            values: The distinct values.
            counts: How often each was seen.

        Returns:
            The posterior, once its arguments are checked.
        """
        # Data that are constants stay concrete under `jit`, so that they can set a path's size.
        with nullcontext() if is_traced(values, counts) else jax.ensure_compile_time_eval():
            table = observed.read_table(values, counts, prior.base_measure, prior.dtype)
        _check_diffuse(prior)
        return cls(prior, table.values, beside((values, counts), table.counts), table.why_not_atoms)

    @classmethod
    def from_observations(cls, prior: Prior, observations: Any) -> Self:
        """Do the work of `prior.condition(observations)`.

        Args:
            prior: The process before the data.
            observations: The data, along the first axis.

        Returns:
            The posterior, once the ties are counted.
        """
        values, counts = observed.count_ties(observations, prior.base_measure)
        return cls.build(prior, values, beside(observations, counts))

    def sample_masses(
        self,
        key: Array,
        base_masses: ArrayLike,
        shape: ShapeLike = (),
        *,
        cells: ArrayLike = (),  # type: ignore[assignment]
    ) -> Array:
        """Draw the exact masses (P(A₁), …, P(A_k)) of a partition's cells.

        Args:
            key: A JAX random key.
            base_masses: The vector of H(Aⱼ), which sums to 1; or one for each base of a batch.
            shape: How many paths to draw from each member of the batch.
            cells: The number, from 0, of the cell that holds each of `values`.

        Returns:
            An array shaped `shape + batch_shape + (k,)`.
        """
        index, k = as_counts(cells, "cells"), (1, *np.shape(base_masses))[-1]
        if index.shape != self.counts.shape:
            raise ValueError(f"cells must give the cell of each of the {self.counts.size} values")
        if not is_traced(index):
            require(index < k, "cells", index, f"below {k}")
        bare: Posterior = self._without_atoms
        law: Posterior = bare._padded()
        own = (index if index.size == law.counts.size else padded(index)).astype(np.int32)
        masses = law._sample_masses(key, base_masses, shape, own)
        return (
            nan_unless(jnp.all((index >= 0) & (index < k)), masses) if is_traced(index) else masses
        )

    def predictive(self) -> tuple[Array, Array]:
        """The law of the next observation.

        Returns:
            The chance that it is each of `values`, shaped `batch_shape + (k,)`, and the chance
            that it is a fresh draw from H. If H has atoms, a fresh draw may equal a seen value.
        """
        self._require_single()
        law: Posterior = self._without_atoms
        return _seen_and_new(_predictive(law._padded()), self.counts.size)

    def cdf_mean(self, x: ArrayLike) -> Array:
        """E P((-∞, x]), which is the cdf of the next observation.

        Args:
            x: The points.

        Returns:
            An array shaped `batch_shape + x.shape`.
        """
        return self._cdf_moments(x)[0]

    def cdf_variance(self, x: ArrayLike) -> Array:
        """Var P((-∞, x]).

        Args:
            x: The points.

        Returns:
            An array shaped `batch_shape + x.shape`.
        """
        return self._cdf_moments(x)[1]

    def _cdf_moments(self, x: ArrayLike) -> tuple[Array, Array]:
        x = checked_cdf_points(self, x)
        _ = self.fixed_atoms  # It raises if the data are not atoms of the base.
        self._require_single()
        return cdf_moments(self._padded(), x)

    def new_clusters_pmf(self, m: int) -> Array:
        """The law of the number of new values in further observations.

        Args:
            m: The number of further observations.

        Returns:
            The chance of 0 … m new values, shaped `batch_shape + (m + 1,)`.
        """
        m, counts = as_count("m", m, minimum=0), self.counts
        prior = self.prior
        if is_traced(self):
            prior = prior.with_parameters(*self._without_atoms.masked_parameters())
        self._require_single()
        n, k = totals(counts) if is_traced(counts) else _totals_on_host(counts)
        return counting.new_clusters_pmf(prior, n, k, m)

    @property
    def batch_shape(self) -> Shape:
        return self.prior.batch_shape

    @property
    def dtype(self) -> np.dtype:
        return self.prior.dtype

    @property
    def base_measure(self) -> Base:
        return self.prior.base_measure

    @property
    def fixed_atoms(self) -> Any:
        if reason := self._why_not_atoms or self._why_off_the_base:
            raise ValueError(
                f"this needs the data as atoms, but {reason}. predictive, "
                "new_clusters_pmf, sample_weights and sample_masses work as they are"
            )
        return self.values

    @cached_property
    def _why_off_the_base(self) -> str | None:
        if not self.base_measure.is_default or is_traced(self.values, self.counts):
            return None
        values = np.asarray(self.values)
        outside = values[is_off_the_default_base(values) & (np.asarray(self.counts) > 0)]
        remedy = f"pass a base that covers them to {type(self.prior).__name__}"
        return (
            f"the default base is uniform on [0, 1], and they hold {outside[0]!s}; {remedy}"
            if outside.size
            else None
        )

    def _padded(self) -> Self:
        # Under a trace, the caller's own function compiles for each size anyway.
        if is_traced(self) or self.counts.ndim > 1:
            return self
        return replace(self, **self._padded_data)

    @cached_property
    def _padded_data(self) -> dict[str, Any]:
        with jax.ensure_compile_time_eval():
            return {"values": padded(self.values), "counts": padded(self.counts, 0)}

    def _draw_paths(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        law = self if is_traced(arguments) else self._padded()
        if law.counts.size == self.counts.size:
            return kernel(self, *arguments)
        with jax.debug_infs(False):  # The padding's log weights are -inf.
            drawn = kernel(law, *arguments)
        return _without_slots(drawn, self.counts.size, law.counts.size)

    def _require_single(self) -> None:
        if self.counts.ndim > 1:
            raise ValueError("this is a stack of posteriors, so call it under jax.vmap")

    @cached_property
    def _without_atoms(self) -> Self:  # type: ignore[override]
        with jax.ensure_compile_time_eval():
            blank = jax.device_put(np.zeros(self.counts.shape, bool))
        return type(self)(self.prior, blank, self.counts)

    @property
    def _is_crowding_traced(self) -> bool:
        return is_traced(self.prior.parameters, self.counts)

    def _is_plainly_safe(self) -> bool:
        self._require_single()
        return is_plainly_safe(self.prior.parameters.values(), _totals_on_host(self.counts)[0])

    def _crowding(self) -> Crowding:
        if self._is_crowding_traced:
            law, (n, k) = self.prior.partition_law, totals(self.counts)
        else:
            law, (n, k) = host_law(self.prior), _totals_on_host(self.counts)
        discount, mass = law.discount, law.typical_mass(n, k)
        # A jump's variance is its mean, and that of the small jumps is 1 - α times their mass.
        unseen = (1 - discount) * mass
        return Crowding(discount, mass, unseen / (unseen + n - k * discount))

    @property
    def _num_seen(self) -> int:
        return self.counts.shape[-1]

    def draw_all_jumps(self, noise: KeyNoise) -> AllJumps:
        unseen = self.prior.unseen(*totals(self.counts)).draw_all_jumps(noise)
        return unseen.with_more(draw_log_jump_of_each(noise, self.prior.discount, self.counts))

    def draw_labels(self, noise: KeyNoise, n: int) -> Array:
        return self.prior.partition_law.draw_labels(noise, n, self.counts)

    @property
    def constructions(self) -> Constructions:
        return self.prior.unseen_constructions

    def construction(self, method: Method) -> Construction:
        return Conditioned(method, self.prior, self.counts)

    def masked_parameters(self, method: Method | None = None) -> tuple[Array, ...]:
        self._require_single()
        valid = COUNT.contains(self.counts).all()
        if self.base_measure.has_atoms:
            valid &= self.prior.discount == 0
        if self.base_measure.is_default and not self._why_not_atoms:
            valid &= ~jnp.any(is_off_the_default_base(self.values) & (self.counts > 0))
        return tuple(nan_unless(*align(valid, p)) for p in self.prior.masked_parameters())

    def with_parameters(self, *parameters: Array) -> Self:
        return replace(self, prior=self.prior.with_parameters(*parameters))

    def draw_log_masses(self, noise: KeyNoise, base_masses: Array, cells: Array | None) -> Array:
        unseen = self.prior.unseen(*totals(self.counts)).draw_log_masses(noise, base_masses)
        k, values = base_masses.shape[1], (self.counts > 0).astype(self.dtype)
        # The seen jumps are gamma variables of one rate, so a cell's add up to another.
        pooled = (sum_by_cell(x, cells, k) for x in (values, self.counts - values))
        seen = draw_log_seen_jumps(noise, self.prior.discount, *pooled)
        return log_add_exp(unseen, seen)


@dataclass(frozen=True, eq=False)
class _OnHost:
    values: Any
    reason: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnHost) and self.values is other.values

    def __hash__(self) -> int:
        return id(self.values)


def _totals_on_host(counts: Array) -> tuple[Any, Any]:
    return np.sum(np.asarray(counts), dtype=float), np.float64(np.count_nonzero(np.asarray(counts)))


def _check_diffuse(prior: Prior) -> None:
    """Ties reveal the partition only if H has no atoms; the Dirichlet process need not know it."""
    if prior.base_measure.has_atoms and not is_traced(prior.discount) and np.any(prior.discount):
        raise ValueError(
            f"the posterior of {type(prior).__name__} needs a base without atoms, got "
            f"{prior.base_measure.adapter.describe():.200}; "
            "only the Dirichlet process takes a discrete base here"
        )


@kernel()
def _predictive(posterior: Posterior) -> Array:
    return for_each(posterior, lambda given: given.prior.partition_law.predictive(given.counts))


@partial(jax.jit, static_argnums=1)
def _seen_and_new(chances: Array, k: int) -> tuple[Array, Array]:
    return chances[..., :k], chances[..., -1]


@partial(jax.jit, static_argnums=(1, 2))
def _without_slots(paths: Weights, start: int, stop: int) -> Weights:
    def cut(leaf: Array) -> Array:
        before, _, after = jnp.split(leaf, [start, stop], len(paths.shape))
        return jnp.concatenate([before, after], len(paths.shape))

    paths = replace(paths, log_weights=cut(paths.log_weights))
    if isinstance(paths, RandomMeasure):
        return replace(paths, atoms=jax.tree.map(cut, paths.atoms))
    return paths
