"""Choosing the chains' starts among the search's proposals, by the model's own posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbnp._xla.blocks import fill_blocks
from jaxbnp.mixture.chains.driver import Driver
from jaxbnp.mixture.search import Proposal
from jaxbnp.mixture.slots import by_slots, sliced
from jaxbnp.mixture.state import ChainState
from jaxbnp.mixture.targets.conjugate import ConjugateTarget
from jaxbnp.variates.host import host_split

_STEPS, _SCORED_STEPS, _SLOTS_AT_ONCE = 24, 8, 8
# A start whose log posterior is this near the best one's, beyond their noise, gets a chain too.
_NEAR = 5.0


def _log_posterior(target: ConjugateTarget, state: ChainState) -> Array:
    """Of the partition that puts each row in its likeliest cluster, up to a constant.

    Chib's (1995) identity integrates the atoms out, and serves for rows with latent values too.
    """
    factor, (_, counts, statistics, atoms) = target.factor.at(state.base), target.clusters(state)

    used, size = state.num_clusters, min(_SLOTS_AT_ONCE, len(counts))

    def of_block(_: Array, start: Array) -> Array:
        def of_slots(_: Array, first: Array) -> Array:
            some = state._replace(atoms=sliced(state.atoms, first, size))
            return target.observed_log_likelihoods(some, start, target.block)

        logs = fill_blocks(of_slots, len(counts), size, used)
        return jnp.max(
            jnp.log(counts / target.n)[:, None] + logs,
            axis=0,
            where=(counts > 0)[:, None],
            initial=-jnp.inf,
        )

    fits = fill_blocks(of_block, target.length, target.block)
    marginals = by_slots(lambda own, _: factor.log_marginal(own), statistics, used, factor.cost)
    costs = jnp.sum(atoms * statistics, axis=1) - marginals + counts * jnp.log(counts / target.n)
    of_rows = fits.sum(where=jnp.arange(len(fits)) < target.n) - costs.sum(where=counts > 0)
    of_partition = state.prior.partition_law.log_eppf(counts.astype(target.dtype))
    return of_rows + of_partition + factor.log_occam_factor(state.base, counts)


@dataclass
class Trial:
    """A short run from one proposal, in which the base and the stray rows settle."""

    proposal: Proposal
    log_posteriors: list[float] = field(default_factory=list)
    last_labels: Any = None

    def run(self, driver: Driver, key: Array, capacity: int) -> Iterator[bool]:
        first, later = host_split(key, 2)
        state = driver.started(first, self.proposal.labels, capacity)
        for done, segment in driver.segments(later, state, _STEPS, is_trial=True):
            if done >= _STEPS - _SCORED_STEPS:
                self.log_posteriors.append(float(driver.call(_log_posterior, segment.state)))
            yield True
        self.last_labels = np.asarray(segment.state.labels)[: len(self.proposal.labels)]

    @property
    def score(self) -> float:
        return np.nan_to_num(np.mean(self.log_posteriors), nan=-1e300) + self.proposal.allowance


def best_starts(trials: list[Trial]) -> list[np.ndarray]:
    """Where the best trials ended. If there is one, some chains set out from its proposal."""
    best, *others = sorted(trials, key=lambda trial: -trial.score)
    least = best.score - _NEAR - np.std(best.log_posteriors)
    tied = [trial.last_labels for trial in others if trial.score >= least]
    return [best.last_labels, *(tied or [best.proposal.labels])]
