"""The law of one cell within each component of a mixture."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


class CellLaw(ABC):
    """Its answers broadcast to (components, rows)."""

    @property
    def jumps(self) -> np.ndarray:
        """Where the cdf may jump, unless that is at every whole number."""
        return np.zeros(0)

    @property
    def is_discrete(self) -> bool:
        return False

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray:
        """At one point for each row."""


Laws = list[CellLaw]
"""Under the atoms, and in the new clusters."""


@dataclass(frozen=True)
class Whole(CellLaw):
    counts: Any
    """A law of SciPy's, whose parameters are columns."""

    @property
    def is_discrete(self) -> bool:
        return True

    def mean(self) -> np.ndarray:
        return self.counts.mean()

    def cdf(self, x: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(np.floor(x), return_inverse=True)
        return self.counts.cdf(distinct)[:, which]


@dataclass(frozen=True)
class Levels(CellLaw):
    """A few values. If there is a law for the `rest`, the first chance is that law's."""

    values: np.ndarray
    chances: np.ndarray
    rest: CellLaw | None

    @property
    def jumps(self) -> np.ndarray:
        return np.append(self.values, self.rest.jumps if self.rest else [])

    @property
    def is_discrete(self) -> bool:
        return self.rest is None

    def mean(self) -> np.ndarray:
        own = self.chances[:, -len(self.values) :] @ self.values[:, None]
        return own + self.chances[:, :1] * self.rest.mean() if self.rest else own

    def cdf(self, x: np.ndarray) -> np.ndarray:
        own = self.chances[:, -len(self.values) :] @ (self.values[:, None] <= x)
        return own + self.chances[:, :1] * self.rest.cdf(x) if self.rest else own
