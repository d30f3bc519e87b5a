"""A mixture small enough to sum over every partition, and faults for its tests to catch."""

from contextlib import contextmanager
from functools import cache, partial, wraps

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import SIGMAS
from scipy import special, stats

from jaxbnp.mixture import schedule
from jaxbnp.mixture.chains import driver
from jaxbnp.mixture.moves.atoms import ATOMS
from jaxbnp.mixture.moves.split_merge.general import SPLIT_MERGE
from jaxbnp.mixture.moves.sweep import SWEEP
from jaxbnp.variates.gamma import draw_log_gamma

Y = np.array([-1.3, -1.0, -0.2, 0.1, 0.9, 1.4])
PARTITIONS = np.array(oracles.set_partitions(len(Y)))
SIZES = np.array([np.bincount(labels, minlength=len(Y)) for labels in PARTITIONS])
GRID = np.linspace(-8, 8, 4001)

# The share of the discount that a cluster's weight keeps, and an error in a split's log ratio.
RIGHT, NO_DISCOUNT, WRONG_RATIO = (1.0, 0.0), (0.0, 0.0), (1.0, 1.0)


def log_likelihood(atom, y):
    """Student's t, which is not conjugate to the standard normal base."""
    return -2 * jnp.log1p(((y - atom) / 0.4) ** 2 / 3)


def atom_density(points):
    """On `GRID`, times the cluster's evidence."""
    return stats.norm.pdf(GRID) * stats.t.pdf(points[:, None], 3, GRID, 0.4).prod(axis=0)


def evidence(y=Y):
    def of(labels):
        return np.prod([np.trapezoid(atom_density(y[labels == c]), GRID) for c in set(labels)])

    return np.array([of(labels) for labels in PARTITIONS])


def eppf(discount, v):
    """Of each partition, from the function V(k) of its number of clusters."""
    rising = np.cumprod([1, *(np.arange(1, len(Y)) - discount)])
    by_clusters = np.array([v(k) for k in range(1, len(Y) + 1)])
    of_sizes = np.where(SIZES > 0, rising[SIZES - 1], 1).prod(axis=1)
    return by_clusters[(SIZES > 0).sum(axis=1) - 1] * of_sizes


def pitman_yor_eppf(discount, concentration):
    total = np.prod(concentration + np.arange(1, len(Y)))
    return eppf(discount, lambda k: np.prod(concentration + discount * np.arange(1, k)) / total)


def _grouped_chance(labels, group, theta, discount, v):
    """Of a partition. A polynomial's coefficients sum over the tables, by their number."""
    product = np.ones(1)
    for cluster in set(labels):
        stirling = abs(
            np.poly(np.concatenate([range(n) for n in np.bincount(group[labels == cluster])]))
        )
        of_tables = special.poch(1 - discount, np.maximum(np.arange(len(stirling)) - 1, 0))
        product = np.convolve(product, stirling[::-1] * of_tables)
    k = len(set(labels))
    terms = [product[m] * theta**m * v(m, k) for m in range(k, len(product))]
    return sum(terms) / special.poch(theta, np.bincount(group)).prod()


def grouped_eppf(group, theta, discount, v, partitions=PARTITIONS):
    v = cache(v)
    return np.array([_grouped_chance(labels, group, theta, discount, v) for labels in partitions])


def features(labels):
    """Whether each neighbouring pair shares a cluster, and the number of clusters."""
    clusters = 1 + (np.diff(np.sort(labels)) > 0).sum(axis=-1, keepdims=True)
    return np.concatenate([np.diff(labels) == 0, clusters], axis=-1)


def expected_features(weights):
    return weights @ features(PARTITIONS) / weights.sum()


def agrees(chain, expected, batches=100):
    """By the standard error of batch means. The first batch is the warm-up."""
    means = np.asarray(chain, float).reshape(batches + 1, -1, len(expected))[1:].mean(axis=1)
    errors = np.abs(means.mean(axis=0) - expected) / means.std(axis=0, ddof=1) * batches**0.5
    print("standard errors from the truth:", errors.round(1))
    return bool(np.all(errors < SIGMAS))


@contextmanager
def only(rates):
    """A schedule of these moves alone, for what is traced meanwhile."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "rates", lambda *_: rates)
        yield


@contextmanager
def in_fits(rates):
    """The same for `fit`, which must not use what it has compiled, nor keep this."""
    with only(rates), pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "run_segment", wraps(run := driver.run_segment)(partial(run)))
        yield


def with_fault(fault, sweeps=3, splits=0.5, atoms=1):
    """The fault is traced, so that one compilation serves the right kernel and the wrong ones.

    With fewer splits, the sweeps would hide most of a wrong one.
    """

    def sweep(stream, state, target):
        shapes = jnp.where(state.counts > 0, state.counts - state.jumps.discount * fault[0], 1)
        logs = draw_log_gamma(stream, shapes.astype(stream.dtype), shapes.shape)
        return SWEEP.apply(stream, state.with_jumps(logs), target)

    def split(stream, state, target):
        jumps = state.jumps._replace(log_odds=state.jumps.log_odds + fault[1])
        return SPLIT_MERGE.apply(stream, state._replace(jumps=jumps), target)

    moves = SWEEP._replace(apply=sweep), SPLIT_MERGE._replace(apply=split, early_steps=0), ATOMS
    return only({x: rate for x, rate in zip(moves, (sweeps, splits, atoms), strict=True) if rate})
