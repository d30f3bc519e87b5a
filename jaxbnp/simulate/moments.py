"""Summaries that are made for each block on its device, and merged on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True, eq=False)
class Summary:
    """A statistic over all paths. Each array has the shape of the statistic.

    Args:
        count: The number of paths.
        mean: The statistic's mean.
        standard_error: That of the mean.
        variance: The statistic's variance, with the divisor `count - 1`.
        variance_standard_error: That of the variance.
        minimum: The least value.
        maximum: The greatest value.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> prior = bnp.DirichletProcess(4.0)
        >>> summary = bnp.simulate.summarize(prior, jax.random.key(0), 1000, x=[0.2, 0.5])
        >>> summary.count, summary.mean.shape
        (1000, (2,))
    """

    count: int
    mean: np.ndarray
    standard_error: np.ndarray
    variance: np.ndarray
    variance_standard_error: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray


class Moments(NamedTuple):
    """`m2`, `m3` and `m4` are sums of powers of the deviations from the mean."""

    paths: Any
    mean: Any
    m2: Any
    m3: Any
    m4: Any
    minimum: Any
    maximum: Any

    @classmethod
    def from_device(cls, paths: int, measured: Sequence[np.ndarray]) -> "Moments":
        """From what `measure` returned."""
        mean, scale, m2, m3, m4, lowest, highest = (np.asarray(x, np.float64) for x in measured)
        return cls(
            np.float64(paths), mean, m2 * scale**2, m3 * scale**3, m4 * scale**4, lowest, highest
        )

    def about(self, centre: np.ndarray) -> list[np.ndarray]:
        n, d = self.paths, self.mean - centre
        return [
            self.m2 + n * d**2,
            self.m3 + 3 * d * self.m2 + n * d**3,
            self.m4 + 4 * d * self.m3 + 6 * d**2 * self.m2 + n * d**4,
        ]

    def merge(self, other: "Moments") -> "Moments":
        paths = self.paths + other.paths
        with np.errstate(invalid="ignore"):
            mean = self.mean + (other.mean - self.mean) * (other.paths / paths)
            m2, m3, m4 = map(np.add, self.about(mean), other.about(mean))
        lowest = np.minimum(self.minimum, other.minimum)
        return Moments(paths, mean, m2, m3, m4, lowest, np.maximum(self.maximum, other.maximum))

    def summary(self) -> Summary:
        n = self.paths
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = self.m2 / (n - 1)
            variance_error = np.sqrt(
                np.maximum(self.m4 / n - variance**2 * (n - 3) / (n - 1), 0) / n
            )
        return Summary(
            int(n),
            self.mean,
            np.sqrt(variance / n),
            variance,
            variance_error,
            self.minimum,
            self.maximum,
        )


def measure(values: Array, paths: Array) -> tuple[Array, ...]:
    """Moments of the first `paths` rows, in units that keep a fourth power within float32."""
    rows = jnp.arange(len(values), dtype=paths.dtype).reshape(-1, *(1,) * (values.ndim - 1))
    kept = jnp.broadcast_to(rows < paths, values.shape)
    mean = jnp.mean(values, axis=0, where=kept)
    lowest = jnp.min(values, axis=0, where=kept, initial=jnp.inf)
    highest = jnp.max(values, axis=0, where=kept, initial=-jnp.inf)
    scale = highest - lowest
    deviations = (values - mean[None]) / jnp.where(scale > 0, scale, 1)[None]
    return (
        mean,
        scale,
        *(jnp.sum(deviations**k, axis=0, where=kept) for k in (2, 3, 4)),
        lowest,
        highest,
    )


class Block(NamedTuple):
    """One block on the host: float64 moments, and the values if they are kept."""

    moments: Moments
    values: np.ndarray | None
    records: np.ndarray | None = None
    """More of each path, which is kept and not summarised."""
