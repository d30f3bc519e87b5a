"""A conjugate model, with its atoms and bases, as plain data for a file.

Every setting is stored as it was settled, so that a later change of a default changes no answer.
"""

from typing import Any

import jax
import numpy as np

from jaxbnp.mixture.encoding.conjugate import ConjugateModel
from jaxbnp.mixture.encoding.discrete import CategoryPart, CountPart, MassPart
from jaxbnp.mixture.encoding.normal.interval_part import IntervalPart, JointPart
from jaxbnp.mixture.encoding.normal.settings import NormalSettings
from jaxbnp.mixture.encoding.regression import RegressionPart
from jaxbnp.mixture.encoding.standardization import Standardization
from jaxbnp.mixture.encoding.transforms import Transform
from jaxbnp.mixture.families.discrete import Categories, Counts
from jaxbnp.mixture.families.normal.hyperprior import NormalBase
from jaxbnp.mixture.families.normal.wishart import Shrunk
from jaxbnp.tables.table import Table

# From the file's names to those of each class's fields.
_SETTINGS = {
    "covariance": "covariance",
    "least_covariance": "floor",
    "mean": "mean",
    "weight": "weight",
    "dof": "dof",
    "scale": "scale",
    "most_weight": "most_weight",
    "learns_mean": "learns_mean",
    "mean_spread": "mean_spread",
    "chance_of_any_spread": "chance_of_any_spread",
}
_TRANSFORM = {
    "low": "low",
    "high": "high",
    "reach": "reach",
    "straight_past": "ends",
    "limits": "limits",
    "point_masses": "masses",
    "is_strict": "is_strict",
    "name": "name",
    "fences": "fences",
}


def _stored(names: dict[str, str], own: Any) -> dict[str, Any]:
    return {name: getattr(own, field) for name, field in names.items()}


def _fields(names: dict[str, str], stored: dict[str, Any]) -> dict[str, Any]:
    return {field: stored[name] for name, field in names.items()}


def _described_part(part: Any, table: Table) -> dict[str, Any]:
    if isinstance(part, CountPart):
        return {"family": "Poisson", "shape": part.counts.shape, "rate": part.counts.rate}
    if isinstance(part, CategoryPart):
        return {
            "family": "point masses" if isinstance(part, MassPart) else "Categorical",
            "levels": [
                own.tolist()
                if table.codebooks[name].labels is None
                else table.codebooks[name].shown(own)
                for name, own in zip(part.names, part.categories, strict=True)
            ],
            "concentration": part.concentration,
            "on_a_line": [name for name in part.names if name in part.numeric],
            "log_chance_of_a_new_level": part.log_unseen,
        }
    shared = {"origin": part.scaling.origin, "unit": part.scaling.scale}
    shared |= _stored(_SETTINGS, part.settings)
    if isinstance(part, RegressionPart):
        return {"family": "LinearRegression", **shared}
    return {
        "family": "Normal",
        **shared,
        "resolution": part.resolution,
        "warps": [_stored(_TRANSFORM, own) for own in part.transforms],
        "bounds": part.bounds if isinstance(part, IntervalPart) else None,
    }


def _require(is_true: Any, what: str) -> None:
    if not is_true:
        raise ValueError(f"the sizes of {what} do not agree")


def _restored_part(stored: dict[str, Any], table: Table, most_numbers: int) -> Any:
    """No matrix is made that is much larger than an atom."""
    family, names = stored["family"], stored["columns"]
    if family == "Poisson":
        _require(stored["shape"].shape == stored["rate"].shape == (len(names),), family)
        return CountPart(names, Counts(stored["shape"], stored["rate"]))
    if family in ("Categorical", "point masses"):
        levels = [
            np.array(own, float)
            if (codebook := table.codebooks[name]).labels is None
            else codebook.keys_of(own)
            for name, own in zip(names, stored["levels"], strict=True)
        ]
        _require(stored["concentration"].shape == (len(names),), family)
        given = (
            stored["concentration"],
            set(stored["on_a_line"]),
            stored["log_chance_of_a_new_level"],
        )
        return (CategoryPart if family == "Categorical" else MassPart)(names, levels, *given)
    scaling = Standardization(stored["origin"], stored["unit"])
    predictors = len(names) - 1 if family == "LinearRegression" else 0
    settings = NormalSettings(**_fields(_SETTINGS, stored), predictors=predictors)
    blocks, size, width = settings.floor.shape
    _require(size == width and blocks * size + predictors == len(names), family)
    _require(scaling.origin.shape == scaling.scale.shape == (len(names),), family)
    if family == "LinearRegression":
        _require(predictors**2 <= 2 * most_numbers, family)
        return RegressionPart(names, scaling, settings)
    _require(family == "Normal" and settings.mean.shape == (blocks, size), family)
    transforms = [Transform(**_fields(_TRANSFORM, own)) for own in stored["warps"]]
    shared = names, scaling, settings, stored["resolution"], transforms
    return IntervalPart(*shared, stored["bounds"]) if len(names) == 1 else JointPart(*shared)


def described(model: ConjugateModel, table: Table) -> list[dict[str, Any]]:
    return [{"columns": part.names, **_described_part(part, table)} for part in model.parts]


def restored(
    stored: list[dict[str, Any]], joins: bool, table: Table, atom_size: int
) -> ConjugateModel:
    _require(len(stored) <= atom_size, "the families")
    parts = tuple(_restored_part(own, table, atom_size) for own in stored)
    model = ConjugateModel(parts, table.measured, joins)
    _require(list(model.kinds) == table.measured, "the families")
    return model


def without_padding(model: ConjugateModel, atoms: np.ndarray) -> np.ndarray:
    """Version 1 gave each column of categories as many entries as the widest beside it."""
    is_used = [
        (np.arange(max(own.levels)) < np.c_[list(own.levels)]).ravel()
        if isinstance(own, Categories)
        else np.ones(own.size, bool)
        for own in model.factor.factors
    ]
    return np.ascontiguousarray(atoms[:, np.concatenate(is_used)])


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

    if (firsts := model.factor.first_base) is None:
        return None
    bases = tuple(first and base(own, first) for own, first in zip(stored, firsts, strict=True))
    jax.tree.map(lambda x, y: _require(x.shape == (count, *y.shape), "the bases"), bases, firsts)
    return bases
