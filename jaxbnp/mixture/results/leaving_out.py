"""Each fitted row's log density in each draw, given the other rows' clusters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbnp._xla.settings import on_the_host
from jaxbnp.mixture.results.measures import Measures
from jaxbnp.mixture.results.predictive import Predictive
from jaxbnp.tables.table import Table
from jaxbnp.variates.host import host_generator, host_split


def _without_groups(predictive: Predictive) -> Callable[..., np.ndarray]:
    draws, n, k = predictive.draws, predictive.n, predictive.draws.num_clusters
    odds, discount = predictive.odds(n, k)
    without = predictive.odds(n, np.maximum(k - 1, 1))[0]
    weights, discount = draws.counts - discount[draws.owners], discount[:, None]

    def leave_out(_: Any, likelihoods: np.ndarray, of_new: np.ndarray, rows: Any) -> np.ndarray:
        own = draws.starts[:, None] + draws.labels[:, rows]
        is_alone = draws.counts[own] == 1
        likelihoods = likelihoods * weights[:, None]
        likelihoods[own, np.arange(own.shape[1])] *= np.maximum(1 - 1 / weights[own], 0)
        new = np.where(is_alone, without[:, None], odds[:, None])
        total = n[:, None] - 1 - (k[:, None] - is_alone) * discount + new
        return (np.add.reduceat(likelihoods, draws.starts) + new * of_new) / total

    return leave_out


@on_the_host()
def _in_groups(predictive: Predictive) -> Callable[..., np.ndarray]:
    """And given a draw of the shared weights."""
    draws, in_groups = predictive.draws, predictive.in_groups
    keys, theta = host_split(jax.random.key(0), 2), draws.seating.concentration[:, None]
    seen, unseen = predictive.drawn_shares(host_generator(keys[0]), keys[1])
    of_old, of_new = theta[draws.owners] * seen[:, None], theta * unseen.sum(axis=1, keepdims=True)

    def leave_out(_: Any, old: np.ndarray, new: np.ndarray, rows: np.ndarray) -> np.ndarray:
        groups, which = np.unique(in_groups.groups[rows], return_inverse=True)
        counts, sizes = (x[..., which] for x in in_groups.of(groups))
        counts[draws.starts[:, None] + draws.labels[:, rows], np.arange(len(rows))] -= 1
        total = np.add.reduceat((counts + of_old) * old, draws.starts) + of_new * new
        return total / (theta + sizes - 1)

    return leave_out


def pointwise(predictive: Predictive, table: Table) -> np.ndarray:
    components = predictive.components(np.arange(len(predictive.n)))
    leave_out = (_in_groups if predictive.in_groups else _without_groups)(predictive)
    values, tops = Measures(predictive.model, components, None, None).by_blocks(table, leave_out)
    with np.errstate(divide="ignore"):
        return np.log(values) + tops
