"""Joining the labels that are pieces of one skewed, flat or heavy-tailed group.

A label joins one with a denser centre if the fitted density has no valley on the line between them
(compare Hennig 2010). It joins only one, so a label between two groups cannot bridge them.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxbnp.mixture.chains.draws import Draws
from jaxbnp.mixture.encoding.model import Bases, Model
from jaxbnp.mixture.results.clustering import by_falling_size, label_shares
from jaxbnp.mixture.search.views import standardized
from jaxbnp.tables.table import Table

_POINTS, _NEIGHBOURS, _MOST_ATOMS, _FEWEST_DRAWS, _LINES_AT_ONCE = 16, 3, 1024, 8, 16
# A valley must show this many nats, from the smaller label's rows less two, within these bounds.
# So a lone row needs a fall to a twentieth, and any number of rows need a fall by a fifth.
_EVIDENCE, _ROWS = 1.0, (0.5, 50)
# A piece that is this much narrower than another, in each column, is a group of its own.
_SPIKE = np.log(20)
# Normal clusters leave ripples, across which the draws often cluster rows, or in a flat group.
_DEEPEST_RIPPLE, _SURE, _FEWEST_FLAT = np.log(0.3), 0.7, 10
# The pieces of a flat group are about equally dense. Arms that meet may look flat along a line.
_LEVEL = np.log(2)
# In many columns no row is near a centre, and a tight piece can hide the line's valley. Few rows
# mingle across one: a tenth of its height for like normal laws. Twice that spares skewed pieces.
_VALLEY_FOR_MINGLING = 20


def _neighbours(draws: Draws, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Pairs of labels that most often share a cluster, and how often; and each one's certainty."""
    shares = label_shares(draws, labels)
    together = ((shares * draws.counts) @ shares.T).toarray()
    certainty = np.diagonal(together) / together.sum(axis=1)
    np.fill_diagonal(together, 0)
    nearest = np.argsort(-together, axis=1)[:, :_NEIGHBOURS]
    own, places = np.nonzero(np.take_along_axis(together, nearest, axis=1))
    pairs = np.unique(np.sort(np.c_[own, nearest[own, places]]), axis=0)
    smaller = np.bincount(labels)[pairs[:, 1]] * len(draws.labels)
    return pairs, together[*pairs.T] / smaller, certainty


def _centre(rows: np.ndarray) -> np.ndarray:
    """Of rows that are most complete in one way, so that it keeps any exact tie among columns."""
    is_missing = np.isnan(rows)
    return rows[(is_missing == is_missing[is_missing.sum(axis=1).argmin()]).all(axis=1)].mean(0)


def _log_densities(model: Model, draws: Draws, table: Table, ends: np.ndarray) -> np.ndarray:
    """Along the line between each pair of ends, on the model's own scales."""
    from scipy.special import logsumexp  # Deferred: SciPy is slow to import.

    points = np.linspace(ends[:, 0], ends[:, 1], _POINTS, axis=1).reshape(-1, ends.shape[2])
    rows, log_slopes = table[np.zeros(len(points), int)], np.zeros(len(points))
    for name in table.measured:
        rows = rows.with_column(name, np.nan)
    for (name, transform), z in zip(model.transforms.items(), points.T, strict=True):
        rows = rows.with_column(name, x := transform.inverse(z))
        log_slopes += np.nan_to_num(np.log(transform(x)[1]))
    with model.precision():
        logs = model.log_likelihoods(draws.atoms, rows, Bases(draws.bases, draws.owners))
    return (logsumexp(logs, axis=0, b=draws.counts[:, None]) - log_slopes).reshape(-1, _POINTS)


def _is_flat(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether an even law beats two normal ones, on the line that best parts two sets of rows."""
    from scipy.stats import norm  # Deferred: SciPy is slow to import.

    is_seen = ~np.isnan(_centre(first) + _centre(second))
    sets = [x[:, is_seen][~np.isnan(x[:, is_seen]).any(axis=1)] for x in (first, second)]
    rows, sizes = np.vstack(sets), np.array(list(map(len, sets)))
    if sizes.min() < _FEWEST_FLAT + is_seen.sum() or not is_seen.any():
        return False
    rows = standardized(rows)
    along = rows @ np.linalg.lstsq(rows, np.repeat([1, -1], sizes) / sizes.repeat(sizes), 1e-5)[0]
    parts = np.split(along, sizes[:1])
    two = sum(len(x) * norm.pdf(along, x.mean(), x.std() + 1e-9 * along.std()) for x in parts)
    return bool(-np.log(np.ptp(along)) > np.log(two / len(along)).mean())


def _log_overlaps(model: Model, table: Table, labels: np.ndarray, pairs: np.ndarray) -> Any:
    """Bhattacharyya's coefficient of each pair, in what the lines cannot show."""

    def levels(name: Hashable) -> np.ndarray:
        x = table.columns[name]
        return x if name not in model.transforms else np.isin(x, model.point_masses[name])

    total = np.zeros(len(pairs))
    for name in (set(model.modelled) - set(model.transforms)) | set(model.point_masses):
        is_seen = ~table.is_missing(name)
        codes = np.unique(levels(name)[is_seen], return_inverse=True)[1]
        counts = np.zeros((labels.max() + 1, codes.max(initial=0) + 1))
        np.add.at(counts, (labels[is_seen], codes), 1)
        counts += (counts.sum(axis=0) + 1e-9) / (len(codes) + 1)  # As if from one more row.
        roots = np.sqrt(counts / counts.sum(axis=1, keepdims=True))
        total += np.log(np.sum(roots[pairs[:, 0]] * roots[pairs[:, 1]], axis=1))
    return total


def joined(model: Model, table: Table, draws: Draws, labels: np.ndarray) -> np.ndarray:
    """From labels that are numbered by falling size."""
    if not model.joins_labels:
        return labels
    most = _MOST_ATOMS // max(int(draws.num_clusters.mean()), 1)
    draws = draws.thinned(max(most, _FEWEST_DRAWS))
    pairs, mingling, certainty = _neighbours(draws, labels)
    if not len(pairs):
        return labels
    z = np.transpose(
        [
            own(np.where(table.is_missing(name), np.nan, table.columns[name]))[0]
            for name, own in model.transforms.items()
        ]
    )
    ends = np.array([_centre(z[labels == label]) for label in range(labels.max() + 1)])[pairs]
    blocks = np.resize(ends, (-(-len(ends) // _LINES_AT_ONCE), _LINES_AT_ONCE, *ends.shape[1:]))
    logs = np.vstack([_log_densities(model, draws, table, own) for own in blocks])[: len(pairs)]
    peaks = np.maximum.accumulate(logs, 1), np.maximum.accumulate(logs[:, ::-1], 1)[:, ::-1]
    valleys = (logs - np.minimum(*peaks)).min(axis=1)
    lower, upper = np.where(logs[:, 0] < logs[:, -1], pairs.T, pairs.T[::-1])
    gaps = abs(logs[:, 0] - logs[:, -1])
    for place in np.flatnonzero(valleys > _DEEPEST_RIPPLE):
        is_flat = gaps[place] < _LEVEL and _is_flat(*(z[labels == x] for x in pairs[place]))
        if certainty[lower[place]] < _SURE or is_flat:
            valleys[place] = 0
    valleys = np.minimum(valleys, np.log(_VALLEY_FOR_MINGLING * mingling))
    # Between two like normal laws, the valley is about twice their coefficient.
    valleys += np.minimum(np.log(2) + _log_overlaps(model, table, labels, pairs), 0)
    evidence = np.clip(np.bincount(labels)[pairs[:, 1]] - 2, *_ROWS) * (np.expm1(valleys) - valleys)
    are_alike = np.all(np.isnan(ends[:, 0]) == np.isnan(ends[:, 1]), axis=1)
    sizes, count = np.bincount(labels), np.sum(ends[:, 0] == ends[:, 0], axis=1)
    narrowing = gaps - np.log(sizes[upper] / sizes[lower])
    are_alike &= narrowing <= count * _SPIKE
    parents = np.arange(labels.max() + 1)
    for place in np.lexsort((-pairs.sum(axis=1), -evidence)):  # The best choice comes last.
        if are_alike[place] and evidence[place] < _EVIDENCE:
            parents[lower[place]] = upper[place]
    for _ in range(len(parents).bit_length()):
        parents = parents[parents]
    return by_falling_size(parents[labels])
