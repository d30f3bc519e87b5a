"""Letting NUTS add one number to all of a site's atoms.

An intercept and the effects, or two crossed sites, are known only by their sum, so moves that take
turns crawl along that ridge. A shift has a flat prior and starts every step from 0. It is then
added to the atoms, and since it keeps volume, the chain stays exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxbnp.mixture.targets.general import GeneralTarget

Units = dict[str, list[Array | None]]
"""For each clustered site and leaf of its atoms, the unit of its shift, if it has one."""
PREFIX = "_clustered_shift"


def units_of(target: GeneralTarget, atoms: Any) -> list[Array | None]:
    """From a first state's atoms, which spread like the base. NUTS narrows a shift in time."""
    space, leaves = target.space, jax.tree.leaves(atoms)
    return [
        space.spread(leaf).astype(leaf.dtype) if space.can_shift(i) and target.is_smooth else None
        for i, leaf in enumerate(leaves)
    ]


def at_rest(units: Units) -> dict[str, Array]:
    return {
        f"{PREFIX}_{name}_{number}": jnp.zeros(unit.shape)
        for name, own in units.items()
        for number, unit in enumerate(own)
        if unit is not None
    }


def sampled(units: Units) -> dict[str, Array]:
    return {
        site: numpyro.sample(site, dist.Normal(zero).to_event().mask(False))
        for site, zero in at_rest(units).items()
    }


def shifted(name: str, atoms: Any, units: list[Array | None], values: dict[str, Array]) -> Any:
    leaves, structure = jax.tree.flatten(atoms)
    for number, unit in enumerate(units):
        if unit is not None:
            leaves[number] += (unit * values[f"{PREFIX}_{name}_{number}"].astype(unit.dtype))[None]
    return jax.tree.unflatten(structure, leaves)
