"""What identifies a run, as JSON."""

import dataclasses
import json
from collections.abc import Callable
from itertools import chain
from types import NoneType
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp.methods import Method
from jaxbnp.processes.posterior import Posterior

_ALWAYS_SAVED: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("process", "base", "dtype", "method"), (str,)),
    **dict.fromkeys(("seed", "paths", "block_size"), (int,)),
    "statistic": (str, NoneType),
    "x": (float, int, list, NoneType),
    "keep_values": (bool,),
}
_DEEPEST = 70  # An array has at most 64 axes.


def _name(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _bound_arguments(statistic: Any) -> dict[str, Any]:
    """The numbers that `functools.partial` has bound by name."""
    arrays = {name: np.asarray(v) for name, v in getattr(statistic, "keywords", {}).items()}
    return {f"statistic.{name}": v.tolist() for name, v in arrays.items() if v.dtype.kind in "biuf"}


def _as_lists(atoms: Any) -> Any:
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(atoms)]
    return leaves[0] if isinstance(atoms, Array | np.ndarray) else leaves


def describe_law(law: Any) -> dict[str, Any]:
    if isinstance(law, Posterior):
        data = {
            "values": _as_lists(law.values),
            "counts": np.asarray(law.counts).tolist(),
        }
        return describe_law(law.prior) | data
    parameters = {name: np.asarray(value).tolist() for name, value in law.parameters.items()}
    return {
        "process": type(law).__name__,
        **parameters,
        "base": _name(law.base),
        "base_parameters": [
            np.asarray(leaf).tolist() for leaf in jax.tree.leaves(law.base_measure)
        ],
        "dtype": str(law.dtype),
    }


def describe(
    law: Any, key: Array, method: Method | None, statistic: Callable | None, **plain: Any
) -> dict[str, Any]:
    words = jax.random.key_data(key).tolist()
    settings = {
        **describe_law(law),
        "method": "exact" if method is None else type(method).__name__,
        "method_options": {} if method is None else dataclasses.asdict(method),
        # For `jax.random.key(seed)` with the default generator, this is the seed.
        "seed": int.from_bytes(np.asarray(words, ">u4").tobytes()),
        "generator": str(jax.random.key_impl(key)),
        "statistic": None if statistic is None else _name(statistic),
        **_bound_arguments(statistic),
        **plain,
    }
    return json.loads(json.dumps(settings))


def check_saved(settings: Any) -> None:
    """Raise unless these have what every release has written."""
    for name, kinds in _ALWAYS_SAVED.items():
        value = settings[name]
        if type(value) not in kinds or (name in ("paths", "block_size") and value < 1):
            raise ValueError(f"its {name} is {value!s:.60}")
    level = list(settings.values())
    for _ in range(_DEEPEST):
        nested = (
            x.values() if isinstance(x, dict) else x for x in level if type(x) in (list, dict)
        )
        level = list(chain.from_iterable(nested))
    if level:
        raise ValueError(f"its settings are nested over {_DEEPEST} deep")


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    def canonical(settings: dict[str, Any], name: str) -> Any:
        # NumPyro lists a distribution's parameters in an order that differs between processes.
        value = settings.get(name)
        return (
            sorted(map(json.dumps, value or [])) if name == "base_parameters" else json.dumps(value)
        )

    def brief(value: Any) -> str:
        text = json.dumps(value)
        return text if len(text) <= 60 else text[:57] + "..."

    return [
        f"{name} was {brief(saved.get(name))}, now {brief(wanted.get(name))}"
        for name in saved | wanted
        if canonical(saved, name) != canonical(wanted, name)
    ]
