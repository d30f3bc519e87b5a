"""Generated tables whose groups anyone would see, though they are not plain normal ones."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group

HELD_OUT = 500
# Each has a deviation of about 1.
SHAPES = {
    "exponential": lambda rng, size: rng.exponential(size=size),
    "lognormal": lambda rng, size: rng.lognormal(0, rng.uniform(0.5, 0.8), size),
    "uniform": lambda rng, size: 12**0.5 * rng.random(size),
    "student": lambda rng, size: rng.standard_t(3, size) / 1.5,
}


def _centres(rng, groups, columns, gap):
    """With the nearest two this far apart, and the furthest at most `groups` times as far."""
    while np.ptp(np.log(gaps := pdist(points := rng.normal(size=(groups, columns))))) > np.log(
        groups
    ):
        pass
    return points * gap / gaps.min()


def _groups(rng, rows, groups=3):
    return rng.integers(groups, size=rows + HELD_OUT)


def _parted(x, truth):
    return x[:-HELD_OUT], truth[:-HELD_OUT], x[-HELD_OUT:]


def shaped(shape, rng, rows, columns):
    """Half of these are rotated, and half lie above 0."""
    truth = _groups(rng, rows)
    x = SHAPES[shape](rng, (len(truth), columns)) + _centres(rng, 3, columns, 12)[truth]
    if rng.random() < 0.5 and columns > 1:
        x = x @ ortho_group.rvs(columns, random_state=rng)
    return _parted(x - x.min(axis=0) * (rng.random() < 0.5) * 1.01, truth)


def tight(rng, rows, columns):
    truth, deviations = _groups(rng, rows), np.array([10 ** rng.uniform(-7, -2), 1, 1])
    noise = deviations[truth, None] * rng.normal(size=(len(truth), columns))
    return _parted(noise + _centres(rng, 3, columns, 9)[truth], truth)


def shares(rng, rows, columns):
    truth, columns = _groups(rng, rows), max(columns, 3)
    x = rng.gamma((rng.uniform(3, 8, (3, columns)) + 25 * np.eye(3, columns))[truth])
    return _parted(x / x.sum(axis=1, keepdims=True), truth)


def copies(rng, rows, columns):
    """The held-out rows are fresh ones."""
    truth, columns = _groups(rng, rows * 4 // 15, 2), max(columns - 1, 1)
    x = rng.normal(size=(len(truth), columns)) + _centres(rng, 2, columns, 9)[truth]
    x, truth, fresh = _parted(x, truth)
    places = rng.permutation(np.arange(len(x)).repeat(rng.integers(1, 7, len(x))))
    return x[places], truth[places], fresh


def wild(rng, rows, columns):
    truth = _groups(rng, rows, 2)
    x = rng.normal(9 * truth)[:, None]
    x[0], truth[0] = rng.choice([-1, 1]) * 10 ** rng.uniform(5, 37), 2
    return _parted(x, truth)


def negative(rng, rows, columns):
    return _parted(-rng.lognormal(size=(rows + HELD_OUT, columns)), 0 * _groups(rng, rows))


def heaped(rng, rows, columns):
    """The held-out rows are not rounded."""
    x, truth, fresh = _parted(
        rng.normal(70, 10, (rows + HELD_OUT, columns)), 0 * _groups(rng, rows)
    )
    is_coarse = rng.random((rows, rng.choice([1, columns]))) < rng.uniform(0.2, 0.7)
    step = rng.choice([5, 10])
    return np.where(is_coarse, step * np.round(x / step), x.round(rng.integers(3))), truth, fresh


def cloud(rng, rows, columns):
    x = rng.normal(size=(rows + HELD_OUT, columns)) @ rng.normal(size=(columns, columns))
    return _parted(x, 0 * _groups(rng, rows))


KINDS = {name: partial(shaped, name) for name in SHAPES}
KINDS |= {own.__name__: own for own in (tight, shares, copies, wild, negative, heaped, cloud)}


def numbered(kind, seed, rows=300, columns=3):
    """The rows to fit, their groups, and held-out rows."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]), rows, columns)
