"""How narrow the clusters are beside the data's spread, by a rough first clustering.

A base whose variances are far too large merges groups that are well apart. This sets it lower.
"""

import numpy as np

_MOST_ROWS, _FEWEST_ROWS, _MOST_CLUSTERS = 1000, 12, 60
_NO_SPREAD = 1e-11


def _scatter(rows: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's size, and its sum of squared deviations in each column."""
    members = labels == np.unique(labels)[:, None]
    sizes = members.sum(axis=1)
    means = members @ rows / sizes[:, None]
    return sizes, members @ (rows - members.T @ means) ** 2


def _score(sizes: np.ndarray, scatter: np.ndarray, blur: np.ndarray) -> float:
    """Roughly the log evidence, if all clusters have the same variances."""
    n, k = sizes.sum(), len(sizes)
    log_variances = np.log(scatter.sum(axis=0) / (n - k) + blur + _NO_SPREAD)
    penalty = k * (len(blur) + 1) * np.log(n) / 2
    return sizes @ np.log(sizes / n) - (n - k) * log_variances.sum() / 2 - penalty


def variances_within(values: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """For each standardized column, that of the median row's cluster; 1 where none can be told."""
    from scipy.cluster.hierarchy import fcluster, ward  # Deferred: SciPy is slow to import.

    complete = np.flatnonzero((values == values).all(axis=1))
    if len(complete) < _FEWEST_ROWS:
        return np.ones(values.shape[1])
    chosen = np.random.default_rng(0).permutation(complete)[:_MOST_ROWS]
    # Rounded, so that ties fall the same way in any units.
    rows, blur = values[chosen].round(7), blur[chosen].mean(axis=0)
    tree, most = ward(rows), min(len(rows) // 4, _MOST_CLUSTERS)
    cuts = (_scatter(rows, fcluster(tree, k, "maxclust")) for k in range(1, most + 1))
    sizes, scatter = max(cuts, key=lambda cut: _score(*cut, blur))
    found = []
    for variances in (scatter / np.maximum(sizes - 1, 1)[:, None]).T:
        # A heap of equal values says nothing of how wide the other clusters are.
        counted = np.repeat(variances, sizes * (variances > _NO_SPREAD))
        found.append(np.median(counted) if counted.size else 1)
    return found + blur
