"""The NumPyro kernel for models with clustered sites."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import HMC, HMCGibbs
from numpyro.util import is_prng_key

from jaxbnp._support.checks import is_traced, nan_unless
from jaxbnp.mixture.gibbs import advance
from jaxbnp.mixture.space import Space
from jaxbnp.mixture.start import first_state
from jaxbnp.mixture.state import State, take
from jaxbnp.numpyro import items
from jaxbnp.numpyro.clustered_site import Site, SiteHandler, leaf_names, record
from jaxbnp.numpyro.handler_stack import outside, sample_unscoped
from jaxbnp.variates.stream import Stream

_HIDDEN = "_clustered:"


class _Chain(NamedTuple):
    """One site's part of the Markov chain. Each leaf is a hidden Gibbs site."""

    state: State
    capacity_reached: Array
    failed: Array

    def effects(self) -> Any:
        return take(self.state.atoms, self.state.labels)


class _Held(dist.Distribution):
    """A site that the Gibbs step moves. Its density is in a factor, and its draw is its start."""

    # As discrete, so that no strategy for initial values takes a median of it.
    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("start",)

    def __init__(self, start: Array) -> None:
        self.start = start
        super().__init__(event_shape=start.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.start, sample_shape + self.start.shape)

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(())


def _hidden(chains: dict[str, _Chain]) -> dict[str, Array]:
    return {
        f"{_HIDDEN}{name}:{i}": leaf
        for name, chain in chains.items()
        for i, leaf in enumerate(jax.tree.leaves(chain))
    }


def _spoiled(failed: Array, leaf: Array) -> Array:
    return nan_unless(~failed, leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


class _AsGibbsSites(SiteHandler):
    """Shows NUTS each clustered site as fixed values, with the log density of their prior."""

    def __init__(self, fn: Callable[..., Any], starts: dict[str, _Chain]) -> None:
        self.starts = starts
        super().__init__(fn)

    def effects(self, site: Site, name: str) -> Any:
        start, space = self.starts[site.name], Space.of(site.prior)
        with outside(site.plate):
            held = [
                sample_unscoped(label, _Held(x)) for label, x in _hidden({site.name: start}).items()
            ]
            state, full, failed = chain = jax.tree.unflatten(jax.tree.structure(start), held)
            used = state.counts > 0
            # An empty slot may hold an atom that the base has since ruled out.
            atoms = take(state.atoms, jnp.where(used, jnp.arange(site.capacity), 0))
            of_atoms = jnp.sum(jnp.where(used, jax.vmap(space.log_prob)(atoms), 0))
            numpyro.factor(f"{name}_prior", site.prior.log_eppf(state.counts) + of_atoms)
            record(f"{name}_atoms", site.prior, state.atoms)
            numpyro.deterministic(f"{name}_labels", state.labels)
            numpyro.deterministic(f"{name}_counts", state.counts)
            numpyro.deterministic(f"{name}_num_clusters", jnp.where(failed, -1, state.num_clusters))
            numpyro.deterministic(f"{name}_capacity_reached", full)
        return jax.tree.map(partial(_spoiled, failed), chain.effects())


class ClusterGibbsState(NamedTuple):
    z: dict[str, Array]
    """What is collected. Its keys also tell `print_summary` what to show."""
    inner: Any
    rng_key: Array

    @property
    def hmc_state(self) -> Any:
        return self.inner.hmc_state

    @property
    def diverging(self) -> Array:
        return self.hmc_state.diverging


class ClusterGibbs(HMCGibbs):
    """A kernel for `MCMC` that moves `clustered` sites exactly, and all others by NUTS.

    NUTS sees the partition's probability and the base's density, so it learns the prior's own
    parameters too. If a likelihood is ever NaN, or the effects change a term outside their plate,
    the chain's effects are NaN and its number of clusters is -1 from then on.

    Args:
        inner_kernel: `NUTS(model)` or `HMC(model)`.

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

    def __init__(self, inner_kernel: Any) -> None:
        if not isinstance(inner_kernel, HMC) or inner_kernel.model is None:
            raise TypeError(f"inner_kernel must be NUTS(model) or HMC(model), got {inner_kernel!r}")
        self._given_kernel = inner_kernel
        # HMCGibbs must be told the Gibbs sites, which only the model's arguments settle.
        self._starts: dict[str, _Chain] = {}
        self._shown: dict[str, list[str]] = {}
        self._call: Any = None
        self._prepared: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_prepared": None}

    @property
    def model(self) -> Any:
        """The model, as it was given."""
        return self._given_kernel.model

    @property
    def default_fields(self) -> tuple[str, ...]:
        """What `MCMC` collects."""
        return ("z", "diverging")

    def _bound(self, values: dict[str, Array], args: Any, kwargs: Any) -> items.Run:
        return partial(handlers.substitute(self.model, values), *args, **kwargs)

    def _first_chains(self, key: Array, args: Any, kwargs: Any) -> dict[str, _Chain]:
        keys = jax.random.split(key)
        owner, values = items.typical_values(partial(self.model, *args, **kwargs), keys[0])
        run, effects, chains = self._bound(values, args, kwargs), owner.given, {}
        self._shown = {name: leaf_names(name, site.prior) for name, site in owner.sites.items()}
        self._has_other_sites = bool(values)
        for number, (name, site) in enumerate(owner.sites.items()):
            target = items.target_of(run, effects, site)
            stream = Stream.from_key(jax.random.fold_in(keys[1], number), target.space.dtype)
            state = first_state(stream, target, site.capacity, None)
            chains[name] = _Chain(state, jnp.bool_(False), jnp.bool_(False))
            effects = effects | {name: chains[name].effects()}
        return chains

    def _prepare(self, args: Any, kwargs: Any) -> None:
        """Check the model and compile its start, once for all the chains of a run."""
        given = jax.tree.leaves((args, kwargs))
        if self._prepared and list(map(id, given)) == list(map(id, self._prepared[0])):
            return
        # At once, even while the chains are traced. A model that holds tracers cannot be seen into.
        with suppress(jax.errors.UnexpectedTracerError), jax.core.eval_context():
            if not is_traced(given):
                items.check_model(partial(self.model, *args, **kwargs))
        self._prepared = given, jax.jit(partial(self._first_chains, args=args, kwargs=kwargs))

    def _with_gibbs_sites(self, *args: Any, **kwargs: Any) -> Any:
        if not self._has_other_sites:
            numpyro.sample(f"{_HIDDEN}spare", dist.Normal())  # NUTS needs something to move.
        return _AsGibbsSites(self.model, self._starts)(*args, **kwargs)

    def _chains(self, values: dict[str, Array]) -> dict[str, _Chain]:
        leaves = [values[name] for name in _hidden(self._starts)]
        return jax.tree.unflatten(jax.tree.structure(self._starts), leaves)

    def _move_clusters(self, rng_key: Array, gibbs_sites: Any, hmc_sites: Any) -> dict[str, Array]:
        key, args, kwargs = self._call
        run, chains = self._bound(hmc_sites, args, kwargs), self._chains(gibbs_sites)
        for number, name in enumerate(chains):
            effects = {other: chain.effects() for other, chain in chains.items()}
            site, chain = items.run_with(run, effects)[0].sites[name], chains[name]
            target = items.target_of(run, effects, site)
            state, info = advance(jax.random.fold_in(key, number), chain.state, site.prior, target)
            moved = effects | {name: take(state.atoms, state.labels)}
            failed = info.nan_likelihood | items.moved_outside(run, effects, moved, site)
            chains[name] = _Chain(state, info.capacity_reached, chain.failed | failed)
        return _hidden(chains)

    def _wrapped(self, inner: Any, key: Array) -> ClusterGibbsState:
        z = dict(inner.z)
        for name, chain in self._chains(inner.z).items():
            z |= dict(zip(self._shown[name], jax.tree.leaves(chain.effects()), strict=True))
            z[f"{name}_num_clusters"] = chain.state.num_clusters
        return ClusterGibbsState(z, inner, key)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """Start one chain, or one for each of several keys. `MCMC` calls this.

        Args:
            rng_key: One key or several.
            num_warmup: The steps in which NUTS adapts.
            init_params: Unconstrained starts for NUTS's sites, or None.
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            The first state.
        """
        kwargs = dict(model_kwargs or {})
        self._prepare(model_args, kwargs)
        if not is_prng_key(rng_key):
            one = partial(
                self.init, num_warmup=num_warmup, model_args=model_args, model_kwargs=kwargs
            )
            return jax.vmap(lambda key, params: one(key, init_params=params))(rng_key, init_params)
        keys = jax.random.split(rng_key, 3)
        self._starts = dict(sorted(self._prepared[1](keys[0]).items()))
        kernel = self._given_kernel.wrap_model(lambda _: self._with_gibbs_sites)
        super().__init__(kernel, self._move_clusters, list(_hidden(self._starts)))
        inner = super().init(keys[1], num_warmup, init_params, model_args, kwargs)
        # From here on only their shapes matter, and under `vmap` or `pmap` they are tracers.
        self._starts = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._starts)
        return self._wrapped(inner, keys[2])

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Move each clustered site, then the rest. `MCMC` calls this.

        Args:
            state: That of one chain, or of several.
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            The next state.
        """
        if not is_prng_key(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        keys = jax.random.split(state.rng_key)
        # HMCGibbs does not pass these on.
        self._call = keys[0], model_args, dict(model_kwargs or {})
        try:
            return self._wrapped(super().sample(state.inner, model_args, model_kwargs), keys[1])
        finally:
            self._call = None

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        """Make the function that `MCMC` applies to what it collects.

        Args:
            model_args: The model's arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            A function from a state's `z` to the values of the model's sites.
        """
        constrain = super().postprocess_fn(model_args, model_kwargs)
        return lambda z: {n: x for n, x in constrain(z).items() if not n.startswith(_HIDDEN)}

    def get_diagnostics_str(self, state: Any) -> str:
        """Describe a state for the progress bar.

        Args:
            state: That of one chain.

        Returns:
            NUTS's own line, with the number of clusters and any trouble.
        """
        parts = [super().get_diagnostics_str(state.inner)]
        for name, chain in self._chains(state.z).items():
            trouble = "FAILED" if chain.failed else "AT CAPACITY" * bool(chain.capacity_reached)
            parts.append(f"{name}: {chain.state.num_clusters} clusters {trouble}".strip())
        return " | ".join(parts)
