"""One partition that sums up many, and how sure its labels are. No n by n matrix is formed.

With f(x) = x log x, n times the variation of information between two partitions is the sum of f
over the sizes of each, less twice that over the cells of their cross-table.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import ior
from typing import Any

import numpy as np

from jaxbnp.mixture.chains.draws import Draws
from jaxbnp.mixture.search.partition import packed

_MOST_CELLS = 2**22
_FEWEST_DRAWS = 16
_CANDIDATES, _STARTS = 48, 4
_BLOCK = 2**15
_TINY = 1e-9
# The search stops once its cross-tables have counted this many labels.
_BUDGET = 2**31


def _f(x: np.ndarray) -> np.ndarray:
    """Of counts, among which -1 gives 0. Most are alike, so a table is quicker."""
    if np.size(x) <= (most := np.max(x, initial=0)):
        return x * np.log(np.maximum(x, 1))
    values = np.arange(most + 1)
    return (values * np.log(np.maximum(values, 1))).take(x, mode="clip")


def by_falling_size(labels: np.ndarray) -> np.ndarray:
    _, first, which, sizes = np.unique(labels, True, True, True)
    return np.argsort(np.lexsort((first, -sizes)))[which]


def _cross_tables(draws: Draws, labels: np.ndarray) -> Iterator[np.ndarray]:
    """For each draw, how many members of its clusters (rows) have each label (columns)."""
    size = labels.max() + 1
    for own, k in zip(draws.labels, draws.num_clusters, strict=True):
        yield np.bincount(own.astype(int) * size + labels, minlength=k * size).reshape(k, size)


def label_shares(draws: Draws, labels: np.ndarray) -> Any:
    """The share of each label (rows) in each of the draws' clusters, as a sparse matrix."""
    from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

    cells = [
        (table[table > 0], *np.add(np.nonzero(table), [[start], [0]]))
        for start, table in zip(draws.starts, _cross_tables(draws, labels), strict=True)
    ]
    members, clusters, own = np.hstack(cells)
    return csr_array((members / draws.counts[clusters], (own, clusters)))


def _sums_over_draws(rows: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """`rows[clusters].sum(axis=1)`, without that large array."""
    from scipy.sparse import csr_array  # Deferred: SciPy is slow to import.

    (n, count), cells = clusters.shape, clusters.ravel()
    membership = np.ones(cells.size), cells, count * np.arange(n + 1, dtype=np.int32)
    return csr_array(membership, (n, len(rows))) @ rows


@dataclass
class _Search:
    draws: Draws
    work: int = 0

    @cached_property
    def clusters(self) -> np.ndarray:
        """Each item's place in the list of all clusters, shaped (n, draws)."""
        return np.ascontiguousarray(self.draws.labels.T, np.int32) + np.int32(self.draws.starts)

    def table(self, labels: np.ndarray) -> np.ndarray:
        """The cross-table, with an empty column for a new label."""
        size, self.work = labels.max() + 2, self.work + self.clusters.size
        cells = (self.clusters * size + labels[:, None]).ravel()
        return np.bincount(cells, minlength=len(self.draws.counts) * size).reshape(-1, size)

    def loss(self, labels: np.ndarray) -> float:
        """Up to a constant."""
        return _f(np.bincount(labels)).sum() - 2 * _f(self.table(labels)).sum() / len(
            self.draws.labels
        )

    def _moved_items(self, labels: np.ndarray) -> np.ndarray | None:
        """All items that gain by moving alone, or as many of the best as gain together."""
        table, weight = self.table(labels), 2 / len(self.draws.labels)
        sizes = np.bincount(labels, minlength=table.shape[1])
        joining = (_f(sizes + 1) - _f(sizes)) / len(self.draws.labels) - weight * (
            _f(table + 1) - _f(table)
        )
        leaving = (_f(sizes - 1) - _f(sizes)) / len(self.draws.labels) - weight * (
            _f(table - 1) - _f(table)
        )
        best, change = np.empty_like(labels), np.empty(len(labels))
        for start in range(0, len(labels), _BLOCK):
            block = slice(start, start + _BLOCK)
            own, costs = labels[block, None], _sums_over_draws(joining, self.clusters[block])
            np.put_along_axis(costs, own, np.inf, axis=1)
            best[block] = costs.argmin(axis=1)
            change[block] = costs.min(axis=1) + leaving[self.clusters[block], own].sum(axis=1)
        movers, before = np.argsort(change)[: np.sum(change < -_TINY)], self.loss(labels)
        while movers.size:
            moved = labels.copy()
            moved[movers] = best[movers]
            if self.loss(moved) < before - _TINY:
                return moved
            movers = movers[: movers.size // 2]
        return None

    def _merged(self, labels: np.ndarray) -> np.ndarray | None:
        table, sizes = self.table(labels)[:, :-1], np.bincount(labels)
        change = _f(sizes + sizes[:, None]) - _f(sizes) - _f(sizes[:, None])
        for label, column in enumerate(table.T):
            own, others = column[column > 0, None], table[column > 0]
            gain = _f(own + others) - _f(own) - _f(others)
            change[label] -= 2 * gain.sum(axis=0) / len(self.draws.labels)
        np.fill_diagonal(change, 0)
        first, second = np.unravel_index(change.argmin(), change.shape)
        return np.where(labels == second, first, labels) if change.min() < -_TINY else None

    def _split(self, labels: np.ndarray) -> np.ndarray | None:
        """Give a new label to the members of one that a few of the draws put together."""
        table = self.table(labels)
        weight, sizes = 2 / len(self.draws.labels), np.bincount(labels)
        least, best = -_TINY, None
        for own in self.draws.thinned(_STARTS * 2).labels:
            for label in np.flatnonzero(sizes > 3):
                members = np.flatnonzero(labels == label)
                counts = np.bincount(own[members])
                for cluster in np.flatnonzero((counts > 1) & (counts < len(members)))[:3]:
                    part = members[own[members] == cluster]
                    taken = np.bincount(self.clusters[part].ravel(), minlength=len(table))
                    change = _gap(sizes[label], len(part)) - weight * _gap(table[:, label], taken)
                    if change < least:
                        least, best = change, part
        return (
            None
            if best is None
            else np.where(np.isin(np.arange(len(labels)), best), len(sizes), labels)
        )

    def improved(self, labels: np.ndarray) -> np.ndarray:
        while self.work < _BUDGET:
            tried = (move(labels) for move in (self._moved_items, self._merged, self._split))
            if (better := next((found for found in tried if found is not None), None)) is None:
                break
            labels = packed(better)
        return labels


def _gap(whole: Any, part: Any) -> float:
    return np.sum(_f(whole - part) + _f(part) - _f(whole))


def least_expected_variation(draws: Draws) -> np.ndarray:
    """By local search from the best few draws, with moves of items, mergers and splits."""
    n = draws.labels.shape[1]
    cells = max(n, 4 * int(draws.num_clusters.max()) ** 2)
    search = _Search(draws.thinned(max(_MOST_CELLS // cells, _FEWEST_DRAWS)))
    affordable = max(_BUDGET // 8 // search.clusters.size, 1)
    candidates = search.draws.thinned(min(affordable, _CANDIDATES)).labels.astype(int)
    starts = sorted(candidates, key=search.loss)[:_STARTS]
    return by_falling_size(min([np.zeros(n, int), *map(search.improved, starts)], key=search.loss))


def times_together(labels: np.ndarray) -> np.ndarray:
    """For each pair of columns, the rows in which they have one label.

    Each bit of the labels is packed along the draws, so one operation compares 64 of them.
    """
    draws, n = labels.shape
    whole = np.ascontiguousarray(np.pad(labels, [(0, -draws % 64), (0, 0)]).T)
    bits = range(max(int(labels.max(initial=0)).bit_length(), 1))
    planes = [np.packbits(whole >> bit & 1, axis=1).view(np.uint64) for bit in bits]
    apart = np.zeros((n, n), np.int32)
    for item in range(n):
        differ = reduce(ior, (plane[:item] ^ plane[item] for plane in planes))
        apart[item, :item] = np.bitwise_count(differ).sum(axis=1, dtype=np.int32)
    return draws - apart - apart.T


def certainties(draws: Draws, labels: np.ndarray) -> np.ndarray:
    """The mean share of an item's cluster-mates that have its label."""
    is_alone, total = np.bincount(labels)[labels] == 1, np.zeros(len(labels))
    for own, table in zip(draws.labels, _cross_tables(draws, labels), strict=True):
        mates = table.sum(axis=1)[own] - 1
        total += np.where(mates > 0, (table[own, labels] - 1) / np.maximum(mates, 1), is_alone)
    return total / len(draws.labels)


def agreement(partitions: list[np.ndarray]) -> float:
    """The share of the items that all place alike, once their labels are matched to the first's."""
    from scipy.optimize import linear_sum_assignment  # Deferred: SciPy is slow to import.

    first, size = partitions[0], np.max(partitions) + 1
    is_alike = np.ones(len(first), bool)
    for own in partitions[1:]:
        table = np.bincount(first * size + own, minlength=size**2).reshape(size, size)
        is_alike &= linear_sum_assignment(table, maximize=True)[1][first] == own
    return is_alike.mean()
