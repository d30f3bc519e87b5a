"""The stated priors on a learned base, and a cluster's evidence under draws of them, by SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

SIZES = np.linspace(-1, 1, 7)


class Base(NamedTuple):
    dof: np.ndarray
    weight: np.ndarray
    spread: np.ndarray
    typical: np.ndarray
    """The covariance C."""
    centre: np.ndarray

    @property
    def scale(self):
        return self.dof * stats.gmean(np.diagonal(self.typical, axis1=1, axis2=2), axis=1)


def points_needed(d):
    return 4 + 3 * d + d * d


def bases(points, d, is_shared=False, centre=None, most_weight=np.inf, mean_spread=1.0):
    """From uniform points, with a row for each draw."""
    least = 3 if is_shared else d + 2
    dof, g = (m * (1 + 4 * stats.expon.ppf(points[:, i])) for i, m in enumerate((least, d + 1)))
    variances = stats.gamma.ppf(points[:, 4 : 4 + d], 0.5)
    diagonal = stats.chi2.ppf(points[:, 4 + d : 4 + 2 * d], g[:, None] - np.arange(d))
    root = np.tril(stats.norm.ppf(points[:, -d * d :]).reshape(-1, d, d), -1)
    root += np.sqrt(diagonal)[:, :, None] * np.eye(d)
    wishart = root @ root.mT / g[:, None, None]
    typical = np.linalg.inv(wishart) if is_shared else wishart
    typical = typical * np.sqrt(variances[:, None] * variances[:, :, None])
    within = stats.gamma.cdf(most_weight, 0.5)
    centres = stats.norm.ppf(points[:, 4 + 2 * d : 4 + 3 * d])
    weight, spread = (
        stats.gamma.ppf(within * points[:, 2], 0.5),
        mean_spread * stats.expon.ppf(points[:, 3]),
    )
    return Base(dof, weight, spread, typical, centres if centre is None else 0 * centres + centre)


def full(base, design, y, has_sizes=False):
    """The density of a matrix Student's law."""
    if has_sizes:
        factors = np.exp(SIZES[:, None] * base.spread)[..., None, None]
        return np.mean(
            [full(base._replace(typical=base.typical * s), design, y) for s in factors], 0
        )
    (n, d), dof = y.shape, base.dof
    values, axes = np.linalg.eigh(design @ design.T)
    among_rows, y = 1 + values.clip(0) / base.weight[:, None], axes.T @ (y - base.centre[:, None])
    scale = dof[:, None, None] * base.typical
    before, after = (np.linalg.slogdet(scale + x)[1] for x in (0, y.mT / among_rows[:, None] @ y))
    gammas = special.multigammaln((dof + n) / 2, d) - special.multigammaln(dof / 2, d)
    logs = gammas + (dof * before - (dof + n) * after - d * np.log(np.pi * among_rows).sum(1)) / 2
    return np.exp(logs)


def shared(base, y):
    """The cells that were seen have a joint Student's law."""
    rows, columns = np.nonzero(y == y)
    among_rows = (rows == rows[:, None]) + 1 / base.weight[:, None, None]
    shape = among_rows * base.typical[:, columns][:, :, columns]
    m, dof, cells = len(rows), base.dof, y[rows, columns] - base.centre[:, columns]
    distance = np.sum(np.linalg.solve(shape, cells[..., None])[..., 0] * cells, axis=1)
    gammas = special.gammaln((dof + m) / 2) - special.gammaln(dof / 2)
    logs = (
        m * np.log(dof * np.pi) + np.linalg.slogdet(shape)[1] + (dof + m) * np.log1p(distance / dof)
    )
    return np.exp(gammas - logs / 2)
