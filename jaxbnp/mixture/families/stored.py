"""A conjugate model, with its atoms and bases, as plain data for a file.

Every setting is stored as it was settled, so that a later change of a default changes no answer.
"""

from typing import Any

import jax
import numpy as np

from jaxbnp.mixture.conjugate.discrete import Counts
from jaxbnp.mixture.conjugate.learner import NormalBase
from jaxbnp.mixture.conjugate.wishart import Shrunk
from jaxbnp.mixture.families.conjugate import ConjugateModel
from jaxbnp.mixture.families.discrete import CategoryPart, CountPart, MassPart, dirichlet
from jaxbnp.mixture.families.interval_part import IntervalPart
from jaxbnp.mixture.families.normal_part import NormalPart
from jaxbnp.mixture.families.normal_settings import NormalSettings
from jaxbnp.mixture.families.regression import RegressionPart
from jaxbnp.mixture.families.units import Units
from jaxbnp.mixture.families.warps import Warp

# The file's names for the fields of each class, in their order.
_SETTINGS = (
    *("covariance", "least_covariance", "mean", "weight", "dof", "scale"),
    *("most_weight", "learns_mean", "has_sizes"),
)
_WARP = "low", "high", "reach", "straight_past", "limits", "point_masses", "is_strict", "name"


def _described_part(part: Any) -> dict[str, Any]:
    if isinstance(part, CountPart):
        return {"family": "Poisson", "shape": part.counts.shape, "rate": part.counts.rate}
    if isinstance(part, CategoryPart):
        return {
            "family": "point masses" if isinstance(part, MassPart) else "Categorical",
            "levels": part.categories,
            "concentration": part.chances.concentration[:, 0],
            "on_a_line": [name for name in part.names if name in part.numeric],
            "log_chance_of_a_new_level": part.log_unseen,
        }
    shared = {"origin": part.units.origin, "unit": part.units.scale}
    shared |= {name: getattr(part.settings, own) for name, own in _named(_SETTINGS, NormalSettings)}
    if isinstance(part, RegressionPart):
        return {"family": "LinearRegression", **shared}
    return {
        "family": "Normal",
        **shared,
        "resolution": part.resolution,
        "warps": [{name: getattr(x, own) for name, own in _named(_WARP, Warp)} for x in part.warps],
        "bounds": part.bounds if isinstance(part, IntervalPart) else None,
    }


def _named(names: tuple[str, ...], kind: Any) -> Any:
    return zip(names, kind.__dataclass_fields__, strict=False)


def _require(is_true: Any, what: str) -> None:
    if not is_true:
        raise ValueError(f"the sizes of {what} do not agree")


def _restored_part(stored: dict[str, Any], most_numbers: int) -> Any:
    """No matrix is made that is much larger than an atom."""
    family, names = stored["family"], stored["columns"]
    if family == "Poisson":
        _require(stored["shape"].shape == stored["rate"].shape == (len(names),), family)
        return CountPart(names, Counts(stored["shape"], stored["rate"]))
    if family in ("Categorical", "point masses"):
        levels, kind = stored["levels"], CategoryPart if family == "Categorical" else MassPart
        sizes = np.array([max(len(own) + (kind is MassPart), 1) for own in levels])
        _require(len(names) == len(sizes) and len(sizes) * sizes.max() <= most_numbers, family)
        chances, spread = dirichlet(stored["concentration"], sizes), set(stored["on_a_line"])
        return kind(names, levels, chances, spread, stored["log_chance_of_a_new_level"])
    units, fields = Units(stored["origin"], stored["unit"]), [stored[name] for name in _SETTINGS]
    predictors = len(names) - 1 if family == "LinearRegression" else 0
    settings, (groups, size, width) = NormalSettings(*fields, predictors), fields[1].shape  # type: ignore[call-arg]
    _require(size == width and groups * size + predictors == len(names), family)
    _require(units.origin.shape == units.scale.shape == (len(names),), family)
    if family == "LinearRegression":
        _require(predictors**2 <= 2 * most_numbers, family)
        return RegressionPart(names, units, settings)
    _require(family == "Normal" and settings.mean.shape == (groups, size), family)
    warps = [Warp(*(own[name] for name in _WARP)) for own in stored["warps"]]
    shared = names, units, settings, stored["resolution"], warps
    return IntervalPart(*shared, stored["bounds"]) if len(names) == 1 else NormalPart(*shared)


def described(model: ConjugateModel) -> list[dict[str, Any]]:
    return [{"columns": part.names, **_described_part(part)} for part in model.parts]


def restored(stored: list[dict[str, Any]], columns: list[Any], atom_size: int) -> ConjugateModel:
    _require(len(stored) <= atom_size, "the families")
    model = ConjugateModel(tuple(_restored_part(own, atom_size) for own in stored), columns)
    _require(model.factor.size == atom_size and list(model.kinds) == columns, "the families")
    return model


def described_bases(bases: Any) -> list[Any] | None:
    return bases and [
        own
        and {
            "log_spare_dof": own.log_spare,
            "weight": own.weight,
            "root": own.root,
            "log_spare_shrinkage": own.shrunk.log_spare,
            "diagonal": own.shrunk.diagonal,
            "log_spread": own.log_spread,
            "centre": own.centre,
        }
        for own in bases
    ]


def restored_bases(stored: Any, model: ConjugateModel, count: int) -> Any:
    def base(own: dict[str, Any], first: NormalBase) -> NormalBase:
        shrunk = Shrunk(own["log_spare_shrinkage"], own["diagonal"], first.shrunk.power)
        rest = own["log_spread"], own["centre"]
        return NormalBase(own["log_spare_dof"], own["weight"], own["root"], shrunk, *rest)

    if model.learner is None:
        return None
    firsts = model.learner.first
    bases = tuple(first and base(own, first) for own, first in zip(stored, firsts, strict=True))
    jax.tree.map(lambda x, y: _require(x.shape == (count, *y.shape), "the bases"), bases, firsts)
    return bases
