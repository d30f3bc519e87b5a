"""Parameters from a prior guess at the number of clusters."""

from typing import Any

from jaxbnp._support.checks import DISCOUNT, FINITE, POSITIVE, as_count, as_real
from jaxbnp._xla.settings import in_float64
from jaxbnp.inference.coordinates import (
    LARGEST_DISCOUNT,
    Coordinates,
    coordinates_of,
    find_root,
    in_default_dtype,
)
from jaxbnp.partitions import large
from jaxbnp.processes.process import Process
from jaxbnp.sampling.prior import host_law


def calibrate(
    kind: type[Process],
    n: int,
    mean: float,
    std: float | None = None,
    *,
    discount: float | None = None,
    concentration: float | None = None,
    base: Any = None,
) -> Process:
    """Choose a prior by the number of clusters that it expects.

    The search runs in float64. A target out of reach raises ValueError with the range.

    Args:
        kind: A process's class.
        n: The number of observations.
        mean: The wanted mean number of clusters among them.
        std: Its standard deviation. A process with a free discount takes this or `discount`.
        discount: A discount to hold fixed.
        concentration: That of `FiniteProcess`, which is held fixed; 1 by default.
        base: The base of the result.

    Returns:
        One process of that kind.

    Example:
        >>> import jaxbnp as bnp
        >>> prior = bnp.calibrate(bnp.DirichletProcess, n=100, mean=10)
        >>> print(f"{prior.concentration:.2f}")
        2.57
    """
    space, n = coordinates_of(kind), as_count("n", n, minimum=2)
    options = {"std": std, "discount": discount, "concentration": concentration}
    given = {name: value for name, value in options.items() if value is not None}
    domains = {"discount": DISCOUNT, "concentration": POSITIVE}
    for name, value in ({"mean": mean} | given).items():
        domains.get(name, FINITE).check(name, as_real(name, value))
    # Where the shape is held by default, it hardly moves the spread.
    takes = [space.shaped_by, *["std"] * (not kind.held)] if space.shapes else []
    for name in given.keys() - takes:
        other = "; PitmanYorProcess can match std beside the mean" * (name == "std")
        raise ValueError(
            f"{kind.__name__} takes no {name}, but only {' or '.join(takes) or 'the mean'}{other}"
        )
    if takes and len(given := kind.held | given) != 1:
        raise ValueError(f"{kind.__name__} takes exactly one of std and discount, beside mean")

    with in_float64():
        shape = space.shape_at(float(given.get(space.shaped_by, 0)))
        found = _search(space, kind.__name__, n, mean, std, shape)
    return in_default_dtype(found, base)


def _search(
    space: Coordinates, name: str, n: int, mean: float, std: float | None, alpha: float
) -> Process:
    def mean_at(alpha: float, scale: float) -> float:
        return float(space.build(alpha, scale).expected_num_clusters(n))

    def matching(alpha: float) -> Process:
        scale = find_root(lambda s: mean - mean_at(alpha, s), space.lowest, space.highest)
        return space.build(alpha, scale)

    def spread(alpha: float) -> float:
        law = large.new_clusters(host_law(matching(alpha)), 0, 0, n, large.NEGLIGIBLE)
        return law.mean_and_deviation()[1]

    least, most = mean_at(alpha, space.lowest), min(n, mean_at(alpha, space.highest))
    _require_reachable("mean", mean, least, most, f"{name} at n = {n}")
    if std is not None:
        # The generalized gamma process cannot have fewer clusters than its stable limit.
        top = find_root(lambda a: mean - mean_at(a, space.lowest), 0, LARGEST_DISCOUNT)
        setting = f"{name} at n = {n} with mean {mean}"
        _require_reachable("std", std, spread(0.0), spread(top), setting)
        alpha = find_root(lambda a: std - spread(a), 0, top)
    return matching(alpha)


def _require_reachable(name: str, target: float, low: float, high: float, setting: str) -> None:
    if not low <= target < high:
        raise ValueError(
            f"{name} must be between {low:.5g} and {high:.5g} for {setting}, and at neither "
            f"end, got {target}"
        )
