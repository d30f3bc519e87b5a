"""Finding which item each term of a model belongs to, by changing some items' effects.

Any two items differ in some bit of their numbers. So one trial changes the items that have a bit,
and another those that lack it. The trials that move a term then spell out its item's number.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers

from jaxbnp._support.warn import warn
from jaxbnp._xla.unpromised import index_error
from jaxbnp.mixture.slots import choose, take
from jaxbnp.numpyro.clustered_site import Site
from jaxbnp.numpyro.items import (
    NOBODY,
    PRIOR,
    SUPPORT,
    Run,
    differ,
    log_probs,
    reached_outside,
    run_with,
    typical_values,
)
from jaxbnp.variates.stream import Stream

# Each has other values for all the latent sites, under which a term may have another item, or none.
_ROUNDS = 12
_SPARE_ATOMS = 256


class Spelling(NamedTuple):
    """For each term of a site, the bits whose trials moved it."""

    ones: Array
    zeros: Array
    is_shared: Array
    """Whether two items moved it in one round."""

    @property
    def owners(self) -> Array:
        has_one = (self.ones & self.zeros == 0) & (self.ones | self.zeros > 0)
        return jnp.where(has_one, self.ones, NOBODY)


class Findings(NamedTuple):
    """Of one clustered site."""

    is_scaled: Array
    is_crossed: dict[str, Array]
    """For the sites in its plate: whether an item's term moved with another's effect."""
    outside: dict[str, Spelling]

    def owners(self) -> dict[str, Array]:
        return {
            label: jnp.where(label.startswith((SUPPORT, PRIOR)), NOBODY, own.owners)
            for label, own in self.outside.items()
        }


def _two_for_each(stream: Stream, site: Site) -> tuple[Any, Any]:
    """Atoms that differ, even if the base is discrete."""
    n, item = site.size, jnp.arange(site.size)
    pool = site.prior.base_measure.sample(stream, (), 2 * n + _SPARE_ATOMS)

    def unlike(first: Array, second: Array) -> Array:
        cells = [(x[first] != x[second]).reshape(len(first), -1) for x in jax.tree.leaves(pool)]
        return jnp.hstack(cells).any(axis=1)

    every = jnp.arange(2 * n + _SPARE_ATOMS)
    other = jnp.where(unlike(item, 0 * item), 0, unlike(every, 0 * every).argmax())
    return take(pool, item), take(pool, jnp.where(unlike(item, n + item), n + item, other))


def _one_round(run: Run, name: str, labels: list[str], key: Array) -> tuple[dict, dict]:
    sites, pairs = run_with(run, {})[0].sites, {}
    for number, site in enumerate(sites.values()):
        stream = Stream.from_key(jax.random.fold_in(key, number), site.prior.dtype)
        pairs[site.name] = _two_for_each(stream, site)
    first, n = {own: pair[0] for own, pair in pairs.items()}, sites[name].size
    powers = 1 << jnp.arange(max((n - 1).bit_length(), 1), dtype=jnp.int32)[:, None]
    bits = jnp.arange(n, dtype=jnp.int32)[None] & powers > 0
    changes = jnp.concatenate([jnp.zeros((1, n), bool), bits, ~bits])

    def terms(changed: Array) -> tuple[dict, dict]:
        effects = first | {name: choose(changed, pairs[name][1], first[name])}
        inside, outside = log_probs(run, effects, sites[name])
        return inside, {label: outside[label] for label in labels}

    def is_crossed(own: Array) -> Array:
        return ~jnp.all(jnp.isclose(own, own[:1], rtol=1e-6, equal_nan=True) | changes)

    def spelled(own: Array) -> Spelling:
        moved = differ(own[1:], own[:1]).reshape(2, len(powers), -1)
        ones, zeros = jnp.where(moved, powers[None], 0).sum(axis=1, dtype=jnp.int32)
        return Spelling(*(x.reshape(own.shape[1:]) for x in (ones, zeros, ones & zeros > 0)))

    inside, outside = lax.map(terms, changes)
    return jax.tree.map(is_crossed, inside), {label: spelled(x) for label, x in outside.items()}


def findings(model: Run) -> dict[str, Findings]:
    """For each clustered site. The first round has typical values, and the rest draws of priors."""
    owner, typical = typical_values(model, jax.random.key(0))
    run = handlers.substitute(model, typical)

    def of_site(site: Site) -> Findings:
        labels = reached_outside(run, owner.given, site)

        def in_round(number: Array) -> tuple[dict, dict]:
            keys, values = jax.random.split(jax.random.key(number)), typical
            if labels:
                drawn = typical_values(model, keys[0], among=1)[1]
                values = jax.tree.map(partial(jnp.where, number == 0), typical, drawn)
            return _one_round(handlers.substitute(model, values), site.name, labels, keys[1])

        rounds = lax.map(in_round, jnp.arange(_ROUNDS if labels else 1))
        return Findings(site.is_scaled(), *jax.tree.map(jnp.bitwise_or.reduce, rounds))

    return {name: of_site(site) for name, site in owner.sites.items()}


def _holds_nan(model: Run) -> dict[str, Array]:
    """For each sample site, whether it has a NaN that no mask hides."""
    run = handlers.substitute(model, typical_values(model, jax.random.key(0))[1])
    return {
        name: jnp.isnan(site["value"]).any()
        & ~jnp.isfinite(site["fn"].log_prob(site["value"])).all()
        for name, site in run_with(run, {})[1].items()
        if site["type"] == "sample"
    }


def _index_errors(model: Run) -> Any:
    """JAX would take the last item for one past it, as with subjects that count from 1."""
    owner, values = typical_values(model, jax.random.key(0))
    run = handlers.substitute(model, values)
    return index_error(partial(run_with, run), owner.given)


def _check_the_terms(name: str, label: str, spelling: Spelling) -> None:
    ones, zeros, is_shared = map(np.atleast_1d, spelling)
    if label.startswith(SUPPORT) and np.any(ones | zeros):
        raise ValueError(
            f"{label} depends on {name}; sample it between fixed bounds, and then shift or "
            "stretch it by the effects"
        )
    if label.startswith(PRIOR) and np.any(ones | zeros):
        raise ValueError(f"{label} depends on {name} but stands outside its plate")
    for place in np.argwhere(is_shared)[:1].tolist():
        term = f"row {', '.join(map(str, place))} of {label}" if spelling.ones.ndim else label
        raise ValueError(
            f"{term} stands outside its plate and depends on the {name} of two items or more. Each "
            "row may use one item's, as in effects[subject], and rows must not be summed by "
            "to_event or a factor. To centre the effects, do so in the samples"
        )
    for place in np.argwhere(ones & zeros)[:1].tolist():
        raise ValueError(
            f"which item's {name} row {', '.join(map(str, place))} of {label} depends on can "
            "change as the chain runs; index the effects by data alone"
        )


def _warn_of_missing_numbers(name: str, spelling: Spelling, arguments: Sequence[Any]) -> None:
    """An index of -1 is in range for JAX, so this looks for the argument that held it."""
    owners = np.where(spelling.ones | spelling.zeros, spelling.ones, NOBODY)
    for index in (np.asarray(x) for x in arguments if getattr(x, "shape", None) == owners.shape):
        is_missing = (index == -1) & (owners != NOBODY) if index.dtype.kind == "i" else False
        is_the_index = np.all((index == owners) | (owners == NOBODY) | is_missing)
        if np.any(is_missing) and is_the_index:
            warn(
                f"{np.sum(is_missing)} rows index {name} by -1, as pandas.factorize marks a "
                "missing label, and so get the last item's; drop them, or give them their own"
            )


def checked_findings(model: Run, arguments: Sequence[Any] = ()) -> dict[str, Findings]:
    """Raise if the data hold NaN, a clustered site is scaled, or a term has no one item."""
    with warnings.catch_warnings():  # NumPyro would warn of the NaN that the error below names.
        warnings.filterwarnings("ignore", "Out-of-support values")
        missing, found = jax.device_get(jax.jit(lambda: (_holds_nan(model), findings(model)))())
    for name in filter(missing.get, missing):
        raise ValueError(f"{name} has NaN values; drop or mask them")
    for name, own in found.items():
        if own.is_scaled:
            raise ValueError(
                f"{name} stands inside handlers.scale, but a partition's probability cannot be "
                "weighted; put handlers.scale around the observed site alone"
            )
        for label, spelling in own.outside.items():
            _check_the_terms(name, label, spelling)
            _warn_of_missing_numbers(name, spelling, arguments)
        for label in filter(own.is_crossed.get, own.is_crossed):
            raise ValueError(
                f"an item's {label} depends on the {name} of other items, which breaks the "
                "plate's promise that items are independent given their atoms"
            )
    if any(own.outside for own in found.values()) and (error := _index_errors(model).get()):
        warn(f"the model has {error} Number the items from 0, as pandas.factorize does")
    return found
