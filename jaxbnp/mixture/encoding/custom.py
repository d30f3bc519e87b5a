"""A family from a user's likelihood and base."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import as_device_array, float_dtype
from jaxbnp._support.padding import padded, padded_size
from jaxbnp._xla.settings import on_the_host
from jaxbnp.base import Base
from jaxbnp.mixture.encoding.laws import Laws
from jaxbnp.mixture.encoding.model import Bases, Columns, Components, Family, Model
from jaxbnp.mixture.likelihood import check_likelihood, likelihood_table, versioned
from jaxbnp.tables.table import Table
from jaxbnp.variates.stream import Stream

_BASE_DRAWS = 2**14
# A mean is rough if it is less than this many times its largest term.
_FEWEST_DRAWS = 4


@dataclass(frozen=True, eq=False)
class Custom(Family):
    """Any likelihood and base that `Gibbs` takes. It works in the caller's precision.

    The prior predictive density, which a new cluster has, is a mean over 16,384 draws of the base.
    A warning says if a new row's density rests on only a few of them.

    Args:
        log_likelihood: From `(atom, datum)` to a scalar. A datum is a number, a row of a matrix,
            or a dict of a DataFrame's cells. A missing cell comes as NaN.
        base: The law of an atom.
        sample: From `(key, atom)` to a datum. Only the result's `sample` needs it.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> rng, key = np.random.default_rng(0), jax.random.key(0)
        >>> import numpyro.distributions as dist
        >>> def log_likelihood(rate, wait):
        ...     return dist.Exponential(rate).log_prob(wait)
        >>> family = bnp.mixture.Custom(log_likelihood, dist.LogNormal(0.0, 4.0))
        >>> waits = rng.exponential(np.repeat([0.01, 100], [40, 20]))
        >>> bnp.mixture.fit(key, waits, family=family).predict([0.01, 100.0]).tolist()
        [0, 1]
    """

    log_likelihood: Callable[..., Any]
    base: Any
    sample: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_likelihood(self.log_likelihood)
        Base.wrap(self.base)

    def model(self, table: Table) -> Model:
        row = _as_data(table[:1], table.measured, table.form)
        marked = versioned(self.log_likelihood, Base.wrap(self.base), row, ())
        family = replace(self, log_likelihood=marked)
        return CustomModel(family, table.measured, table.form, float_dtype().itemsize == 8)


def _as_data(table: Table, names: list[Hashable], form: str) -> Any:
    if table.upper is not None:
        raise TypeError("a Custom family takes censored data as two columns")
    values = table.numbers(names)
    if form not in ("vector", "matrix", "Series"):
        columns = zip(names, values.T, strict=True)
        return {name: as_device_array(f"column {name!r}", x) for name, x in columns}
    return as_device_array("data", values if form == "matrix" else values[:, 0])


_compiled_table = jax.jit(likelihood_table, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _own_log_likelihoods(log_likelihood: Callable[..., Any], atoms: Any, data: Any) -> Array:
    return jax.vmap(log_likelihood)(atoms, data)


@partial(jax.jit, static_argnums=2)
def _draw(key: Array, base: Base, count: int) -> Any:
    return base.sample(Stream.from_key(key, float_dtype()), (), count)


@dataclass(frozen=True)
class CustomModel(Model):
    family: Custom
    columns: list[Hashable]
    form: str
    is_double: bool

    @property
    def modelled(self) -> list[Hashable]:
        return self.columns

    def precision(self) -> AbstractContextManager:
        return on_the_host(self.is_double)

    def working_bytes(self, n: int, capacity: int) -> tuple[float, float]:
        atom = sum(leaf.nbytes for leaf in jax.tree.leaves(self._drawn(jax.random.key(0), 1)))
        return (16 * atom + 64) * (n + capacity), atom

    def data(self, table: Table) -> Any:
        return _as_data(table, self.columns, self.form)

    def check(self, table: Table) -> None:
        self.data(table)

    def log_likelihoods(self, atoms: Any, table: Table, bases: Any = None) -> np.ndarray:
        count = len(jax.tree.leaves(atoms)[0])
        atoms, data = padded(atoms), self.data(table[padded(np.arange(len(table)))])
        found = np.asarray(_compiled_table(self.family.log_likelihood, atoms, data))
        logs = found[:count, : len(table)].astype(float)
        logs[:, np.isnan(table.numbers(self.columns)).all(axis=1)] = 0
        if np.isnan(logs).any():
            raise FloatingPointError(
                "a Custom family's log_likelihood gave NaN. It must integrate out any missing "
                "cell, which comes as NaN, and return -inf for an impossible row"
            )
        return logs

    def laws(self, name: Hashable, table: Table, components: Components) -> Laws:
        raise TypeError(
            "a Custom family has a likelihood alone, and so no mean, cdf or quantile; ask for the "
            "density on a grid, or use a ready family"
        )

    def log_predictive(self, table: Table, bases: Any) -> np.ndarray:
        logs = self.log_likelihoods(self._drawn(jax.random.key(0), _BASE_DRAWS), table)
        return np.logaddexp.reduce(logs, axis=0, keepdims=True) - np.log(_BASE_DRAWS)

    def has_rough_predictive(self, table: Table) -> np.ndarray:
        logs = self.log_likelihoods(self._drawn(jax.random.key(0), _BASE_DRAWS), table)
        return logs.max(axis=0) - np.logaddexp.reduce(logs, axis=0) > -np.log(_FEWEST_DRAWS)

    def check_state(self, table: Table, atoms: Callable[[], Any]) -> None:
        logs = _own_log_likelihoods(self.family.log_likelihood, atoms(), self.data(table))
        for row in np.flatnonzero(np.asarray(logs) == -np.inf)[:1]:
            raise ValueError(
                f"row {row} is impossible under every atom that the warm-up found. If it has a "
                "missing cell, log_likelihood must handle that; if it is only rare, lengthen warmup"
            )

    def base_atoms(self, key: Array, bases: Bases) -> Any:
        return self._drawn(key, len(bases.owners))

    def _drawn(self, key: Array, count: int) -> Any:
        atoms = _draw(key, Base.wrap(self.family.base), padded_size(count))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], atoms)

    def sample(self, key: Array, atoms: Any, bases: Bases, known: Table) -> Columns:
        if self.family.sample is None:
            raise TypeError("to draw new data, give Custom a function sample(key, atom)")
        if not np.isnan(known.numbers(self.columns)).all():
            raise TypeError("a Custom family can draw whole rows, but not some cells given others")
        keys = jax.random.split(key, len(known))
        drawn = jax.device_get(jax.vmap(self.family.sample)(keys, atoms))
        if isinstance(drawn, dict):
            return drawn
        return dict(zip(self.columns, np.reshape(drawn, (len(keys), -1)).T, strict=True))
