"""How a process is drawn. Methods are frozen and hashable, and static under `jit`."""

from dataclasses import dataclass
from numbers import Real

from jax.tree_util import register_static

from jaxbnp._support.checks import OPEN_UNIT, as_count


@dataclass(frozen=True)
class Method:
    """The base class of all methods.

    Args:
        n: The number of terms to draw.

    Example:
        >>> import jaxbnp as bnp
        >>> methods = bnp.FergusonKlass(10), bnp.StickBreaking(10), bnp.OrderedQuantiles(10)
        >>> print(*(f"{bnp.DirichletProcess(10.0).variance_ratio(x):.1f}" for x in methods))
        1.0 0.8 2.0
    """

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
    """The n largest weights, and the rest as residual. It fits every process.

    Args:
        n: The number of atoms in a path.
        ranked: Whether the weights descend. The measure's law is the same either way.
            Unranked, two components of a mixture model may trade places in weight without
            trading atoms.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> path = bnp.StableProcess(0.5).sample(jax.random.key(0), method=bnp.FergusonKlass(5))
        >>> path.weights.shape, bool(path.weights[0] >= path.weights[1])
        ((5,), True)
    """

    n: int = 1000
    ranked: bool = True


@register_static
@dataclass(frozen=True)
class OrderedQuantiles(Method):
    """The paper's Algorithms A (Dirichlet) and D (inverse-Gaussian), which leave no residual.

    Args:
        n: The number of ranked weights in a path.

    Example:
        >>> import jaxbnp as bnp
        >>> print(f"{bnp.DirichletProcess(10.0).variance_ratio(bnp.OrderedQuantiles(100)):.2f}")
        1.10
    """


@register_static
@dataclass(frozen=True)
class StableSeries(Method):
    """The paper's Algorithm B: the first terms of the stable series, normalized.

    Args:
        n: The number of ranked weights in a path.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> path = bnp.StableProcess(0.5).sample(jax.random.key(0), method=bnp.StableSeries(50))
        >>> path.weights.shape, float(path.residual)
        ((50,), 0.0)
    """


@register_static
@dataclass(frozen=True)
class RankedProduct(Method):
    """The paper's Algorithm C, for a Pitman-Yor process with both parameters positive.

    A path has n · m atoms, and no residual.

    Args:
        n: The number of Dirichlet weights.
        m: The number of stable weights into which each is split.
        ranked: Whether to sort the products. The measure's law is the same either way.

    Example:
        >>> import jaxbnp as bnp
        >>> prior = bnp.PitmanYorProcess(0.9, 10.0)
        >>> print(f"{prior.variance_ratio(bnp.RankedProduct(100, 500)):.1f}")
        1.9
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
    """Weights in size-biased order. It fits every process but the generalized gamma.

    Args:
        n: The number of sticks in a path, or with `epsilon` the most that it may have.
        close: Whether what is left goes to the last stick, rather than to the residual.
        epsilon: If given, breaking stops at the first weight below it.

    Example:
        >>> import jax, jaxbnp as bnp
        >>> method = bnp.StickBreaking(5, close=True)
        >>> path = bnp.DirichletProcess(2.0).sample(jax.random.key(0), method=method)
        >>> print(f"{path.weights.sum():.4f}")
        1.0000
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
