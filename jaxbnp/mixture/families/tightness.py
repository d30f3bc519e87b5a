"""The size and shape of a typical cluster, from a rough first clustering.

A base whose variances are far too large merges groups that are well apart.
"""

import numpy as np

_MOST_ROWS, _FEWEST_ROWS, _MOST_CLUSTERS = 1000, 12, 60
_NO_SPREAD = 1e-11


def _deviations(rows: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each cluster has each row, and each row's deviation from its cluster's mean."""
    members = labels == np.unique(labels)[:, None]
    return members, rows - members.T @ (members @ rows / members.sum(axis=1, keepdims=True))


def _score(members: np.ndarray, deviations: np.ndarray, blur: np.ndarray) -> float:
    """Roughly the log evidence, if all clusters have the same variances."""
    (k, n), sizes = members.shape, members.sum(axis=1)
    log_variances = np.log(np.sum(deviations**2, axis=0) / (n - k) + blur + _NO_SPREAD)
    penalty = k * (len(blur) + 1) * np.log(n) / 2
    return sizes @ np.log(sizes / n) - (n - k) * log_variances.sum() / 2 - penalty


def _variances(members: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """In each column, that of the median row's cluster."""
    sizes, found = members.sum(axis=1), []
    for variances in (members @ deviations**2).T / np.maximum(sizes - 1, 1):
        # A heap of equal values says nothing of how wide the other clusters are.
        counted = np.repeat(variances, sizes * (variances > _NO_SPREAD))
        found.append(np.median(counted) if counted.size else 1)
    return np.array(found)


def _correlations(deviations: np.ndarray) -> np.ndarray:
    """Shrunk toward none, and the more so the fewer rows there are for each column."""
    n, d = deviations.shape
    unit = deviations / np.sqrt(np.sum(deviations**2, axis=0) + _NO_SPREAD)
    shrunk = np.clip(1 - 2 * d / n, 0, 0.9) * (unit.T @ unit)
    np.fill_diagonal(shrunk, 1)
    return shrunk


def within_clusters(values: np.ndarray, blur: np.ndarray, groups: int) -> tuple[np.ndarray, ...]:
    """For standardized columns: their variances, and the correlations in each group of them."""
    from scipy.cluster.hierarchy import fcluster, ward  # Deferred: SciPy is slow to import.

    d, complete = values.shape[1], np.flatnonzero((values == values).all(axis=1))
    if len(complete) < _FEWEST_ROWS:
        return np.ones(d), np.eye(d // groups)
    chosen = np.random.default_rng(0).permutation(complete)[:_MOST_ROWS]
    # Rounded, so that ties fall the same way in any units.
    rows, blur = values[chosen].round(7), blur[chosen].mean(axis=0)
    tree, most = ward(rows), min(len(rows) // 4, _MOST_CLUSTERS)
    cuts = (_deviations(rows, fcluster(tree, k, "maxclust")) for k in range(1, most + 1))
    members, deviations = max(cuts, key=lambda cut: _score(cut[0], cut[1], blur))
    correlations = list(map(_correlations, np.split(deviations, groups, axis=1)))
    return _variances(members, deviations) + blur, np.stack(correlations)
