"""Generated tables whose groups are plain: normal, and at least 8 deviations apart."""

from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

GAP = 8.0
NOISE = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "count": lambda rng, n: rng.poisson(rng.uniform(1, 20), n),
    "rating": lambda rng, n: rng.integers(1, 6, n),
    "flag": lambda rng, n: rng.random(n) < rng.uniform(0.1, 0.5),
    "text": lambda rng, n: rng.choice(list("abcdef")[: rng.integers(2, 7)], n),
}


class Design(NamedTuple):
    rows: int
    columns: int
    groups: int
    directions: int
    """In which the groups' centres differ."""
    is_even: bool
    is_lattice: bool
    is_rotated: bool
    covariance: str
    noise: tuple[str, ...]
    """The kinds of those columns that ignore the groups and each other."""
    stretch: float = 1.0
    """Before any rotation, the directions that hold no groups are up to this much wider."""
    width: float = 1.0
    """In those that do, the last group is this much wider, and as much further off."""

    def __str__(self):
        flags = ["uneven"] * (not self.is_even) + ["lattice"] * self.is_lattice
        flags += ["rotated"] * self.is_rotated + [self.covariance, *sorted(set(self.noise))]
        scales = {"stretch": self.stretch, "width": self.width}
        flags += [f"{name} {own:.0f}" for name, own in scales.items() if own > 1]
        sizes = f"{self.rows} x {self.columns}, {self.groups} in {self.directions}"
        return f"{sizes}; {', '.join(flags)}"

    @property
    def least_size(self):
        return least_size(self.columns)


def least_size(columns):
    """A group needs more rows than columns to show that it is one."""
    return 10 + columns


def _log_uniform(rng, low, high):
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))


def design(rng, most_rows=20_000):
    rows = _log_uniform(rng, 100, most_rows)
    columns = _log_uniform(rng, 1, min(60, rows // 5))
    groups = _log_uniform(rng, 1, min(50, rows // least_size(columns)))
    noise = rng.choice(list(NOISE), rng.integers(columns // 2 + 1) * (rng.random() < 0.5))
    normal = columns - len(noise)
    directions = min(rng.choice([1, rng.integers(2, 5), normal]), normal)
    covariance = rng.choice(["round", "correlated", "unequal"])
    flags = (rng.random(3) < 0.5).tolist()
    scales = np.where(rng.random(2) < [0.4, 0.15], 100 ** rng.random(2), 1).tolist()
    kinds = str(covariance), tuple(noise)
    return Design(rows, columns, groups, int(directions), *flags, *kinds, *scales)


def _centres(rng, own):
    """With the nearest two `GAP` apart."""
    if own.is_lattice:
        side = int(np.ceil(own.groups ** (1 / own.directions) - 1e-9))
        place = np.arange(own.groups)[:, None]
        powers = side ** np.minimum(np.arange(own.directions), 8)
        return GAP * (place // powers % side)
    points, reach = [np.zeros(own.directions)], GAP / own.directions**0.5
    while len(points) < own.groups:
        point, reach = rng.uniform(-reach, reach, own.directions), 1.02 * reach
        if np.linalg.norm(points - point, axis=1).min() >= GAP:
            points.append(point)
    return np.array(points)


def _root(rng, size, low):
    """Of a covariance whose deviations lie between `low` and 1, along random axes."""
    axes = ortho_group.rvs(size, random_state=rng) if size > 1 else np.ones((1, 1))
    return axes * rng.uniform(low, 1, size) @ axes.T


def table(rng, own):
    """A dict of columns in any units, and each row's group."""
    shares = np.ones(own.groups) if own.is_even else rng.gamma(0.7, size=own.groups)
    spare = rng.multinomial(own.rows - own.groups * own.least_size, shares / shares.sum())
    truth = rng.permutation(np.repeat(np.arange(own.groups), own.least_size + spare))
    size = own.columns - len(own.noise)
    values, shared = rng.normal(size=(own.rows, size)), _root(rng, size, 0.2)
    for group in range(own.groups if own.covariance != "round" else 0):
        is_own = own.covariance == "unequal"
        root = rng.uniform(0.4, 1) * _root(rng, size, 0.4) if is_own else shared
        values[truth == group] @= root
    centres = _centres(rng, own)
    if own.width > 1:
        values[truth == own.groups - 1, : own.directions] *= own.width
        centres[-1] = centres.max(axis=0) + GAP * own.width
    values[:, : own.directions] += centres[truth]
    values[:, own.directions :] *= own.stretch ** rng.uniform(0.5, 1, size - own.directions)
    if own.is_rotated and size > 1:
        values @= ortho_group.rvs(size, random_state=rng)
    units = 10 ** rng.uniform(-3, 6, size)
    columns = [*((values + rng.normal(0, 30, size)) * units).T]
    columns += [NOISE[kind](rng, own.rows) for kind in own.noise]
    return {f"x{i}": columns[place] for i, place in enumerate(rng.permutation(own.columns))}, truth


def numbered(seed, most_rows=20_000):
    rng = np.random.default_rng(seed)
    own = design(rng, most_rows)
    return own, *table(rng, own)
