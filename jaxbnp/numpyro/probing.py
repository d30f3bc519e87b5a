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

from jaxbnp._xla.unpromised import integer_arrays
from jaxbnp.mixture.slots import choose, take
from jaxbnp.numpyro.effects import Site
from jaxbnp.numpyro.items import (
    NOBODY,
    PRIOR,
    SUPPORT,
    Run,
    differ,
    log_probs,
    reached,
    run_with,
    typical_values,
)
from jaxbnp.variates.stream import Stream

# Each has other values for all the latent sites, under which a term may have another item, or none.
_ROUNDS = 12
_SPARE_ATOMS = 256
_ONE_SOLVE = (
    "In one adaptive solve of all the items' equations they share a step size, so vmap the solver"
)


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

    size: int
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
        labels = reached(run, owner.given, site)[1]

        def in_round(number: Array) -> tuple[dict, dict]:
            keys, values = jax.random.split(jax.random.key(number)), typical
            if labels:
                drawn = typical_values(model, keys[0], among=1)[1]
                values = jax.tree.map(partial(jnp.where, number == 0), typical, drawn)
            return _one_round(handlers.substitute(model, values), site.name, labels, keys[1])

        rounds = lax.map(in_round, jnp.arange(_ROUNDS if labels else 1))
        return Findings(site.size, site.is_scaled(), *jax.tree.map(jnp.bitwise_or.reduce, rounds))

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


def _indices(model: Run, sizes: set[int]) -> list[Array]:
    """The arrays of integers that the model reads or computes, and that may index its rows."""
    owner, values = typical_values(model, jax.random.key(0))
    return integer_arrays(lambda: run_with(handlers.substitute(model, values), owner.given), sizes)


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
            f"to_event or a factor. To centre the effects, do so in the samples. {_ONE_SOLVE}"
        )
    for place in np.argwhere(ones & zeros)[:1].tolist():
        raise ValueError(
            f"which item's {name} row {', '.join(map(str, place))} of {label} depends on can "
            "change as the chain runs; index the effects by data alone"
        )


def _check_the_numbers(name: str, n: int, owners: np.ndarray, indices: list[Any]) -> None:
    """JAX gives the last item's effect to an index past the end, and to -1."""
    is_owned = owners.ravel() != NOBODY
    own = owners.ravel()[is_owned]
    alike = [np.ravel(x)[is_owned] for x in indices if np.size(x) == owners.size]
    alike = [
        x for x in alike if own.size and np.all(np.minimum(np.where(x == -1, n, x), n - 1) == own)
    ]
    for index in alike:
        # A model that clips its index on purpose has also computed one that is in range.
        if index.max() >= n and all(x.max() >= n for x in alike):
            raise ValueError(
                f"a row indexes {name} by {index.max()}, but its plate has {n} items; number them "
                "from 0, as pandas.factorize does"
            )
        if index.min() == -1 and index.max() == n - 1:
            raise ValueError(
                f"{np.sum(index == -1)} rows index {name} by -1, as pandas.factorize marks a "
                "missing label, and so get the last item's; drop them, or give them a number"
            )


def checked_findings(model: Run, arguments: Sequence[Any] = ()) -> dict[str, Findings]:
    """Raise if the data hold NaN, a clustered site is scaled, or a term has no one item."""

    def look() -> tuple[dict[str, Array], dict[str, Findings], list[Array]]:
        found = findings(model)
        sizes = {rows.ones.size for own in found.values() for rows in own.outside.values()}
        return _holds_nan(model), found, _indices(model, sizes) if sizes else []

    with warnings.catch_warnings():  # NumPyro would warn of the NaN that the error below names.
        warnings.filterwarnings("ignore", "Out-of-support values")
        missing, found, indices = jax.device_get(jax.jit(look)())
    indices += [x for x in arguments if getattr(getattr(x, "dtype", None), "kind", "") == "i"]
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
            _check_the_numbers(name, int(own.size), np.asarray(spelling.owners), indices)
        for label in filter(own.is_crossed.get, own.is_crossed):
            raise ValueError(
                f"an item's {label} depends on the {name} of other items, which breaks the "
                f"plate's promise that items are independent given their atoms. {_ONE_SOLVE}"
            )
    return found
