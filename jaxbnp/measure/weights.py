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
    """The weights of one or many paths. With the residual they sum to 1.

    Indexing selects paths, as in `weights[0]` or `weights[:10]`.

    Args:
        log_weights: Shaped (..., n). Unused slots hold -inf.
        log_residual: The log of the mass of the atoms that were not drawn, shaped (...).
        exhausted: Under a stopping rule, whether each path ran out of slots before it stopped.
        closed: Whether the method leaves no residual.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(2.0)
        >>> drawn = prior.sample_weights(jax.random.key(0), 5, method=bnp.StickBreaking(3))
        >>> drawn.weights.shape, drawn.residual.shape
        ((5, 3), (5,))
        >>> print(f"{drawn[0].weights.sum() + drawn[0].residual:.4f}")
        1.0000
    """

    log_weights: Array
    log_residual: Array
    _: KW_ONLY
    exhausted: Array | None = None
    closed: bool = field(default=False, metadata={"static": True})

    @property
    def weights(self) -> Array:
        """The weights themselves, shaped (..., n)."""
        return jnp.exp(self.log_weights)

    @property
    def residual(self) -> Array:
        """The mass of the atoms that were not drawn, shaped (...)."""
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
        """The log density of a mixture: log(Σᵢ wᵢ f(y | atomᵢ) + residual · ∫ f(y | a) H(da)).

        Args:
            components: log f(y | atomᵢ), shaped (..., observations, n).
            residual: The log of the integral, which is the prior predictive density, shaped
                (..., observations). Only a closed method may leave it out.

        Returns:
            An array shaped (..., observations).
        """
        components = jnp.asarray(components)
        n = self.log_weights.shape[-1]
        if components.ndim < 2 or components.shape[-1] != n:
            raise ValueError(
                f"components must be shaped (..., observations, {n}), got {components.shape}"
            )
        terms = jnp.add(*align(components, self.log_weights[..., None, :]))
        if residual is None:
            if not has_no_residual(self):
                raise share_error("pass the prior predictive log density as residual")
            return jax.nn.logsumexp(terms, axis=-1)
        rest = jnp.add(*align(jnp.asarray(residual), self.log_residual[..., None]))
        return jnp.logaddexp(*align(jax.nn.logsumexp(terms, axis=-1), rest))


def has_no_residual(weights: Weights) -> bool:
    """Whether the residual is known to be zero."""
    return weights.closed or (
        not is_traced(weights.log_residual) and bool(np.all(np.isneginf(weights.log_residual)))
    )


def share_error(remedy: str) -> ValueError:
    return ValueError(
        f"the residual's share must come from the base measure: {remedy}, or use a "
        "method that leaves no residual, such as StickBreaking(n, close=True), if its "
        "variance_ratio is near 1"
    )
