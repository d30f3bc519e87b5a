"""How a process is drawn. Methods are frozen and hashable, and static under `jit`."""

from dataclasses import dataclass
from numbers import Real

from jax.tree_util import register_static

from jaxbnp._support.checks import OPEN_UNIT, as_count


@dataclass(frozen=True)
class Method:
    """The base class of all methods."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_count("n", self.n))
        for name in ("ranked", "close"):
            if not isinstance(flag := getattr(self, name, False), bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")

    @property
    def size(self) -> int:
        """The number of atoms in a path."""
        return self.n


@register_static
@dataclass(frozen=True)
class FergusonKlass(Method):
    """The n largest weights, in order, and the rest as residual. It fits every process.

    `ranked=False` gives the same weights out of order. The measure's law is the same, and in a
    mixture model two components may then trade places in weight without trading atoms.
    """

    n: int = 1000
    ranked: bool = True


@register_static
@dataclass(frozen=True)
class OrderedQuantiles(Method):
    """The paper's Algorithms A (Dirichlet) and D (inverse-Gaussian): n ranked weights."""


@register_static
@dataclass(frozen=True)
class StableSeries(Method):
    """The paper's Algorithm B: the first n terms of the stable series, normalized."""


@register_static
@dataclass(frozen=True)
class RankedProduct(Method):
    """The paper's Algorithm C: n Dirichlet weights, each split into m stable ones.

    `ranked=False` skips the sort, which leaves the measure's law as it is.
    """

    m: int
    ranked: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "m", as_count("m", self.m))

    @property
    def size(self) -> int:
        return self.n * self.m


@register_static
@dataclass(frozen=True)
class StickBreaking(Method):
    """n weights in size-biased order.

    What is left is the residual or, with `close`, goes to the last stick. With `epsilon`,
    breaking stops at the first weight below it, and n is the capacity.
    """

    close: bool = False
    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            if not isinstance(self.epsilon, Real):
                raise TypeError(f"epsilon must be a static number in (0, 1), got {self.epsilon!r}")
            OPEN_UNIT.check("epsilon", self.epsilon)
            object.__setattr__(self, "epsilon", float(self.epsilon))
