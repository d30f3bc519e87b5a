"""From the words of the command line to processes, methods and bases."""

import dataclasses
import math
import re
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

import numpy as np
import typer

import jaxbnp as bnp
from jaxbnp.sampling.sampler import default_that_fits


def _parse_whole(text: Any, least: int, most: int) -> int:
    """It takes 1000, 1_000 and 1e3."""
    try:
        number = Decimal(str(text))
        if least <= number <= most and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise typer.BadParameter(f"{text} is not a whole number from {least} to {most:,}")


def parse_count(text: str) -> int:
    return _parse_whole(text, 1, 10**15)


def _parse_seed(text: str) -> int:
    return _parse_whole(text, 0, 2**32 - 1)


Seed = Annotated[
    int,
    typer.Option("--seed", parser=_parse_seed, metavar="SEED", help="The seed of the random key."),
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite files that exist.")]

_PROCESSES: dict[str, Any] = {
    "dirichlet": bnp.DirichletProcess,
    "stable": bnp.StableProcess,
    "pitman-yor": bnp.PitmanYorProcess,
    "inverse-gaussian": bnp.NormalizedInverseGaussianProcess,
    "generalized-gamma": bnp.NormalizedGeneralizedGammaProcess,
    "finite": bnp.FiniteProcess,
}
_METHODS: dict[str, Any] = {
    "ferguson-klass": bnp.FergusonKlass,
    "exact": None,
    "stick-breaking": bnp.StickBreaking,
    "ordered-quantiles": bnp.OrderedQuantiles,
    "stable-series": bnp.StableSeries,
    "ranked-product": bnp.RankedProduct,
}

_PROCESS_DEFAULTS = {"discount": 0.5, "concentration": 1.0, "mass": 1.0, "rate": 10.0}
# Each base: its TFP class, its parameters with their defaults, and the first that must be positive.
_BASES = {
    "uniform": ("Uniform", {"low": 0.0, "high": 1.0}, 2),
    "normal": ("Normal", {"mean": 0.0, "sd": 1.0}, 1),
    "exponential": ("Exponential", {"rate": 1.0}, 0),
    "gamma": ("Gamma", {"shape": 2.0, "rate": 1.0}, 0),
    "beta": ("Beta", {"a": 2.0, "b": 2.0}, 0),
    "poisson": ("Poisson", {"rate": 1.0}, 0),
}
_BASE_FORMS = [f"{name}[:{','.join(base[1]).upper()}]" for name, base in _BASES.items()]
# Click leaves alone the lines of a paragraph that starts with this mark.
CHOICES = "\n\n".join(
    "\n  ".join([f"\b\n{title}:", *names])
    for title, names in (("Processes", _PROCESSES), ("Methods", _METHODS), ("Bases", _BASE_FORMS))
)


def _choice(option: str, text: str, names: Iterable[str]) -> str:
    """Case, hyphens and a final "Process" do not matter, so the library's own names work too."""

    def bare(name: str) -> str:
        return re.sub(r"^normalized|process$", "", re.sub(r"[-_ ]", "", name.lower()))

    for name in names:
        if bare(name) == bare(text):
            return name
    raise ValueError(f"{option} {text!r} is not one of {', '.join(names)}")


def parse_numbers(option: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas, got {text!r}") from None


def build_base(text: str, dtype: type) -> Any:
    name, colon, listed = text.lower().partition(":")
    if name == "uniform" and not colon:
        return None
    if name not in _BASES:
        raise ValueError(f"--base must be one of {', '.join(_BASE_FORMS)}, got {text!r}")
    kind, defaults, first_positive = _BASES[name]
    numbers = parse_numbers("--base", listed) if listed else list(defaults.values())
    if len(numbers) != len(defaults) or not all(map(math.isfinite, numbers)):
        raise ValueError(f"--base {name} takes finite {' and '.join(defaults)}, got {text!r}")
    for parameter, value in list(zip(defaults, numbers, strict=True))[first_positive:]:
        if value <= 0:
            raise ValueError(f"the {parameter} of --base {name} must be positive, got {value:g}")
    if name == "uniform" and numbers[0] >= numbers[1]:
        raise ValueError(f"--base uniform needs low < high, got {text!r}")
    from jaxbnp._support.tfp import tfd

    return getattr(tfd, kind)(*np.asarray(numbers, dtype))


def _given(owner: str, accepted: Any, options: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in accepted:
            raise ValueError(f"--{name} does not apply to {owner}")
    return given


def build_process(name: str, base: Any, **options: float | None) -> bnp.Process:
    name = _choice("the process", name, _PROCESSES)
    kind = _PROCESSES[name]
    defaults = {parameter: _PROCESS_DEFAULTS[parameter] for parameter in kind.domains}
    return kind(**defaults | _given(name, defaults, options), base=base)


def build_method(name: str, process: bnp.Process, **options: Any) -> bnp.Method | None:
    name = _choice("--method", name, _METHODS)
    kind = _METHODS[name]
    if kind is None:
        _given("--method exact", (), options)
        return None
    if kind not in process.constructions:
        fitting = [
            word for word, other in _METHODS.items() if other in (None, *process.constructions)
        ]
        raise ValueError(
            f"--method must be one of {', '.join(fitting)} for this process, got {name}"
        )
    defaults = {"n": 100, "m": 500} if kind is bnp.RankedProduct else {"n": 1000}
    if kind is bnp.FergusonKlass and options["n"] is None:
        defaults["n"] = default_that_fits(process).n
    accepted = [field.name for field in dataclasses.fields(kind)]
    return process.checked_method(kind(**defaults | _given(f"--method {name}", accepted, options)))
