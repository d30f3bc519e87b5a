"""The NumPyro kernel for models with clustered sites."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel

from jaxbnp._support.checks import float_dtype, is_traced
from jaxbnp._xla.unpromised import at_once
from jaxbnp.mixture.gibbs import advance
from jaxbnp.mixture.groups import Seating
from jaxbnp.mixture.slots import choose, put, take
from jaxbnp.mixture.state import ChainState, State, packed
from jaxbnp.mixture.targets.founders import first_state
from jaxbnp.mixture.targets.general import GeneralTarget
from jaxbnp.numpyro import items, probing, shifts
from jaxbnp.numpyro.clustered_site import for_each_item
from jaxbnp.numpyro.effects import Site, leaf_names
from jaxbnp.numpyro.given_clusters import CHAINS, SPARE, Chain, given_the_clusters, shifted, units
from jaxbnp.numpyro.unpromised import starting_values
from jaxbnp.variates.stream import Stream

# NUTS starts at random, and a noise far too wide would melt the first clusters into one. Under
# that noise no split would gain, so they are held for the start of the warm-up.
_MOST_STILL_STEPS = 30


def _is_one_key(key: Array) -> bool:
    return jax.random.key_data(key).ndim == 1


def _check_room(name: str, capacity: int, has_too_many: Any) -> None:
    if not is_traced(has_too_many) and has_too_many:
        raise ValueError(
            f"the starting values of {name} hold more than its capacity of {capacity} distinct "
            "effects; give the items of a cluster one value, or raise the capacity"
        )


def _first_state(
    stream: Stream, site: Site, target: GeneralTarget, starts: dict[str, Any]
) -> tuple[State, Array]:
    """From the ties of any starting effects; and whether those are too many."""
    names, atom = leaf_names(site.name, site.prior), site.prior.base_measure.atom
    if not any(name in starts for name in names):
        return first_state(stream, target, site.capacity, None), jnp.bool_(False)
    if missing := [name for name in names if name not in starts]:
        raise ValueError(f"the starting values of {site.name} lack {missing[0]}")
    with nullcontext() if is_traced(starts) else at_once():
        leaves = [for_each_item(starts[name], site, leaf) for leaf, name in enumerate(names)]
        rows = jnp.hstack([leaf.reshape(site.size, -1) for leaf in leaves])
        labels = jnp.unique(rows, axis=0, return_inverse=True, size=site.size)[1].ravel()
        _check_room(site.name, site.capacity, has_too_many := labels.max() >= site.capacity)
    labels, drawn = labels.clip(max=site.capacity - 1), target.space.draw(stream, site.capacity)
    given = jax.tree.map(lambda x, like: x.astype(like.dtype), atom.build(leaves), drawn)
    return packed(labels.astype(jnp.int32), put(drawn, labels, given)), has_too_many


class ClusterGibbsState(NamedTuple):
    z: dict[str, Any]
    """What is collected. Its keys also tell `print_summary` what to show."""
    hmc_state: Any
    rng_key: Array
    owners: Any = None
    """For each clustered site, the item of each row outside its plate."""

    def __getattr__(self, name: str) -> Any:
        """NUTS's own fields, for `extra_fields`."""
        if name not in getattr(self.hmc_state, "_fields", ()):
            raise AttributeError(f"a state of ClusterGibbs has no field {name!r}")
        return getattr(self.hmc_state, name)


class ClusterGibbs(MCMCKernel):
    """A kernel for `MCMC` that moves `clustered` sites exactly, and all others by NUTS.

    NUTS sees the partition's probability and the base's density, so it learns the prior's own
    parameters too. If a likelihood is ever NaN, or a row follows the effect of an item that is not
    its own, the chain's effects are NaN and its number of clusters is -1 from then on.

    Args:
        inner_kernel: `NUTS(model)` or `HMC(model)`.
        shift: Whether NUTS also shifts all of a site's real atoms together. They can then trade
            with an intercept, a slope or another site. None does so for the sites of long tables.

    Example:
        >>> import jax, jaxbnp as bnp, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     prior = bnp.DirichletProcess(1.0, dist.Normal(0.0, 3.0))
        ...     noise = numpyro.sample("noise", dist.HalfNormal())
        ...     with numpyro.plate("items", len(y)):
        ...         effects = bnp.numpyro.clustered("effects", prior, capacity=8)
        ...         numpyro.sample("y", dist.Normal(effects, noise), obs=y)
        >>> kernel = bnp.numpyro.ClusterGibbs(numpyro.infer.NUTS(model))
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=20, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), jax.numpy.array([-2.0, -2.1, 3.0]))
        >>> mcmc.get_samples()["effects"].shape
        (20, 3)
    """

    def __init__(self, inner_kernel: Any, *, shift: bool | None = None) -> None:
        if not isinstance(inner_kernel, HMC) or inner_kernel.model is None:
            raise TypeError(f"inner_kernel must be NUTS(model) or HMC(model), got {inner_kernel!r}")
        if shift is not None and not isinstance(shift, bool):
            raise TypeError(f"shift must be True, False or None, got {shift!r}")
        self._model, self._shift = inner_kernel.model, shift
        self.inner_kernel = inner_kernel.wrap_model(
            lambda model: partial(given_the_clusters, model)
        )
        self._shown: dict[str, list[str]] = {}
        self._prepared: Any = None
        self._still_steps = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": None}

    @property
    def _sample_fn(self) -> Any:
        """`MCMC` calls `init` before it resumes from a state, if this is None."""
        return self._prepared and self.sample

    @property
    def model(self) -> Any:
        """The model, as it was given."""
        return self._model

    @property
    def sample_field(self) -> str:
        """The field of a state that holds the sites."""
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        """What `MCMC` collects."""
        return ("z", "diverging")

    def _bound(self, values: dict[str, Array], args: Any, kwargs: Any) -> items.Run:
        return partial(handlers.substitute(self.model, values), *args, **kwargs)

    def _first_chains(
        self, key: Array, owners: Any, starts: dict[str, Any], args: Any, kwargs: Any
    ) -> dict[str, Chain]:
        source = Stream.from_key(key, float_dtype())
        owner, values = items.typical_values(partial(self.model, *args, **kwargs), source.key())
        run, effects, chains = self._bound(values, args, kwargs), owner.given, {}
        self._shown = {name: leaf_names(name, site.prior) for name, site in owner.sites.items()}
        for name, site in owner.sites.items():
            target = items.target_of(run, effects, site, owners[name])
            stream = Stream.from_key(source.key(), target.space.dtype)
            state, failed = _first_state(stream, site, target, starts)
            seating = site.grouping and site.grouping.first_seating(
                stream, state.labels, state.counts
            )
            does_shift = items.has_rows(owners[name]) if self._shift is None else self._shift
            own = shifts.units_of(target, state.atoms) if does_shift else ()
            chains[name] = Chain(state, jnp.bool_(False), failed, seating and seating.tables, own)
            effects = effects | {name: chains[name].effects()}
        return chains

    def _prepare(self, args: Any, kwargs: Any) -> None:
        """Check the model and compile its start, once for all the chains of a run."""
        given = jax.tree.leaves((args, kwargs))
        if self._prepared and list(map(id, given)) == list(map(id, self._prepared[0])):
            return
        model, found = partial(self.model, *args, **kwargs), None
        # At once, even while the chains are traced. A model that holds tracers cannot be seen into.
        with suppress(jax.errors.UnexpectedTracerError), at_once():
            if not is_traced(given):
                found = probing.checked_findings(model, given)

        def start(key: Array, params: Any, known: Any) -> tuple[dict[str, Chain], Any]:
            owners = {name: x.owners() for name, x in (known or probing.findings(model)).items()}
            starts = starting_values(self.inner_kernel) | params
            return self._first_chains(key, owners, starts, args, kwargs), owners

        self._prepared = given, partial(jax.jit(start), known=found)

    def _moved_chains(self, key: Array, state: Any, args: Any, kwargs: Any) -> dict[str, Chain]:
        chains, free = dict(state.z[CHAINS]), state.hmc_state.z
        values = self.inner_kernel.postprocess_fn(args, kwargs | {CHAINS: chains})(free)
        run = self._bound({name: values[name] for name in free}, args, kwargs)
        stream = Stream.from_key(key, float_dtype())
        for name in sorted(chains):
            effects = {other: chain.effects() for other, chain in chains.items()}
            site, chain = items.run_with(run, effects)[0].sites[name], chains[name]
            owners = state.owners[name] if state.owners else {}
            target = items.target_of(run, effects, site, owners)
            grouping = site.grouping
            seating = grouping and Seating(
                chain.tables, grouping.concentration.astype(target.space.dtype)
            )
            found, info = advance(
                stream.key(), ChainState.of(chain.state, site.prior, seating), target
            )
            is_held = state.hmc_state.i < self._still_steps
            new, seating = choose(is_held, [chain.state, seating], [found.shown(), found.seating])
            moved = take(new.atoms, new.labels)
            failed = info.nan_likelihood | items.has_strayed(
                stream, run, effects, moved, site, owners
            )
            failed |= chain.failed | site.is_scaled()
            tables = seating and seating.tables
            chains[name] = Chain(new, info.capacity_reached, failed, tables, chain.units)
        return chains

    def _summary(self, chains: dict[str, Chain]) -> dict[str, Any]:
        """What a state's `z` holds beside NUTS's sites."""
        z: dict[str, Any] = {CHAINS: chains}
        for name, chain in chains.items():
            z |= dict(zip(self._shown[name], jax.tree.leaves(chain.effects()), strict=True))
            z[f"{name}_num_clusters"] = chain.state.num_clusters
        return z

    def _state(self, chains: dict[str, Chain], hmc_state: Any, key: Array, owners: Any) -> Any:
        # It keeps one key, since that is all that `MCMC` replaces when it resumes.
        free = hmc_state.z | shifts.at_rest(units(chains))
        hmc_state = hmc_state._replace(z=free, rng_key=None)
        return ClusterGibbsState(free | self._summary(chains), hmc_state, key, owners)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """Start one chain, or one for each of several keys. `MCMC` calls this.

        Args:
            rng_key: One key or several.
            num_warmup: The steps in which NUTS adapts.
            init_params: Unconstrained starts for NUTS's sites, and any starting effects; or None.
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            The first state.
        """
        kwargs = dict(model_kwargs or {})
        self._prepare(model_args, kwargs)
        self._still_steps = min(_MOST_STILL_STEPS, num_warmup // 8)
        if not _is_one_key(rng_key):
            one = partial(
                self.init, num_warmup=num_warmup, model_args=model_args, model_kwargs=kwargs
            )
            return jax.vmap(lambda key, params: one(key, init_params=params))(rng_key, init_params)
        keys = jax.random.split(rng_key, 3)
        chains, owners = self._prepared[1](keys[0], init_params or {})
        for name, chain in chains.items():
            _check_room(name, len(chain.state.counts), chain.failed)
        effects = [label for labels in self._shown.values() for label in labels]
        free = {name: x for name, x in (init_params or {}).items() if name not in effects}
        first = free | shifts.at_rest(units(chains)) if free else None
        # NUTS draws a start for each shift, which could make the data impossible.
        held = {
            name: chain._replace(units=jax.tree.map(jnp.zeros_like, chain.units))
            for name, chain in chains.items()
        }
        hmc_state = self.inner_kernel.init(
            keys[1], num_warmup, first, model_args, kwargs | {CHAINS: held}
        )
        return self._state(chains, hmc_state, keys[2], owners)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Move each clustered site, then the rest. `MCMC` calls this.

        Args:
            state: That of one chain, or of several.
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            The next state.
        """
        if not _is_one_key(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        keys, kwargs = jax.random.split(state.rng_key, 3), dict(model_kwargs or {})
        chains = self._moved_chains(keys[0], state, model_args, kwargs)
        hmc_state, kwargs = state.hmc_state._replace(rng_key=keys[1]), kwargs | {CHAINS: chains}
        hmc_state = self.inner_kernel.refresh(hmc_state, model_args, kwargs)
        hmc_state = self.inner_kernel.sample(hmc_state, model_args, kwargs)
        return self._state(shifted(chains, hmc_state.z), hmc_state, keys[2], state.owners)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        """Make the function that `MCMC` applies to what it collects.

        Args:
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            A function from a state's `z` to the values of the model's sites.
        """

        def sites(z: dict[str, Any]) -> dict[str, Array]:
            kwargs = dict(model_kwargs or {}) | {CHAINS: z[CHAINS]}
            ours = self._summary(z[CHAINS])
            free = {name: x for name, x in z.items() if name not in ours}
            found = self.inner_kernel.postprocess_fn(model_args, kwargs)(free)
            return {
                name: x for name, x in found.items() if not name.startswith((SPARE, shifts.PREFIX))
            }

        return sites

    def get_diagnostics_str(self, state: Any) -> str:
        """Describe a state for the progress bar.

        Args:
            state: That of one chain.

        Returns:
            NUTS's own line, with the number of clusters and any trouble.
        """
        parts = [self.inner_kernel.get_diagnostics_str(state.hmc_state)]
        for name, chain in state.z[CHAINS].items():
            trouble = "FAILED" if chain.failed else "AT CAPACITY" * bool(chain.capacity_reached)
            parts.append(f"{name}: {chain.state.num_clusters} clusters {trouble}".strip())
        return " | ".join(parts)
