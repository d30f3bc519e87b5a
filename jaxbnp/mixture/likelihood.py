"""A user's likelihood of one item under one atom."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxbnp._support.checks import float_dtype
from jaxbnp._xla.closures import Stamp, Versioned
from jaxbnp.base import Base

_OUTDATED = "log_likelihood reads a value that has changed since the fit; restore it, or fit again"


def check_likelihood(log_likelihood: Any) -> None:
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function, got {log_likelihood!r}")


def versioned(log_likelihood: Callable[..., Any], base: Base, data: Any, params: tuple) -> Any:
    """The likelihood, marked with the values that it now reads from outside its arguments."""
    dtypes = [float_dtype()] if base.is_default else base.atom.dtypes
    atom = base.atom.build(map(jax.ShapeDtypeStruct, base.atom.shapes, dtypes))
    datum = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)
    return Versioned(log_likelihood, Stamp(log_likelihood, atom, datum, *params), _OUTDATED)


def likelihood_table(log_likelihood: Callable[..., Any], atoms: Any, data: Any) -> Array:
    return jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(atoms, data)
