"""Weights, before they are placed on atoms."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jaxbnp._support.checks import Shape, is_traced
from jaxbnp._support.shapes import align


@register_dataclass
@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of one or many paths. With the residual they sum to 1."""

    log_weights: Array
    """Shaped (..., n). Unused slots hold -inf."""
    log_residual: Array
    """The log of the mass of the atoms that were not drawn, shaped (...)."""
    _: KW_ONLY
    exhausted: Array | None = None
    """Under a stopping rule, whether each path ran out of slots before it stopped."""
    closed: bool = field(default=False, metadata={"static": True})
    """Whether the method leaves no residual."""

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def residual(self) -> Array:
        return jnp.exp(self.log_residual)

    @property
    def count(self) -> Array:
        """The number of slots that each path uses."""
        return jnp.sum(self.log_weights > -jnp.inf, axis=-1)

    @property
    def shape(self) -> Shape:
        """The leading axes, which index paths."""
        return jnp.shape(self.log_residual)

    def __getitem__(self, index: Any) -> Self:
        """Select paths, as in `paths[0]` or `paths[:10]`."""
        if not is_traced(index):
            np.broadcast_to(0, self.shape)[index]  # JAX would clamp an index that is out of range.
        index = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        exhausted = None if self.exhausted is None else self.exhausted[index[:-1]]
        return replace(
            self,
            log_weights=self.log_weights[index],
            log_residual=self.log_residual[index[:-1]],
            exhausted=exhausted,
        )

    def mixture_log_prob(self, components: ArrayLike, residual: ArrayLike | None = None) -> Array:
        """log(Σᵢ wᵢ f(y | atomᵢ) + residual · ∫ f(y | a) H(da)), for each observation y.

        `components` holds log f(y | atomᵢ), shaped (..., observations, n). `residual` holds the
        log of the integral, the prior predictive density, shaped (..., observations). Only a
        closed method may leave it out.
        """
        components = jnp.asarray(components)
        n = self.log_weights.shape[-1]
        if components.ndim < 2 or components.shape[-1] != n:
            raise ValueError(
                f"components must be shaped (..., observations, {n}), got {components.shape}"
            )
        terms = jnp.add(*align(components, self.log_weights[..., None, :]))
        if residual is None:
            require_no_residual(self, "pass the prior predictive log density as residual")
            return jax.nn.logsumexp(terms, axis=-1)
        rest = jnp.add(*align(jnp.asarray(residual), self.log_residual[..., None]))
        return jnp.logaddexp(*align(jax.nn.logsumexp(terms, axis=-1), rest))


def require_no_residual(weights: Weights, remedy: str) -> None:
    """Raise unless the residual is known to be zero."""
    if not weights.closed and (
        is_traced(weights.log_residual) or np.any(weights.log_residual > -np.inf)
    ):
        raise ValueError(
            f"the residual's share must come from the base measure: {remedy}, or use a "
            "method that leaves no residual, such as StickBreaking(n, close=True), if its "
            "variance_ratio is near 1"
        )
