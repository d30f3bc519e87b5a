"""Shared atoms under NUTS, beside the same models written by hand with `dist.Dirichlet`.

    python -m benchmarks.hierarchies [--models NAME ...] [--sides NAME ...] [--chains N]

ESS is the least over the learned parameters and some predictions, per second of chain time with
warm-up and without compiling. The sides take turns, a chain at a time.
"""

import argparse
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbnp as bnp
from benchmarks.common import markdown_table, mixing

NOISE, GROUPS, GRID = 0.5, 12, np.linspace(-4, 4, 7)
# Chances are quicker than their logs, but their gradient overflows where they reach 0.
FLOOR = 1e-12
# Each side's way to write the model, and whether it has float64.
SIDES = {"jaxbnp": (False, False), "by hand": (True, False), "by hand, float64": (True, True)}


def shared_measure(size, is_by_hand):
    """Its atoms and weights, and ours as a measure."""
    base = dist.Normal(0.0, 3.0)
    if is_by_hand:
        sticks = numpyro.sample("sticks", dist.Beta(1.0, 1.0).expand([size - 1]).to_event(1))
        weights = jnp.append(sticks, 1) * jnp.append(1, jnp.cumprod(1 - sticks))
        return numpyro.sample("atoms", base.expand([size]).to_event(1)), weights, None
    prior, method = bnp.DirichletProcess(1.0, base), bnp.StickBreaking(size, close=True)
    shared = bnp.numpyro.measure("shared", prior, method=method, direct=True)
    return shared.atoms, shared.weights, shared


def densities(atoms, y):
    return jnp.exp(dist.Normal(atoms, NOISE).log_prob(y[..., None])) + FLOOR


def grouped(y, is_by_hand):
    theta = numpyro.sample("theta", dist.LogNormal(1.0, 1.0))
    atoms, beta, shared = shared_measure(12, is_by_hand)
    with numpyro.plate("groups", len(y)):
        if is_by_hand:
            own = numpyro.sample("own", dist.Dirichlet(theta * beta, validate_args=False))
        else:
            own = bnp.numpyro.measure("own", bnp.DirichletProcess(theta, shared)).weights
    numpyro.factor("y", jnp.log(jnp.einsum("gk,gnk->gn", own, densities(atoms, y))).sum())
    numpyro.deterministic("read", jnp.append(densities(atoms, GRID) @ own[:3].T, jnp.log(theta)))


def markov(y, is_by_hand):
    theta = numpyro.sample("theta", dist.LogNormal(1.0, 1.0))
    kappa = numpyro.sample("kappa", dist.LogNormal(2.5, 1.0))
    atoms, beta, shared = shared_measure(8, is_by_hand)
    if is_by_hand:
        rows = dist.Dirichlet(theta * beta + kappa * jnp.eye(8), validate_args=False)
        matrix = numpyro.sample("moves", rows.to_event(1))
    else:
        matrix = jnp.exp(bnp.numpyro.transitions("moves", shared, theta, stickiness=kappa))

    def forward(chances, fits):
        total = chances @ fits
        return chances * fits / total @ (matrix + FLOOR), (jnp.log(total), chances @ atoms)

    logs, means = jax.lax.scan(forward, beta, densities(atoms, y))[1]
    numpyro.factor("y", logs.sum())
    numpyro.deterministic("read", jnp.r_[means[20::20], jnp.log(theta), jnp.log(kappa)])


def in_groups(concentration):
    rng, centres = np.random.default_rng(0), np.array([-4, -1.5, 1, 4])
    weights = rng.dirichlet(concentration * np.array([0.4, 0.3, 0.2, 0.1]), GROUPS)
    return rng.normal([rng.choice(centres, 40, p=own) for own in weights], NOISE)


def sequence():
    rng = np.random.default_rng(0)
    stays = np.repeat(rng.choice([-2, 0, 2.5], 300), rng.geometric(0.08, 300))
    return rng.normal(stays[:120], NOISE)


MODELS = {
    "unlike": partial(grouped, in_groups(3.0)),
    "alike": partial(grouped, in_groups(100.0)),
    "sequence": partial(markov, sequence()),
}


def compiled_chain(model):
    def chain(key):
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["read"], mcmc.get_extra_fields()["diverging"]

    return jax.jit(chain).lower(jax.random.key(0)).compile()


def rows(name, sides, chains):
    runs, found = {}, {side: [] for side in sides}
    for seed in range(chains):
        for side in sides:
            is_by_hand, is_double = SIDES[side]
            with jax.enable_x64(is_double):
                if side not in runs:
                    runs[side] = compiled_chain(partial(MODELS[name], is_by_hand))
                start = time.perf_counter()
                draws = jax.device_get(runs[side](jax.random.key(seed)))
            found[side].append((*draws, time.perf_counter() - start))
    for side, own in found.items():
        draws, diverged, taken = map(np.array, zip(*own, strict=True))
        ess, r_hat = mixing(draws)
        yield name, side, f"{ess / taken.sum():.3g}", f"{r_hat:.2f}", f"{diverged.mean():.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--chains", type=int, default=4)
    options = parser.parse_args()
    found = (row for name in options.models for row in rows(name, options.sides, options.chains))
    markdown_table("Model|Side|ESS/s|R-hat|Divergences", found)


if __name__ == "__main__":
    main()
