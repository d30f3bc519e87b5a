"""From masses under the shared measure to those under each row's own group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxbnp.mixture.chains.draws import Draws


class RowMasses(NamedTuple):
    """A sparse matrix of masses, each of whose entries has a value for each row of a table."""

    places: Any
    """A matrix in CSR form, with the same entries. It has one or more for each measure."""
    values: np.ndarray

    def __matmul__(self, by_component: np.ndarray) -> np.ndarray:
        terms = self.values * by_component[self.places.indices]
        return np.add.reduceat(terms, self.places.indptr[:-1])


@dataclass(frozen=True)
class GroupCounts:
    draws: Draws
    groups: np.ndarray
    """Of the fitted rows."""

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.groups), np.cumsum(np.bincount(self.groups))[:-1])

    def of(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These groups' rows in each cluster, shaped (clusters, groups); and their sizes."""
        counts, starts = np.zeros((len(groups), len(self.draws.counts))), self.draws.starts[:, None]
        sizes = np.zeros(len(groups))
        for place, group in enumerate(groups):
            if group < len(self._members):
                clusters = starts + self.draws.labels[:, self._members[group]]
                counts[place] = np.bincount(clusters.ravel(), minlength=counts.shape[1])
                sizes[place] = clusters.shape[1]
        return counts.T, sizes

    def mean_masses(self, old: np.ndarray, new: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
        """Of each cluster and each draw's new one, from the shared measure's over all draws."""
        draws, (counts, sizes) = self.draws, self.of(groups)
        theta = draws.seating.concentration[:, None]
        totals = theta + sizes
        of_old = (theta[draws.owners] * old[:, None] + counts / len(new)) / totals[draws.owners]
        return [of_old, theta * new[:, None] / totals]

    def drawn_masses(self, old: Any, new: Any, seed: int, groups: np.ndarray) -> list[np.ndarray]:
        """Of the entries of two sparse matrices, with a row for each draw of the shared measure.

        A group gets the same draw in whichever block of rows it comes.
        """
        theta, entries = self.draws.seating.concentration, np.diff(old.indptr)
        owners = np.append(np.arange(len(theta)).repeat(entries), np.arange(len(theta)))
        shapes = np.tile(theta[owners] * np.append(old.data, new.data), (len(groups), 1))
        is_seen = np.flatnonzero(old.indices < len(self.draws.counts))
        shapes[:, is_seen] += self.of(groups)[0][old.indices[is_seen]].T
        masses = np.empty_like(shapes)
        for place, (group, own) in enumerate(zip(groups, shapes, strict=True)):
            rng = np.random.default_rng([seed, group])
            # In logs, since a small shape's draws underflow.
            logs = np.log(rng.gamma(own + 1)) - rng.exponential(size=own.shape) / own.clip(1e-300)
            tops = np.maximum(
                np.maximum.reduceat(logs[: old.nnz], old.indptr[:-1]), logs[old.nnz :]
            )
            jumps = np.exp(logs - tops[owners])
            masses[place] = jumps / np.bincount(owners, jumps)[owners]
        return [masses.T[: old.nnz], masses.T[old.nnz :]]
