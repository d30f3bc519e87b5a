"""Each family's marginal likelihood of one cluster, by routes that the library does not take."""

import numpy as np
from scipy import special, stats

WEIGHT, DOF, SCALE = 0.3, 5.0, 0.8
MEAN = 0.2


def normal(x, weight=WEIGHT, dof=DOF, scale=SCALE, mean=MEAN):
    """Rows lie along the last axis but one, and any axes before it are a batch."""
    n, d = x.shape[-2:]
    centre = x.mean(axis=-2, keepdims=True)
    rows = np.concatenate([x - centre, (centre - mean) * (weight * n / (weight + n)) ** 0.5], -2)
    log_det = np.linalg.slogdet(scale * np.eye(d) + np.swapaxes(rows, -1, -2) @ rows)[1]
    gammas = special.multigammaln((dof + n) / 2, d) - special.multigammaln(dof / 2, d)
    logs = gammas + dof * d / 2 * np.log(scale) - (dof + n) / 2 * log_det
    return np.exp(logs) * (weight / (weight + n) / np.pi**n) ** (d / 2)


def normal_with_holes(x):
    """By quadrature over each missing cell."""
    x = x[~np.isnan(x).all(axis=1)]
    holes, t = np.nonzero(np.isnan(x)), np.linspace(-4.5, 4.5, 61)
    if not len(holes[0]):
        return normal(x) if len(x) else 1.0
    nodes = np.stack(np.meshgrid(*[t] * len(holes[0])), axis=-1).reshape(-1, len(holes[0]))
    filled = np.repeat(x[None], len(nodes), axis=0)
    filled[:, *holes] = np.sinh(nodes)
    return normal(filled) @ np.prod(np.cosh(nodes) * (t[1] - t[0]), axis=1)


def normal_within(lower, upper):
    """By quadrature over each cell that is known only to lie between two ends."""
    is_told = (np.isfinite(lower) | np.isfinite(upper)).any(axis=1)
    lower, upper = lower[is_told], upper[is_told]
    cells, (t, weights) = np.nonzero(lower < upper), np.polynomial.legendre.leggauss(16)
    if not len(cells[0]):
        return normal(lower) if len(lower) else 1.0
    places = np.indices([len(t)] * len(cells[0])).reshape(len(cells[0]), -1).T
    low, high = np.arctan(lower[cells]), np.arctan(upper[cells])
    angles, filled = (
        low + (high - low) * (t[places] + 1) / 2,
        np.repeat(lower[None], len(places), 0),
    )
    filled[:, *cells] = np.tan(angles)
    return normal(filled) @ np.prod(
        weights[places] * (high - low) / 2 / np.cos(angles) ** 2, axis=1
    )


def diagonal(x):
    return np.prod([normal_with_holes(column[:, None]) for column in x.T])


def on_a_grid(likelihood):
    """Of one dimension, by quadrature over the mean and the deviation."""
    log_variance, z = np.linspace(-5, 4, 150)[:, None], np.linspace(-7, 7, 700)
    variance = np.exp(log_variance)
    weights = variance * stats.invgamma.pdf(variance, DOF / 2, scale=SCALE / 2) * stats.norm.pdf(z)
    law = stats.norm(MEAN + z * np.sqrt(variance / WEIGHT), np.sqrt(variance))
    factors = np.array(likelihood(law))
    return lambda members: np.sum(weights * factors[members].prod(axis=0)) / weights.sum()


def regression(x, y):
    """Both are standardized."""
    design, y = np.column_stack([np.ones(len(x)), x])[y == y], y[y == y]
    shape = SCALE / DOF * (np.eye(len(y)) + design @ design.T / WEIGHT)
    return stats.multivariate_t(np.zeros(len(y)), shape, DOF).pdf(y) if len(y) else 1.0


def poisson(counts, shape, rate):
    """By the chain of negative binomial predictions."""
    counts = counts[counts == counts]
    shapes, rates = shape + np.cumsum(counts) - counts, rate + np.arange(len(counts))
    return stats.nbinom.pmf(counts, shapes, rates / (rates + 1)).prod()


def categorical(cells, categories, concentration):
    """By Pólya's urn."""
    cells = [cell for cell in cells if cell is not None]
    return np.prod(
        [
            (concentration + cells[:i].count(cell)) / (categories * concentration + i)
            for i, cell in enumerate(cells)
        ]
    )


def of_normal_partitions(y, partitions):
    def of(labels):
        return np.prod([normal(y[labels == c, None], 0.1, 4, 0.4, 0) for c in set(labels)])

    return np.array(list(map(of, partitions)))
