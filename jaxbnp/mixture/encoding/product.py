"""Families side by side."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxbnp.mixture.encoding.conjugate import ConjugateFamily
from jaxbnp.mixture.encoding.default import default_parts
from jaxbnp.mixture.encoding.part import Part
from jaxbnp.tables.table import Table


@dataclass(frozen=True, eq=False)
class Product(ConjugateFamily):
    """Groups of columns that are independent within a cluster.

    The columns that it does not name get the model that their values call for.

    Args:
        families: From a column's name or number, or a tuple of them, to its family.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> ages = rng.normal(np.repeat([30, 70], [40, 20]), 3)
        >>> family = bnp.mixture.Product({"age": bnp.mixture.Normal(), "n": bnp.mixture.Poisson()})
        >>> result = bnp.mixture.fit(key, {"age": ages, "n": rng.poisson(ages / 9)}, family=family)
        >>> result.labels[[0, 1, -2, -1]].tolist()
        [0, 0, 1, 1]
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

    def takes_labels(self, name: Hashable) -> bool:
        return any(
            family.takes_labels(name)
            for own, family in self.families.items()
            if name in [own] or (isinstance(own, tuple | range) and name in own)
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
        parts += default_parts(table, left)
        # A new row's predictors must be drawn before its response.
        return sorted(parts, key=lambda part: bool(part.predictors))
