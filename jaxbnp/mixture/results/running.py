"""From running chains to a result, whether they finish or are interrupted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._xla.settings import uncommitted
from jaxbnp.mixture.chains.draws import Draws, Sampled
from jaxbnp.mixture.chains.run import Run, own_devices
from jaxbnp.mixture.encoding.model import Model
from jaxbnp.mixture.moves.parameters import typical
from jaxbnp.mixture.results.clustering import agreement, least_expected_variation
from jaxbnp.mixture.results.diagnostics import warn_of_poor_mixing
from jaxbnp.mixture.results.joining import joined
from jaxbnp.tables.table import Table

_DRAWS_FOR_LABELS = 50


def _result_so_far(kind: type, run: Run | None) -> Any:
    if run is None or (sampled := run.so_far()) is None:
        return None
    return kind(run.model, run.table, type(run.prior), *sampled)


@contextmanager
def keeping_the_draws(kind: type, run: Callable[[], Run | None]) -> Iterator[None]:
    """Give an interrupt the result so far. It stays a plain one, so that Python exits as usual."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.result = result = _result_so_far(kind, run())  # type: ignore[attr-defined]
        if result is not None:
            interrupt.add_note(
                f"The draws so far, {result!r}, are this exception's `result`. At a prompt, that "
                "is sys.last_value.result."
            )
        raise


def _agreement_of_chains(model: Model, table: Table, draws: Draws) -> float:
    """On the labels that each would give alone. One chain has NaN."""
    chains = np.cumsum(draws.numbers == 0)
    if chains[-1] == 1:
        return np.nan
    each = (draws.only(chains == x).thinned(_DRAWS_FOR_LABELS) for x in np.unique(chains))
    return agreement([joined(model, table, own, least_expected_variation(own)) for own in each])


def finished(kind: type, run: Run, key: Array, shows_progress: bool) -> Any:
    key = uncommitted(key)
    with run.model.precision(), jax.default_device(run.devices[0]):
        run.go(key, shows_progress)
        result = _result_so_far(kind, run)
        for first in np.flatnonzero(result.draws.numbers == 0):
            run.model.check_state(run.table, partial(result.draws.atoms_of_items, int(first)))
    judged = {"num_components", "num_clusters", "log_score", "group_concentration"}
    judged |= run.prior.domains.keys()
    diagnostics = {name: own for name, own in result.diagnostics.items() if name in judged}
    warmup = run.earlier.ends.warmup if run.earlier else run.warmup
    length = result.num_clusters.shape[1]
    share = partial(_agreement_of_chains, run.model, run.table, result.draws)
    warn_of_poor_mixing(diagnostics, warmup, length, share)
    return result


def extended(
    kind: type,
    model: Model,
    table: Table,
    process: Any,
    earlier: Sampled,
    key: Array,
    draws: int,
    progress: bool,
) -> Any:
    (traces, _, ends), devices, run = earlier, own_devices(key), None
    with keeping_the_draws(kind, lambda: run):
        last = ends.states.parameters
        learns = bool(last.keys() & traces.keys())
        first = typical(process) if learns else {name: x[0] for name, x in last.items()}
        with model.precision(), jax.default_device(devices[0]):
            prior = process(**{name: last[name].dtype.type(first[name]) for name in last})
            seating = None if "group_concentration" in traces else ends.states.seating
            plan = (
                learns,
                len(ends.states.labels),
                0,
                draws,
                seating and float(seating.concentration[0]),
            )
            run = Run(model, table, ends.originals, prior, devices, *plan, earlier)
        return finished(kind, run, key, progress)
