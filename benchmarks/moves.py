"""What a turn of each move of `mixture.fit` takes, beside the cost that the schedule assumes.

python -m benchmarks.moves
"""

import time
from unittest.mock import patch

import jax
import numpy as np

import jaxbnp as bnp
from benchmarks.common import markdown_table
from jaxbnp._support.padding import padded
from jaxbnp.mixture import schedule
from jaxbnp.mixture.slots import NOWHERE
from jaxbnp.mixture.targets.of_model import target_of
from jaxbnp.tables.reading import read
from jaxbnp.variates.stream import Stream

# Rows, columns, and the share of cells that are missing.
TABLES = [(90, 1, 0), (300, 3, 0), (5000, 1, 0), (2000, 6, 0), (700, 4, 0.1), (300, 12, 0)]
TABLES += [(600, 40, 0), (20_000, 12, 0), (1000, 100, 0)]
GROUPS = 5


def microseconds(move, target, state):
    @jax.jit
    def run(target, state, count):
        def step(number, state):
            stream = Stream.from_key(jax.random.key(number), target.dtype)
            return schedule.step(stream, state, target, 0)[0]

        return jax.lax.fori_loop(0, count, step, state)

    with patch.object(schedule, "rates", lambda *_: {move: 1.0}):
        state = run(target, state, 1)._replace(steps=np.int32(200))
        count = int(np.clip(3e5 / move.cost(target), 5, 500))
        jax.block_until_ready(run(target, state, 1))
        start = time.perf_counter()
        jax.block_until_ready(run(target, state, count))
    return 1e6 * (time.perf_counter() - start) / count


def rows(n, columns, missing):
    rng, labels = np.random.default_rng(0), np.arange(n, dtype=np.int32) % GROUPS
    x = rng.normal(10 * rng.normal(size=(GROUPS, columns))[labels])
    table = read(np.where(rng.random(x.shape) < missing, np.nan, x))
    model = bnp.mixture.Normal(covariance="full" if columns < 64 else "shared").model(table)
    with model.precision():
        target, prior = target_of(model, table, np.arange(n))[0], bnp.DirichletProcess(1.0)
        state = target.first_state(None, prior, padded(labels, NOWHERE), 32 if n < 1000 else 64)
        for move, rate in schedule.rates(target, 0).items():
            measured, assumed = microseconds(move, target, state), move.cost(target)
            figures = f"{measured:.0f}", f"{assumed:.0f}", f"{rate:.2f}"
            yield f"{n} x {columns}", move.apply.__name__, *figures


if __name__ == "__main__":
    header = "Table|Move|Measured, µs|Assumed|Turns for each sweep"
    markdown_table(header, (row for table in TABLES for row in rows(*table)))
