"""The linear regression family."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxbnp._support.checks import POSITIVE
from jaxbnp.mixture.encoding.conjugate import ConjugateFamily
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Columns, Components
from jaxbnp.mixture.encoding.normal.family import checked_setting
from jaxbnp.mixture.encoding.normal.laws import Transformed
from jaxbnp.mixture.encoding.normal.part import GaussianPart, draw_responses, rounding_variances
from jaxbnp.mixture.encoding.normal.settings import NormalSettings, least_variances
from jaxbnp.mixture.encoding.part import Encoded, Part
from jaxbnp.mixture.encoding.standardization import Standardization, without_ties
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.mixture.families.normal.full import Gaussian, Rows
from jaxbnp.tables.table import Table

# The defaults beside a given scale.
_WEIGHT, _DOF = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class LinearRegression(ConjugateFamily):
    """Each cluster has its own intercept, slopes and noise. Densities are of the response alone.

    The clusters' weights ignore the predictors, so the mean response is a straight line. For a
    curve, fit all the columns together with the default family, and ask `Result.given`.

    The noise has σ² ~ InverseWishart(dof, scale). Once the columns are standardized, each
    coefficient is Normal(0, σ² / weight). Unless `scale` is given, it is learned as `Normal`'s is,
    and so are `dof` and `weight` if they are left out.

    Args:
        response: Its column's name or number; by default the last.
        predictors: Their names or numbers; by default all the other columns.
        weight: Beside a given `scale`, it is by default 0.01.
        dof: Likewise, 2.
        scale: In the response's units, squared.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> dose, slope = rng.uniform(1, 3, 60), np.repeat([2, -2], [40, 20])
        >>> table = {"dose": dose, "effect": rng.normal(slope * dose, 0.2)}
        >>> result = bnp.mixture.fit(key, table, family=bnp.mixture.LinearRegression("effect"))
        >>> result.labels[[0, 1, -2, -1]].tolist()
        [0, 0, 1, 1]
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
        scaling = Standardization.of(table.numbers(used))
        scaling.warn_of_wild_values(table, used, table.numbers(used))
        weight, dof, scale = (x and float(x) for x in (self.weight, self.dof, self.scale))
        floor, scales = np.zeros((1, 1, 1)), None
        if scale is None:
            of_response = scaling.of_column(-1)
            z = of_response.standardized(table.numbers([response]))
            floor = least_variances(z, rounding_variances(z, of_response, None), 1)
        else:
            weight, dof, scales = (
                weight or _WEIGHT,
                dof or _DOF,
                floor + scale / scaling.scale[-1] ** 2,
            )
        settings = NormalSettings(
            "full", floor, None, weight, dof, scales, predictors=len(used) - 1
        )
        return [RegressionPart(used, scaling, settings)]


class RegressionPart(GaussianPart):
    """The response is the last of its columns."""

    @property
    def kinds(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.predictors, "predictor") | {self.names[-1]: "response"}

    @property
    def modelled(self) -> list[Hashable]:
        return self.names[-1:]

    @property
    def predictors(self) -> list[Hashable]:
        return self.names[:-1]

    def laws(self, name: Hashable, table: Table, components: Components, earlier: Any) -> Laws:
        scaling = self.scaling.of_column(-1)
        factor, rows, _ = self.encode(table.with_column(name, scaling.origin))
        bells = self._bells(len(self.predictors), factor, rows, components)
        return [Transformed(bell, scaling, Transform()) for bell in bells]

    def encode(self, table: Table, is_training: bool = False) -> Encoded:
        values = self.scaling.standardized(table.numbers(self.names))
        seen = ~np.isnan(values[:, -1:])
        rule = "is a predictor, which cannot be missing (Normal() models every column, and can)"
        table.refuse(np.isnan(values) & seen, self.names, rule)
        z = np.where(seen, np.pad(values, [(0, 0), (1, 0)], constant_values=1), 0)
        factor = self._as(Gaussian, is_training)
        return Encoded(factor, Rows(z[:, None], None), seen @ -np.log(self.scaling.scale[-1:]))

    def coordinates(self, encoded: Encoded, rng: np.random.Generator) -> np.ndarray:
        return without_ties(encoded.rows.values[:, 0, 1:], rng)

    def sample(
        self, rng: np.random.Generator, factor: Any, atoms: np.ndarray, given: Columns
    ) -> Columns:
        values = self.scaling.standardized(
            np.stack([given[name] for name in self.names], axis=1).astype(float)
        )
        predictors = np.pad(values[:, :-1], [(0, 0), (1, 0)], constant_values=1)
        drawn = draw_responses(rng, factor, atoms, predictors)[:, 0]
        return {self.names[-1]: self.scaling.restored(drawn)[:, -1]}
