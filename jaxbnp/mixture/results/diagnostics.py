"""Whether the chains have mixed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbnp._support.warn import warn

_WORST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_FEWEST_DRAWS = 8


class MixingWarning(UserWarning):
    """The chains of a mixture disagree, or are too short to tell. The message says what to do.

    Args:
        message: As for any warning.

    Example:
        >>> import warnings, jax, jaxbnp as bnp, numpy as np
        >>> y = np.repeat([0, 0, 20], 30) + np.random.default_rng(0).normal(size=90)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = bnp.mixture.fit(jax.random.key(0), y, draws=10)
        >>> print(str(caught[0].message).split(":")[0])
        the chains have not mixed
    """


class Diagnostic(NamedTuple):
    r_hat: float
    ess: float

    @property
    def is_poor(self) -> bool:
        return not (self.r_hat <= _WORST_R_HAT and self.ess >= _FEWEST_EFFECTIVE)


def diagnose(trace: np.ndarray) -> Diagnostic:
    """ArviZ's rank-normalized split R-hat and bulk ESS, for values shaped (chains, draws)."""
    from arviz_stats.base import array_stats  # Deferred, to keep `import jaxbnp` quick.

    if trace.shape[1] < _FEWEST_DRAWS:
        return Diagnostic(np.nan, np.nan)
    if trace.min() == trace.max():
        return Diagnostic(1.0, float(trace.size))
    halves = trace[:, : trace.shape[1] // 2 * 2].reshape(2, -1) if len(trace) == 1 else trace
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(halves.astype(float), chain_axis=0, draw_axis=1)
        ess = array_stats.ess(trace.astype(float), chain_axis=0, draw_axis=1)
    return Diagnostic(float(r_hat), float(ess))


def warn_of_poor_mixing(
    diagnostics: dict[str, Diagnostic], warmup: int, draws: int, agreement: Callable[[], float]
) -> None:
    poor = [
        f"{name} has R-hat {own.r_hat:.2f} and {own.ess:.0f} effective draws"
        for name, own in diagnostics.items()
        if own.is_poor
    ]
    if poor:
        found = "; ".join(poor) if draws >= _FEWEST_DRAWS else "they are too short to judge"
        if draws >= _FEWEST_DRAWS and (share := agreement()) == share:
            found += f". They agree on the labels of {np.floor(100 * share):.0f}% of the rows"
        warn(
            f"the chains have not mixed: {found}. Go on with result.extend(key, "
            f"{max(3 * draws, 1000)}). If jaxbnp.plot.traces(result) shows a drift, fit again with "
            f"warmup={max(4 * warmup, 500)} and draws={max(4 * draws, 1000)}",
            MixingWarning,
        )
