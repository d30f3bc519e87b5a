"""Families side by side, and the default for a table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxbnp.mixture.families.conjugate import ConjugateFamily, Part
from jaxbnp.mixture.families.discrete import Categorical
from jaxbnp.mixture.families.normal import Normal
from jaxbnp.mixture.tables.table import Table


@dataclass(frozen=True, eq=False)
class Product(ConjugateFamily):
    """Groups of columns that are independent within a cluster.

    Of the columns left out, the numeric ones share one `Normal`, and the rest are `Categorical`.

    Args:
        families: From a column's name or number, or a tuple of them, to its family.

    Example:
        >>> import jaxbnp as bnp
        >>> m = bnp.mixture
        >>> len(m.Product({("height", "weight"): m.Normal(), "visits": m.Poisson()}).families)
        2
    """

    families: Mapping[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.families, Mapping):
            raise TypeError(f"families must map columns to families, got {self.families!r}")
        for family in self.families.values():
            if not isinstance(family, ConjugateFamily):
                raise TypeError(
                    "a Product takes instances of Normal, Poisson, Categorical and "
                    f"LinearRegression, got {family!r}; write any other product as one Custom"
                )

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        left, parts = list(names), []
        for columns, family in self.families.items():
            is_group = isinstance(columns, tuple | range) and columns not in table.columns
            own = list(columns) if is_group else [columns]
            for name in own:
                if name not in left:
                    raise ValueError(f"column {name!r} must be one of {names}, and be named once")
                left.remove(name)
            parts += family.parts(table, own)
        for is_numeric, family in ((True, Normal()), (False, Categorical())):
            if own := [name for name in left if table.is_numeric(name) == is_numeric]:
                parts += family.parts(table, own)
        # A new row's predictors must be drawn before its response.
        return sorted(parts, key=lambda part: bool(part.predictors))
