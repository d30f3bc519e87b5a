"""The target that a model makes of a table."""

from typing import Any

import jax
import numpy as np

from jaxbnp._support.checks import float_dtype
from jaxbnp.base import Base
from jaxbnp.mixture.encoding.custom import CustomModel
from jaxbnp.mixture.groups import Grouping
from jaxbnp.mixture.targets.conjugate import ConjugateTarget
from jaxbnp.mixture.targets.custom import CustomTarget
from jaxbnp.mixture.targets.target import TableTarget
from jaxbnp.tables.table import Table


def target_of(
    model: Any, table: Table, order: np.ndarray, grouping: Grouping | None = None
) -> tuple[TableTarget, np.ndarray | None]:
    """For the rows in this order; and their coordinates, if the family has any."""
    if isinstance(model, CustomModel):
        data, base = model.data(table[order]), Base.wrap(model.family.base)
        return CustomTarget(data, base, model.family.log_likelihood, float_dtype(), grouping), None
    (factor, rows, _), coordinates = model.encoded(table, np.random.default_rng(order[:8]))
    rows, coordinates = jax.tree.map(lambda leaf: leaf[order], (rows, coordinates))
    return ConjugateTarget.of(factor, rows, coordinates, grouping), coordinates
