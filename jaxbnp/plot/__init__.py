"""Matplotlib pictures. Each draws on `ax`, or on the current axes, and returns them."""

from jaxbnp.plot.chains import cluster_count, co_clustering, traces
from jaxbnp.plot.mixtures import clusters, conditional, density, group_densities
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
