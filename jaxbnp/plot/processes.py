"""Pictures of processes, their paths and their forecasts."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbnp._support.checks import OPEN_UNIT, as_count, as_real, require_instance
from jaxbnp._xla.settings import in_float64
from jaxbnp.inference.fitting import Fit
from jaxbnp.measure import RandomMeasure
from jaxbnp.partitions import large
from jaxbnp.plot.axes import Axes, current_unless
from jaxbnp.processes.posterior import Posterior
from jaxbnp.processes.process import Process
from jaxbnp.sampling.prior import host_law
from jaxbnp.sampling.sampler import Sampler
from jaxbnp.special.log_gamma import log_rising


def _require_single(law: Sampler, *kinds: type) -> None:
    require_instance("process", law, *kinds)
    if law.batch_shape:
        raise ValueError(f"plot one process at a time, got batch shape {law.batch_shape}")


def _grid(owner: RandomMeasure | Sampler, x: ArrayLike | None, size: int) -> np.ndarray:
    """The given points, or a grid over the bulk of the base and any observed values."""
    if x is not None:
        return np.sort(np.ravel(as_real("x", x)))
    base = owner.base_measure
    if not base.atom.is_scalar:
        raise ValueError(f"a picture needs scalar atoms, got {base.atom}")
    if base.why_no_cdf():
        raise ValueError("x must be given, since the base has no quantile function to span")
    span = np.ravel(base.quantile(jnp.asarray([0.001, 0.999])))
    if isinstance(owner, Posterior):
        span = np.append(span, owner.fixed_atoms[np.asarray(owner.counts) > 0])
    margin = 0.01 * np.ptp(span)
    return np.linspace(span.min() - margin, span.max() + margin, size)


def paths(
    measure: RandomMeasure, x: ArrayLike | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the cdf of each path, with that of the base in black.

    Args:
        measure: Paths with scalar atoms.
        x: The points; by default a grid over the bulk of the base.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> ax = bnp.plot.paths(bnp.DirichletProcess(4.0).sample(jax.random.key(0), 5))
        >>> ax.figure.savefig("paths.png")
    """
    require_instance("measure", measure, RandomMeasure)
    ax, x = current_unless(ax), _grid(measure, x, 1000)
    cdf = np.reshape(measure.cdf(x), (-1, x.size))
    ax.plot(x, cdf.T, **{"drawstyle": "steps-post", "linewidth": 1, **style})
    if not measure.base_measure.why_no_cdf():
        centres = measure.base_measure.cdf(jnp.asarray(x, cdf.dtype)).reshape(-1, x.size)
        first, *_ = ax.plot(x, centres.T, color="black", linewidth=1.5)
        first.set_label("the base's cdf")
    ax.set(xlabel="x", ylabel="P((-∞, x])")
    return ax


def cdf_band(
    process: Sampler,
    key: Array,
    x: ArrayLike | None = None,
    *,
    level: float = 0.95,
    num_paths: int = 2000,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean cdf, with a pointwise credible band from exact paths.

    Args:
        process: One prior or posterior.
        key: A JAX random key.
        x: The points; by default a grid over the bulk of the base.
        level: The mass of the band.
        num_paths: How many paths to take it from.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> posterior = bnp.DirichletProcess(4.0).condition([0.2, 0.2, 0.7])
        >>> ax = bnp.plot.cdf_band(posterior, jax.random.key(0))
        >>> ax.figure.savefig("cdf_band.png")
    """
    _require_single(process, Process, Posterior)
    OPEN_UNIT.check("level", level)
    ax, x = current_unless(ax), _grid(process, x, 300)
    cdf = np.asarray(process.sample_cdf(key, x, as_count("num_paths", num_paths)))
    (line,) = ax.plot(x, cdf.mean(axis=0), **style)
    band = np.quantile(cdf, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ax.fill_between(x, band[0], band[1], color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="x", ylabel="P((-∞, x])")
    return ax


def num_clusters(process: Process, n: int, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the prior on the number of clusters, where it is visible.

    Args:
        process: One prior.
        n: The number of observations.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxbnp as bnp
        >>> ax = bnp.plot.num_clusters(bnp.DirichletProcess(4.0), 100)
        >>> ax.figure.savefig("num_clusters.png")
    """
    _require_single(process, Process)
    law = large.new_clusters(host_law(process), 0, 0, as_count("n", n, 0), large.NEGLIGIBLE)
    ax, (k, pmf) = current_unless(ax), law.outline(2000)
    visible = pmf > 1e-4 * pmf.max()
    ax.plot(k[visible], pmf[visible], **{"marker": ".", **style})
    ax.set(xlabel=f"clusters among {n} draws", ylabel="probability")
    return ax


def _chance_of_finding(sizes: np.ndarray, draws: np.ndarray, n: int) -> np.ndarray:
    """Of a species of each size (columns), in each number of draws without replacement (rows)."""
    # The chance of a miss is symmetric in the two, and the shorter product keeps more digits.
    fewer, more = np.minimum(sizes, draws[:, None]), np.maximum(sizes, draws[:, None])
    spare = n - more - fewer
    with in_float64():
        logs = log_rising(np.maximum(spare, 0) + 1, fewer) - log_rising(n - fewer + 1, fewer)
    return np.where(spare < 0, 1, -np.expm1(np.asarray(logs)))


def discovery_curve(
    fit: Fit, m: int, *, level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw species against draws: rarefied up to the sample, then forecast, with a band.

    Args:
        fit: From `jaxbnp.fit`.
        m: How many further draws to forecast.
        level: The mass of the band.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxbnp as bnp
        >>> found = bnp.fit(bnp.DirichletProcess, [9, 5, 3, 2, 1, 1, 1])
        >>> ax = bnp.plot.discovery_curve(found, 50)
        >>> ax.figure.savefig("discovery_curve.png")
    """
    require_instance("fit", fit, Fit)
    ax, n, k = current_unless(ax), int(fit.counts.sum()), fit.counts.size
    sizes, repeats = np.unique(fit.counts, return_counts=True)
    draws = np.unique(np.geomspace(1, n, 80).round())
    (line,) = ax.plot(draws, _chance_of_finding(sizes, draws, n) @ repeats, **style)
    further = np.unique([math.ceil(as_count("m", m) * (step / 12) ** 1.5) for step in range(13)])
    mean, lower, upper = k + np.transpose([fit.new_species(more, level) for more in further])
    ax.plot(n + further, mean, linestyle="--", color=line.get_color())
    ax.plot(n, k, "o", color=line.get_color())
    ax.fill_between(n + further, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="draws", ylabel="species")
    return ax
