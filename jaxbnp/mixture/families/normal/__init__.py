"""Normal clusters: their covariances, their learned base, and cells that were not seen."""
