"""The linear regression family."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxbnp._support.checks import POSITIVE
from jaxbnp.mixture.conjugate.gaussian import Gaussian, Rows
from jaxbnp.mixture.families.conjugate import Columns, ConjugateFamily, Encoded, Part
from jaxbnp.mixture.families.normal import checked_setting
from jaxbnp.mixture.families.normal_part import draw_responses, rounding_variances
from jaxbnp.mixture.families.units import Units
from jaxbnp.mixture.tables.table import Table

# The noise is often far below the response's spread, and a scale that is too low does less harm.
_WEIGHT, _DOF, _SCALE = 0.01, 2.0, 0.01


@dataclass(frozen=True, eq=False)
class LinearRegression(ConjugateFamily):
    """Each cluster has its own intercept, slopes and noise. Densities are of the response alone.

    The noise has σ² ~ InverseWishart(dof, scale). Once the columns are standardized, each
    coefficient is Normal(0, σ² / weight).

    Args:
        response: Its column's name or number; by default the last.
        predictors: Their names or numbers; by default all the other columns.
        weight: By default 0.01.
        dof: By default 2.
        scale: In the response's units. By default 0.01 times its variance, and a rounded response
            is then treated as `Normal` treats it.

    Example:
        >>> import jaxbnp as bnp
        >>> bnp.mixture.LinearRegression("wage", ["age", "schooling"]).response
        'wage'
    """

    response: Hashable | None = None
    predictors: Sequence[Hashable] | None = None
    _: KW_ONLY
    weight: float | None = None
    dof: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        for name in ("weight", "dof", "scale"):
            checked_setting(name, getattr(self, name), POSITIVE)

    def parts(self, table: Table, names: list[Hashable]) -> list[Part]:
        response = names[-1] if self.response is None else self.response
        given = (
            [name for name in names if name != response]
            if self.predictors is None
            else self.predictors
        )
        predictors = [given] if isinstance(given, str | int) else list(given)
        if response not in names or response in predictors or set(predictors) - set(table.columns):
            raise ValueError(
                f"the response {response!r} and predictors {predictors} must be different columns "
                f"among {list(table.columns)}"
            )
        used = [*predictors, response]
        units = Units.of(table.numbers(used))
        units.warn_of_wild_values(table, used, table.numbers(used))
        scale = _SCALE if self.scale is None else self.scale / units.scale[-1] ** 2
        prior = np.diag([float(self.weight or _WEIGHT)] * len(used) + [float(scale)])[None]
        factor = Gaussian(prior, np.float64(self.dof or _DOF), 0 * prior, len(used))
        return [RegressionPart(used, units, factor, None if self.scale is None else 0.0)]


@dataclass(frozen=True)
class RegressionPart(Part):
    names: list[Hashable]
    """The response is the last."""
    units: Units
    gaussian: Gaussian
    resolution: float | None

    @property
    def predictors(self) -> list[Hashable]:
        return self.names[:-1]

    @property
    def factor(self) -> Gaussian:
        return self.gaussian

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        values = self.units.standardized(table.numbers(self.names))
        seen = ~np.isnan(values[:, -1:])
        rule = "is a predictor, which cannot be missing (Normal() models every column, and can)"
        table.refuse(np.isnan(values) & seen, self.names, rule)
        z = np.where(seen, np.pad(values, [(0, 0), (1, 0)], constant_values=1), 0)
        of_response = Units(*(x[-1:] for x in self.units))
        blur = rounding_variances(
            values[:, -1:], of_response, self.resolution if is_training else 0
        )
        rows = Rows(z[:, None], np.pad(blur, [(0, 0), (len(self.names), 0)])[:, None])
        return Encoded(self.gaussian, rows, seen @ -np.log(of_response.scale))

    def coordinates(self, encoded: Encoded) -> np.ndarray:
        return encoded.rows.values[:, 0, 1:]

    def sample(self, rng: np.random.Generator, atoms: np.ndarray, given: Columns) -> Columns:
        values = self.units.standardized(np.stack([given[name] for name in self.names], axis=1))
        predictors = np.pad(values[:, :-1], [(0, 0), (1, 0)], constant_values=1)
        drawn = draw_responses(rng, self.gaussian, atoms, predictors)[:, 0]
        return {self.names[-1]: self.units.restored(drawn)[:, -1]}
