"""Weights, before they are placed on atoms."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import Shape, is_traced
from jaxbnp._support.shapes import align
from jaxbnp._xla.exps import exp_once
from jaxbnp._xla.kernels import unsplit
from jaxbnp._xla.pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """The weights of one or many paths. With the residual they sum to 1.

    Indexing selects paths, as in `weights[0]` or `weights[:10]`, and `len` counts their first axis.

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
        return exp_once(self.log_weights)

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

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("one path has no len(); its number of atoms is `count`")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length, which one path does not have.

    def _summary(self) -> list[str]:
        logs = self.log_weights
        parts = [f"shape={self.shape}", f"n={logs.shape[-1]}", f"dtype={logs.dtype}"]
        at_hand = isinstance(logs, Array) and not is_traced(self) and logs.is_fully_addressable
        if at_hand and 0 not in self.shape:
            mean = np.exp(np.asarray(self.log_residual, float)).mean()
            parts.append(f"{'mean ' if self.shape else ''}residual={mean:.2g}")
        return parts

    def __repr__(self) -> str:
        if not getattr(self.log_weights, "shape", ()):  # `jax.tree.map` may put anything there.
            return f"{type(self).__name__}({self.log_weights!r}, {self.log_residual!r}, …)"
        return f"{type(self).__name__}({', '.join(self._summary())})"

    def __getitem__(self, index: Any) -> Self:
        if not is_traced(index):
            np.broadcast_to(0, self.shape)[index]  # JAX would clamp an index that is out of range.
        index = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        logs, rest, flags = unsplit((self.log_weights, self.log_residual, self.exhausted))
        exhausted = None if flags is None else flags[index[:-1]]
        return replace(
            self, log_weights=logs[index], log_residual=rest[index[:-1]], exhausted=exhausted
        )

    def mixture_log_prob(
        self, components: ArrayLike, residual: ArrayLike | None = None, *, paired: bool = False
    ) -> Array:
        """The log density of a mixture: log(Σᵢ wᵢ f(y | atomᵢ) + residual · ∫ f(y | a) H(da)).

        Args:
            components: log f(y | atomᵢ), shaped (..., observations, n).
            residual: The log of the integral, which is the prior predictive density, shaped
                (..., observations). Only a closed method may leave it out.
            paired: Whether the last axis of paths is that of the observations, so that each is
                scored under its own weights alone. Otherwise every path scores them all.

        Returns:
            An array shaped (..., observations).
        """
        components = jnp.asarray(components)
        n = self.log_weights.shape[-1]
        if components.ndim < 2 or components.shape[-1] != n:
            raise ValueError(
                f"components must be shaped (..., observations, {n}), got {components.shape}"
            )
        logs, log_residual = self.log_weights[..., None, :], self.log_residual[..., None]
        if paired:
            if self.shape[-1:] != components.shape[-2:-1]:
                raise ValueError(
                    f"paired=True needs a path for each of the {components.shape[-2]} "
                    f"observations on the last axis, got paths shaped {self.shape}"
                )
            logs, log_residual = self.log_weights, self.log_residual
        terms = jnp.add(*align(components, logs))
        if residual is None:
            if not has_no_residual(self):
                raise share_error("pass the prior predictive log density as residual")
            return jax.nn.logsumexp(terms, axis=-1)
        rest = jnp.add(*align(jnp.asarray(residual), log_residual))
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
