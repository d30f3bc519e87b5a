"""The baseline: collapsed Gibbs for a Pitman-Yor mixture of normals, in Numba, on one core.

Each cluster's predictive terms are cached, and are refreshed only when an item changes cluster.
An item's chance of staying has a closed form in the same terms.
"""

from functools import cache

import numpy as np
from numba import njit
from scipy.special import gammaln

WEIGHT, EXTRA_DOF, SCALE, CAPACITY = 0.1, 3, 0.4, 256


@cache
def _sampler(d):
    """One for each dimension, so that the inner loops unroll."""
    dof = d + EXTRA_DOF

    @njit(fastmath=True, error_model="numpy", inline="always")
    def add(x, i, k, sign, counts, sums, squares):
        counts[k] += sign
        for a in range(d):
            sums[k, a] += sign * x[i, a]
            for b in range(a + 1):
                squares[k, a, b] += sign * x[i, a] * x[i, b]

    @njit(fastmath=True, error_model="numpy", inline="always")
    def refresh(k, counts, sums, squares, means, roots, heights):
        """`roots` holds Cholesky's factor, with its diagonal inverted."""
        weight, heights[k] = WEIGHT + counts[k], 1.0
        for a in range(d):
            means[k, a] = sums[k, a] / weight
            for b in range(a + 1):
                entry = squares[k, a, b] - means[k, a] * sums[k, b] + (SCALE if a == b else 0.0)
                for c in range(b):
                    entry -= roots[k, a, c] * roots[k, b, c]
                roots[k, a, b] = 1 / np.sqrt(entry) if a == b else entry * roots[k, b, b]
            heights[k] *= roots[k, a, a]

    @njit(fastmath=True, error_model="numpy")
    def run(x, discount, constants, ratios, alone, sweeps, seed):
        np.random.seed(seed)
        n, counts, labels = len(x), np.zeros(CAPACITY, np.int64), np.random.randint(0, 8, len(x))
        sums, means = np.zeros((CAPACITY, d)), np.zeros((CAPACITY, d))
        squares, roots = np.zeros((CAPACITY, d, d)), np.zeros((CAPACITY, d, d))
        heights, running, z = np.zeros(CAPACITY), np.zeros(CAPACITY), np.zeros(d)
        for i in range(n):
            add(x, i, labels[i], 1, counts, sums, squares)
        for k in range(8):
            refresh(k, counts, sums, squares, means, roots, heights)
        slots, used, trace = np.argsort(-counts), np.count_nonzero(counts), np.empty(sweeps)
        for sweep in range(sweeps):
            for i in range(n):
                own, total = labels[i], 0.0
                for j in range(used):
                    k, square = slots[j], 0.0
                    for a in range(d):
                        entry = x[i, a] - means[k, a]
                        for b in range(a):
                            entry -= roots[k, a, b] * z[b]
                        z[a] = entry * roots[k, a, a]
                        square += z[a] * z[a]
                    size = counts[k]
                    if k != own:
                        power = -0.5 * (dof + size + 1) * np.log(1 + ratios[size] * square)
                    elif (size := size - 1) > 0:
                        power = 0.5 * (dof + size) * np.log(1 - square / ratios[size])
                    if size > 0 and power > -40:
                        total += constants[size] * heights[k] * np.exp(power)
                    running[j] = total
                is_alone = counts[own] == 1
                point = np.random.random() * (total + (1 + discount * (used - is_alone)) * alone[i])
                j = 0
                while j < used and running[j] < point:
                    j += 1
                if slots[j] == own or (j == used and is_alone):
                    continue
                labels[i], used = slots[j], max(used, j + 1)
                for k, sign in ((own, -1), (labels[i], 1)):
                    add(x, i, k, sign, counts, sums, squares)
                    refresh(k, counts, sums, squares, means, roots, heights)
                if is_alone:
                    used, j = used - 1, 0
                    while slots[j] != own:
                        j += 1
                    slots[j], slots[used] = slots[used], own
            trace[sweep] = used
        return trace

    return run


def num_clusters(x, discount, sweeps, seed):
    """After each sweep, with concentration 1."""
    d, sizes = x.shape[1], np.arange(len(x) + 1)
    dofs, ratios = d + EXTRA_DOF + sizes, (WEIGHT + sizes) / (WEIGHT + sizes + 1)
    logs = gammaln((dofs + 1) / 2) - gammaln((dofs + 1 - d) / 2) + d / 2 * np.log(ratios / np.pi)
    spread = 1 + ratios[0] * (x**2).sum(axis=1) / SCALE
    alone = np.exp(logs[0]) * SCALE ** (-d / 2) * spread ** (-(dofs[0] + 1) / 2)
    return _sampler(d)(x, discount, (sizes - discount) * np.exp(logs), ratios, alone, sweeps, seed)
