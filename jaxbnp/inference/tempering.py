"""A posterior in a few dimensions with its marginal likelihood, by tempered sequential Monte Carlo.

See Del Moral, Doucet and Jasra (2006). A Metropolis step is the difference of two particles (ter
Braak 2006), so it follows a ridge of the likelihood with no tuning.
"""

from collections.abc import Callable

import numpy as np

_PARTICLES, _MOVES, _KEPT_MOVES = 512, 4, 8
_SHARES_OF_THE_REST = 2.0 ** (-np.arange(180) / 3)


def temper(
    log_likelihood: Callable[[np.ndarray], np.ndarray], size: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Rows of equal weight, and the log marginal likelihood, under a standard normal prior."""
    z = rng.normal(size=(_PARTICLES, size))
    logs, power, log_marginal = log_likelihood(z), 0.0, 0.0

    def move() -> np.ndarray:
        first, second = rng.permutation(z), rng.permutation(z)
        offered = z + (first - second) * np.exp(rng.uniform(-2, 0, (_PARTICLES, 1)))
        new = log_likelihood(offered)
        gain = power * (new - logs) + (z * z - offered * offered).sum(axis=1) / 2
        taken = gain > -rng.exponential(size=_PARTICLES)
        z[taken], logs[taken] = offered[taken], new[taken]
        return z.copy()

    while power < 1:
        # The longest step that leaves half of the particles effective.
        steps = (1 - power) * _SHARES_OF_THE_REST
        weights = np.exp(steps[:, None] * (logs - logs.max()))
        fits = weights.sum(axis=1) ** 2 > _PARTICLES / 2 * (weights * weights).sum(axis=1)
        chosen = min(int(np.sum(~fits)), len(steps) - 1)
        log_marginal += np.log(weights[chosen].mean()) + steps[chosen] * logs.max()
        power = power + steps[chosen] if chosen else 1.0
        sums = np.cumsum(weights[chosen])
        kept = np.searchsorted(sums, (np.arange(_PARTICLES) + 0.5) * (sums[-1] / _PARTICLES))
        z, logs = z[kept], logs[kept]
        for _ in range(_MOVES):
            move()
    return np.concatenate([move() for _ in range(_KEPT_MOVES)][1::2]), log_marginal
