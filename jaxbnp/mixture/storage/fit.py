"""A fit as a file. The manual gives the format."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbnp._support import archive
from jaxbnp._version import __version__
from jaxbnp._xla.settings import on_the_host
from jaxbnp.mixture.chains.draws import Draws, Ends, Sampled
from jaxbnp.mixture.encoding.custom import Custom, CustomModel
from jaxbnp.mixture.encoding.model import Bases, Model
from jaxbnp.mixture.groups import Seating
from jaxbnp.mixture.storage import model as stored_model
from jaxbnp.processes.process import Process
from jaxbnp.tables import stored as stored_table
from jaxbnp.tables.table import Table

_KIND, _VERSION = "jaxbnp mixture fit", 2
_CHECKED = 8


def _processes(kind: Any = Process) -> dict[str, Any]:
    """The library's own, by name."""
    found = {name: x for own in kind.__subclasses__() for name, x in _processes(own).items()}
    return found | ({kind.__name__: kind} if kind.__module__.startswith("jaxbnp.") else {})


def _described(draws: Draws) -> dict[str, Any]:
    return {
        "numbers": draws.numbers,
        "labels": draws.labels,
        "num_clusters": draws.num_clusters,
        "parameters": draws.parameters,
        "counts": draws.counts,
        "atoms": jax.tree.leaves(draws.atoms),
        "bases": stored_model.described_bases(draws.bases),
        "tables": draws.seating and draws.seating.tables,
        "group_concentration": draws.seating and draws.seating.concentration,
    }


def _some_likelihoods(model: Model, table: Table, draws: Draws) -> np.ndarray:
    """By which a `Custom` family is recognized."""
    with model.precision():
        atoms = jax.tree.map(lambda leaf: leaf[:_CHECKED], draws.atoms)
        return model.log_likelihoods(atoms, table[:_CHECKED])


def write(path: Any, model: Any, table: Table, process: type, sampled: Sampled) -> None:
    if process not in _processes().values():
        raise TypeError(f"{process.__name__} is not one of the library's processes; pickle the fit")
    traces, draws, ends = sampled
    contents = {"written_by": __version__, "prior": process.__name__}
    if isinstance(model, CustomModel):
        checks = _some_likelihoods(model, table, draws)
        own: Any = {"custom": {"float64": model.is_double, "log_likelihoods": checks}}
    else:
        own = {"families": stored_model.described(model, table), "joins_labels": model.joins_labels}
    own |= {
        "data": stored_table.described(table),
        "traces": traces,
        "draws": _described(draws),
        "last_states": _described(ends.states),
        "order": ends.order,
        "originals": ends.originals,
        "warmup": ends.warmup,
        "stride": ends.stride,
    }
    archive.write(Path(path), _KIND, _VERSION, contents | own)


def _restored(stored: dict[str, Any], model: Any, table: Table, process: Any) -> Draws:
    n, seating = len(table), None
    if table.groups is not None:
        seating = Seating(stored["tables"], stored["group_concentration"])
    labels, k, counts = stored["labels"], stored["num_clusters"], stored["counts"]
    atoms, bases = stored["atoms"][0], None
    if isinstance(model, CustomModel):
        with model.precision():
            one = model.base_atoms(jax.random.key(0), Bases(None, np.zeros(1, int)))
        if [x.shape[1:] for x in jax.tree.leaves(one)] != [x.shape[1:] for x in stored["atoms"]]:
            raise archive.Refusal("family's base has other atoms than that of the saved fit")
        atoms = jax.tree.unflatten(jax.tree.structure(one), stored["atoms"])
    elif atoms.shape[1] != model.factor.size:
        raise ValueError("the sizes of the families do not agree")
    else:
        bases = stored_model.restored_bases(stored["bases"], model, len(labels))
    parameters = {name: stored["parameters"][name] for name in process.domains}
    by_draw = stored["numbers"], k, *parameters.values(), *(seating or ())[1:]
    if (
        labels.shape != (len(k), n)
        or any(x.shape != (len(k),) for x in by_draw)
        or any(len(x) != k.sum() for x in (counts, *stored["atoms"], *(seating or ())[:1]))
        or not np.array_equal(labels.max(axis=1).astype(int) + 1, k)
        or np.any(np.add.reduceat(counts, np.cumsum(k) - k) != n)
        or min(labels.min(), counts.min() - 1) < 0
    ):
        raise ValueError("the sizes of the draws do not agree")
    return Draws(labels, stored["numbers"], k, parameters, counts, atoms, bases, seating)


def _model(stored: dict[str, Any], table: Table, family: Any) -> Model:
    if "custom" not in stored:
        if family is not None:
            raise archive.Refusal("family is only for a Custom one, and this file holds its own")
        size = stored["draws"]["atoms"][0].shape[1]
        return stored_model.restored(stored["families"], stored["joins_labels"], table, size)
    if not isinstance(family, Custom):
        raise archive.Refusal(
            "this fit has a Custom family, whose functions a file cannot hold; call "
            "load(path, family=Custom(...)) with the one that was fitted"
        )
    try:
        with on_the_host(stored["custom"]["float64"]):
            return family.model(table)
    except Exception as error:
        raise archive.Refusal(f"family does not suit the saved data: {error}") from error


def _opened(stored: dict[str, Any], version: int, family: Any) -> tuple[Table, Model]:
    """What an earlier version stored is brought up to date, in place."""
    if version == 1:
        stored_table.migrate(stored["data"])
        stored |= {"originals": np.arange(len(stored["order"])), "joins_labels": False}
        # It said only whether clusters have sizes. Their spread then had a prior mean of 1.
        for own in (own for own in stored.get("families", ()) if "has_sizes" in own):
            own |= {"mean_spread": float(own["has_sizes"]), "chance_of_any_spread": 0.0}
            for warp in own.get("warps", ()):
                warp["fences"] = -np.inf, np.inf
    model: Any = _model(stored, table := stored_table.restored(stored["data"]), family)
    if version == 1 and "families" in stored:
        for own in (stored["draws"], stored["last_states"]):
            own["atoms"] = [stored_model.without_padding(model, own["atoms"][0])]
    return table, model


def read(path: Any, family: Any) -> tuple[Model, Table, type, Sampled]:
    stored, version = archive.read(path := Path(path), _KIND, _VERSION)
    with archive.told_as_damage(path, _KIND):
        table, model = _opened(stored, version, family)
        process, n, traces = _processes()[stored["prior"]], len(table), stored["traces"]
        draws, last = (
            _restored(stored[x], model, table, process) for x in ("draws", "last_states")
        )
        (chains, length), stride = traces["num_clusters"].shape, stored["stride"]
        if (
            any(trace.shape != (len(last.labels), length) for trace in traces.values())
            or len(draws.numbers) != chains * len(kept := np.arange(0, length, stride))
            or np.any(draws.numbers.reshape(chains, -1) != kept)
            or (originals := stored["originals"]).shape != (n,)
            or not np.array_equal(np.sort(stored["order"]), np.unique(originals[originals]))
            or not np.array_equal(originals, originals[abs(originals)])
            or not 0 <= stored["warmup"] < 2**31
        ):
            raise ValueError("the sizes of the chains do not agree")
        if "custom" in stored:
            found, saved = (
                _some_likelihoods(model, table, draws),
                stored["custom"]["log_likelihoods"],
            )
            if not np.allclose(found, saved, rtol=1e-3, atol=1e-3):
                raise archive.Refusal("family's likelihood is not that of the saved fit")
        ends = Ends(last, stored["order"], originals, stored["warmup"], stride)
    return model, table, process, Sampled(traces, draws, ends)
