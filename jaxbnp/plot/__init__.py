"""Matplotlib pictures. Each draws on `ax`, or on the current axes, and returns them."""

from jaxbnp.plot.mixtures import (
    cluster_count,
    clusters,
    co_clustering,
    conditional,
    density,
    group_densities,
    traces,
)
from jaxbnp.plot.processes import cdf_band, discovery_curve, num_clusters, paths

__all__ = [
    "cdf_band",
    "cluster_count",
    "clusters",
    "co_clustering",
    "conditional",
    "density",
    "discovery_curve",
    "group_densities",
    "num_clusters",
    "paths",
    "traces",
]
