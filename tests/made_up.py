"""Results with no chains behind them, for tests of what is asked of a fit."""

import jax
import numpy as np

import jaxbnp as bnp
from jaxbnp.mixture.chains.draws import Draws, Ends
from jaxbnp.mixture.encoding.model import Bases
from jaxbnp.mixture.fit import table_for
from jaxbnp.mixture.groups import Seating


def made_up(data, family=None, states=2, concentration=20.0, groups=None):
    """Each state has three atoms from the base. New clusters have much weight."""
    table = table_for(data, family := family or bnp.mixture.Product(), groups)
    model, rng = family.model(table), np.random.default_rng(0)
    first = model.factor.first_base if hasattr(model, "factor") else None
    growth = 1 + np.arange(states) / 4
    bases = first and tuple(
        own
        and jax.tree.map(
            lambda x: np.multiply.outer(growth, x), own._replace(weight=own.weight * 0 + 0.5)
        )
        for own in first
    )
    with model.precision():
        atoms = model.base_atoms(jax.random.key(1), Bases(bases, np.arange(states).repeat(3)))
    labels = np.array([rng.permutation(len(table)) % 7 // 3 for _ in range(states)], np.uint8)
    counts = np.concatenate([np.bincount(own) for own in labels]).astype(np.int32)
    k, parameters = np.full(states, 3), {"concentration": np.full(states, concentration)}
    seating = None if groups is None else Seating(np.ones_like(counts), growth)
    draws = Draws(labels, np.arange(states), k, parameters, counts, atoms, bases, seating)
    ends = Ends(draws.only(np.arange(states) == states - 1), *[np.arange(len(table))] * 2, 0, 1)
    traces = {"num_clusters": k[None], "log_score": growth[None]}
    return bnp.mixture.Result(model, table, bnp.DirichletProcess, traces, draws, ends)
