"""A step of each mixture kernel on three normal clusters, set up with none of the extras."""

from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

import jaxbnp as bnp
from jaxbnp._support.padding import padded
from jaxbnp.mixture import schedule
from jaxbnp.mixture.slots import NOWHERE
from jaxbnp.mixture.targets.of_model import target_of
from jaxbnp.tables.reading import read
from jaxbnp.variates.stream import Stream

DISCOUNT, CONCENTRATION, SCALE = 0.25, 1.0, 0.05


class Chain(NamedTuple):
    start: Callable
    """From `(key, *arguments)` to a state."""
    step: Callable
    """From `(key, state, *arguments)` to a tuple that begins with the next state."""
    arguments: tuple
    rows: np.ndarray


def _clustered(points, columns):
    """Labels and rows. The centres lie within the default base."""
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=points, dtype=np.int32)
    return labels, rng.normal(0.2 + 0.3 * labels[:, None], SCALE, (points, columns))


@contextmanager
def of_gibbs(points):
    """The general kernel, in float32."""
    labels, rows = _clustered(points, 1)
    gibbs = bnp.mixture.Gibbs(lambda mean, datum: -(((datum - mean) / SCALE) ** 2) / 2)
    yield Chain(
        lambda key, prior, y: gibbs.init(key, prior, y, labels=labels),
        gibbs.step,
        (bnp.PitmanYorProcess(np.float32(DISCOUNT), CONCENTRATION), np.float32(rows[:, 0])),
        np.float32(rows),
    )


@contextmanager
def of_fit(points, columns=2, missing=0.0):
    """The conjugate kernel, which must be traced and run under its own setting of float64."""
    labels, rows = _clustered(points, columns)
    table = read(np.where(np.random.default_rng(1).random(rows.shape) < missing, np.nan, rows))
    model = bnp.mixture.Normal(scale=0.2).model(table)
    with model.precision():
        prior = bnp.PitmanYorProcess(DISCOUNT, CONCENTRATION)
        yield Chain(
            lambda key, target, prior: target.first_state(None, prior, padded(labels, NOWHERE), 64),
            lambda key, state, target, _: schedule.step(
                Stream.from_key(key, target.dtype), state, target, 0
            ),
            (target_of(model, table, np.arange(points))[0], prior),
            rows,
        )


CHAINS = {"Gibbs": of_gibbs, "fit": of_fit}
