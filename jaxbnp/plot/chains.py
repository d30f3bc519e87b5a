"""Pictures of a mixture's draws: its partitions and its traces."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxbnp._xla.settings import in_float64
from jaxbnp.mixture import Result
from jaxbnp.mixture.moves.parameters import hyperpriors
from jaxbnp.partitions import large
from jaxbnp.plot.axes import Axes, current_unless
from jaxbnp.sampling.prior import host_law

_MOST_ITEMS, _HYPERPRIOR_NODES = 400, 55


def _prior_pmf(result: Result, top: int, counts_all: bool) -> np.ndarray:
    """Of 0 to `top`. Learned parameters are averaged over a Fibonacci lattice."""
    node, laws = np.arange(_HYPERPRIOR_NODES), hyperpriors(result.process)
    nodes = {
        name: laws[name].quantile((node * step % len(node) + 0.5) / len(node))
        if name in result.traces
        else values[:1]
        for (name, values), step in zip(result.draws.parameters.items(), (1, 34), strict=False)
    }
    with in_float64():
        priors = result.process(**nodes)
        if counts_all:
            return np.mean(priors.num_components_pmf([], top), axis=0)
        of_nodes = host_law(priors)
    pmfs = []
    for index in range(priors.batch_shape[0]):
        law = jax.tree.map(lambda x, i=index: x[i % len(x)] if x.ndim else x, of_nodes)
        k, pmf = large.new_clusters(law, 0, 0, len(result.table), large.NEGLIGIBLE).outline(2000)
        pmfs.append(np.interp(np.arange(top + 1), k, pmf, left=0, right=0))
    return np.mean(pmfs, axis=0)


def cluster_count(result: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the law of the number of clusters, before and after the data.

    Under a finite prior it is that of the components, whether or not they hold a row.

    Args:
        result: From `jaxbnp.mixture.fit`.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `bar`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> ax = bnp.plot.cluster_count(result)
        >>> ax.figure.savefig("cluster_count.png")
    """
    ax, counts_all = current_unless(ax), "num_components" in result.traces
    drawn = result.traces["num_components" if counts_all else "num_clusters"].ravel()
    top = max(
        min(max(2 * int(drawn.max()), 8 if counts_all else 15), len(result.table)), int(drawn.max())
    )
    k, posterior = np.arange(1, top + 1), np.bincount(drawn, minlength=top + 1) / drawn.size
    ax.bar(k, posterior[1:], **{"label": "posterior", "alpha": 0.7, **style})
    if counts_all or result.table.groups is None:  # Otherwise it depends on every group's size.
        ax.plot(
            k, _prior_pmf(result, top, counts_all)[1:], color="black", marker=".", label="prior"
        )
    ax.locator_params(axis="x", integer=True)
    what = "components" if counts_all else f"clusters among {len(result.table):,} rows"
    ax.set(xlabel=what, ylabel="probability")
    ax.legend()
    return ax


def co_clustering(
    result: Result, items: Any = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the chance that two items share a cluster, with the items in order of label.

    Args:
        result: From `jaxbnp.mixture.fit`.
        items: The rows' numbers; by default all, or an even spread of at most 400.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `imshow`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> ax = bnp.plot.co_clustering(result)
        >>> ax.figure.savefig("co_clustering.png")
    """
    ax, n = current_unless(ax), len(result.table)
    items = np.arange(n)[
        slice(None, None, -(-n // _MOST_ITEMS)) if items is None else np.asarray(items)
    ]
    items = items[np.lexsort((-result.certainty[items], result.labels[items]))]
    look = {"vmin": 0, "vmax": 1, "cmap": "Blues", "interpolation": "nearest", **style}
    image = ax.imshow(result.co_clustering(items), **look)
    ax.figure.colorbar(image, ax=ax, label="chance of sharing a cluster")
    labels, first, sizes = np.unique(result.labels[items], return_index=True, return_counts=True)
    ticks = (first + (sizes - 1) / 2)[sizes > len(items) / 30]
    names = labels[sizes > len(items) / 30].astype(str)
    ax.set(xticks=ticks, xticklabels=names, yticks=ticks, yticklabels=names)
    ax.set(xlabel="items, by label", ylabel="items, by label")
    return ax


def traces(result: Result, *, axes: Sequence[Axes] | None = None, **style: Any) -> Sequence[Axes]:
    """Draw each of the result's `traces`, with a line for each chain.

    Args:
        result: From `jaxbnp.mixture.fit`.
        axes: One for each of the first few traces; by default a new figure has them all.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> axes = bnp.plot.traces(result)
        >>> axes[0].figure.savefig("traces.png")
    """
    if axes is None:
        from matplotlib import pyplot

        count = len(result.traces)
        axes = pyplot.figure(figsize=(7, 1.8 * count), layout="constrained").subplots(
            count, sharex=True
        )
    for ax, (name, trace) in zip(axes, result.traces.items(), strict=False):
        ax.plot(trace.T, **{"linewidth": 0.5, "alpha": 0.7, **style})
        r_hat, ess = result.diagnostics[name]
        ax.set_title(
            f"R-hat {r_hat:.3f}, {ess:,.0f} effective draws", fontsize="medium", loc="right"
        )
        ax.set_ylabel(name)
    axes[-1].set_xlabel("draw")
    return axes
