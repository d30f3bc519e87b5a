"""First partitions for the chains.

A learned base and the partition lock each other. With too few clusters the base learns to be wide,
and no one split gains. With too many it learns to be narrow, and no one merge does. So a chain
stays near its start, and this search proposes several, for the model to choose among.

It cuts Ward's tree of each view of the rows at many heights, and refines each cut in all the
columns. Then it looks again, at what the best partition leaves unexplained, and inside its
clusters.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jaxbnp.mixture.search.partition import Partition, cluster_means, packed
from jaxbnp.mixture.search.slices import without_slices
from jaxbnp.mixture.search.views import standardized, views, whitening

# These bound the work. Any further rows join the clusters that the first ones make.
_ROWS_IN_A_TREE, _ROWS_IN_A_VIEW, _MOST_NUMBERS = 1000, 2500, 2**21
_COUNTS = 2, 3, 4, 6, 9, 14, 22, 35, 55, 90
_FIRST_STEPS, _LATER_STEPS, _POLISHED, _MOST_ROUNDS = 2, 20, 5, 4
_WORST_FITTED, _ROWS_AT_A_GLANCE, _LEADERS, _PLAIN_COUNTS = 100, 300, 3, (4, 12)
_score = attrgetter("score")


class Proposal(NamedTuple):
    labels: np.ndarray
    allowance: float = 0.0
    """The nats to add to its log posterior, as `Partition.overcharge` explains."""


def _cuts(
    view: np.ndarray, rows: int = _ROWS_IN_A_TREE, counts: Iterable[int] = _COUNTS
) -> Iterator[np.ndarray]:
    """Each row's cluster, at each of these counts and where the tree's heights jump most."""
    from scipy.cluster import hierarchy, vq  # Deferred: SciPy is slow to import.

    some = view[:rows]
    tree, most = hierarchy.ward(some), len(some) // 3
    heights = np.log(tree[::-1, 2][: most + 1] + 1e-12)
    jumps = np.argsort(np.diff(heights))[:2] + 2
    for count in sorted({2, *jumps, *(count for count in counts if count <= most)}):
        centres = cluster_means(some, packed(hierarchy.fcluster(tree, count, "maxclust")))
        yield packed(vq.vq(view, centres, check_finite=False)[0])


def _leaders(found: Iterable[Partition]) -> list[Partition]:
    """The best at about each number of clusters, in order."""
    best: dict[int, Partition] = {}
    for own in found:
        place = round(4 * np.log(len(own.sizes)))
        best[place] = max(best.get(place, own), own, key=_score)
    return sorted(best.values(), key=_score, reverse=True)


def _polished(white: np.ndarray, cuts: Iterable[np.ndarray], count: int) -> list[Partition]:
    leaders = _leaders(Partition(white, own).refined(_FIRST_STEPS) for own in cuts)[:count]
    return [without_slices(own.refined(_LATER_STEPS)).refined(_LATER_STEPS) for own in leaders]


def _best_of(white: np.ndarray, seen: Iterable[np.ndarray]) -> list[Partition]:
    return _polished(white, chain.from_iterable(map(_cuts, seen)), _POLISHED)


def _from_views(columns: np.ndarray, white: np.ndarray) -> list[Partition]:
    found = _best_of(white, views(columns))
    for _ in range(_MOST_ROUNDS):
        if (best := max(found, key=_score)).score <= 0:
            break
        left = views(columns - cluster_means(columns, best.labels)[best.labels])
        joined = (np.hstack([best.coordinates, view]) for view in left)
        found += _best_of(white, [best.coordinates, *joined])
        if max(map(_score, found)) < best.score + 1:
            break
    return found


def _with_small_groups(partition: Partition) -> Partition:
    """A group of a few rows hardly shows in a view, but its rows are those that fit worst."""
    white, labels = partition.white, partition.labels
    residuals = _whitened(white - cluster_means(white, labels)[labels], len(white))
    worst = np.argsort(-np.sum(residuals**2, axis=1))[:_WORST_FITTED]

    def set_apart(cut: np.ndarray) -> np.ndarray:
        own = labels.copy()
        own[worst] = len(partition.sizes) + cut
        return packed(own)

    view = np.hstack([partition.coordinates[worst], residuals[worst]])
    return _polished(white, map(set_apart, _cuts(view)), 1)[0]


def _whitened(columns: np.ndarray, first: int) -> np.ndarray:
    """By the mean and covariance of so many rows."""
    centred = columns - columns[:first].mean(axis=0)
    return centred @ whitening(centred[:first])


def _by_k_means(columns: np.ndarray, count: int) -> np.ndarray:
    from scipy.cluster.vq import kmeans, vq  # Deferred: SciPy is slow to import.

    some = columns[:_ROWS_IN_A_VIEW]
    return packed(vq(columns, kmeans(some, count, iter=3, thresh=1e-3, seed=0)[0])[0])


def _ranked(coordinates: np.ndarray) -> list[Proposal]:
    """The best few partitions and one cluster, in order."""
    columns, together = standardized(coordinates), np.zeros(len(coordinates), np.int32)
    if len(columns) < 3 or not columns.any():
        return [Proposal(together)]
    fitted = max(_MOST_NUMBERS // columns.shape[1], _ROWS_IN_A_VIEW)
    as_few, white = (_whitened(columns, first) for first in (_ROWS_IN_A_VIEW, fitted))
    found = _from_views(columns[:_ROWS_IN_A_VIEW], as_few[:_ROWS_IN_A_VIEW])
    found = [
        Partition(white[:fitted], packed(own.labels_of(as_few[:fitted])))
        for own in _leaders(found)[:_LEADERS]
    ]
    for _ in range(_MOST_ROUNDS):
        leader = max(found, key=_score)
        if (own := _with_small_groups(leader)).score < leader.score + 1:
            break
        found.append(own)
    ranked = [own for own in _leaders(found) if len(own.sizes) > 1][:_LEADERS]
    best = [Proposal(packed(own.labels_of(white))) for own in ranked]
    # Only the favourite is trusted. The rest may be its slices.
    if ranked and ranked[0].is_beyond_chance:
        best[0] = best[0]._replace(allowance=ranked[0].overcharge)
    best.insert(sum(own.is_beyond_chance for own in ranked), Proposal(together))
    return best


def _may_hold_groups(coordinates: np.ndarray) -> bool:
    """At a glance: whether any view's plainest cuts, unrefined, beat one cluster."""
    columns = standardized(coordinates)
    if len(columns) < 3 or not columns.any():
        return False
    white = _whitened(columns, _ROWS_IN_A_VIEW)
    worst = np.argsort(-np.sum(white**2, axis=1))[:_WORST_FITTED]
    rows = np.r_[worst, np.setdiff1d(np.arange(len(white))[:_ROWS_IN_A_VIEW], worst)]
    cuts = (cut for view in views(columns[rows]) for cut in _cuts(view, _ROWS_AT_A_GLANCE, ()))
    return any(own.score > 0 for own in map(partial(Partition, white[rows]), cuts))


def _opened(coordinates: np.ndarray, favourite: Proposal) -> Proposal:
    """With each cluster searched on its own scale, which a wide one hides."""
    labels, allowance = favourite.labels.copy(), favourite.allowance
    for cluster in range(labels.max() + 1):
        if _may_hold_groups(own := coordinates[rows := favourite.labels == cluster]):
            inner = _ranked(own)[0]
            labels[rows] = np.where(inner.labels > 0, labels.max() + inner.labels, cluster)
            allowance += inner.allowance
    return Proposal(labels, allowance)


def proposals(coordinates: np.ndarray) -> list[Proposal]:
    """For rows in random order, with the search's favourite first."""
    best, columns = _ranked(coordinates), standardized(coordinates)
    if best[0].labels.any():
        opened = _opened(coordinates, best[0])
        best = [opened] * int(opened.labels.max() > best[0].labels.max()) + best
    # Groups that overlap, or are not normal, need not score well here.
    counts = (k for k in _PLAIN_COUNTS if k * k <= len(columns) and columns.any())
    return best + [Proposal(_by_k_means(columns, k)) for k in counts]
