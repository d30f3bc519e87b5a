"""Whole runs in fresh processes, with compiling and without imports.

    python -m benchmarks.first_runs DATA_FOLDER [--beside CHECKOUT] [--rounds 3]

The folder holds galaxy.csv. With `--beside`, another checkout of the library takes turns too.
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import arviz_stats.base  # noqa: F401 - a fit would import it later.
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxbnp as bnp
import jaxbnp.mixture
import jaxbnp.numpyro
from benchmarks.common import markdown_table

STICKS = 20


def default_fit(y):
    result = bnp.mixture.fit(jax.random.key(0), y, progress=False)
    return result.labels, result.density(np.linspace(5, 40, 200))


def clustered(y):
    noise = numpyro.sample("noise", dist.HalfNormal())
    prior = bnp.DirichletProcess(1.0, dist.Normal(0.0, 3.0))
    with numpyro.plate("items", len(y)):
        means = bnp.numpyro.clustered("means", prior)
        numpyro.sample("y", dist.Normal(means, noise), obs=y)


def by_hand(y):
    noise = numpyro.sample("noise", dist.HalfNormal())
    fractions = numpyro.sample("fractions", dist.Beta(1.0, 1.0).expand([STICKS - 1]).to_event(1))
    means = numpyro.sample("means", dist.Normal(0.0, 3.0).expand([STICKS]).to_event(1))
    left = jnp.cumulative_sum(jnp.log1p(-fractions), include_initial=True)
    logs = left + jnp.append(jnp.log(fractions), 0) + dist.Normal(means, noise).log_prob(y[:, None])
    numpyro.factor("y", jax.nn.logsumexp(logs, axis=1).sum())


def in_numpyro(model, chains, _):
    """The README's data."""
    y = np.float32(np.random.default_rng(0).normal(np.repeat([-3, 3], 50), 0.5))
    kernel = NUTS(model) if model is by_hand else bnp.numpyro.ClusterGibbs(NUTS(model))
    steps = {"num_warmup": 500, "num_samples": 1000}
    mcmc = MCMC(kernel, num_chains=chains, chain_method="sequential", **steps)
    mcmc.run(jax.random.key(0), y)
    return mcmc.get_samples()


def joint_step(y):
    base = tfd.JointDistributionNamed(
        {"scale": tfd.Gamma(2.0, 2.0), "mean": lambda scale: tfd.Normal(20.0, 5 * scale)}
    )
    gibbs = bnp.mixture.Gibbs(lambda atom, y: tfd.Normal(atom["mean"], atom["scale"]).log_prob(y))
    prior, keys = bnp.DirichletProcess(1.0, base), jax.random.split(jax.random.key(0))
    return gibbs.step(keys[1], gibbs.init(keys[0], prior, y), prior, y)


WORKS = {
    "A default fit, its labels and a density": (default_fit, None),
    "The README's NumPyro model": [partial(in_numpyro, x, 1) for x in (clustered, by_hand)],
    "The same with four chains": [partial(in_numpyro, x, 4) for x in (clustered, by_hand)],
    "`Gibbs.init` and a step, with a TFP joint base": (joint_step, None),
}


def run_here(folder, name, is_peer):
    work, y = WORKS[name][is_peer], np.loadtxt(folder / "galaxy.csv", skiprows=1)
    start = time.perf_counter()
    jax.block_until_ready(work(y))
    print(time.perf_counter() - start)


def row(options, name):
    def seconds(checkout, side):
        command = [sys.executable, "-P", __file__, options.data, "--run", name, side]
        paths = {"PYTHONPATH": os.pathsep.join(map(str, (checkout, here)))}
        return float(subprocess.check_output(command, env=os.environ | paths))

    here, has_peer = Path(__file__).parents[1], WORKS[name][1]
    sides = (here, "ours"), (has_peer and here, "peer"), (options.beside, "ours")
    turns = [[seconds(*x) if x[0] else np.nan for x in sides] for _ in range(options.rounds)]
    return name, *("" if np.isnan(x) else f"{x:.1f}" for x in np.median(turns, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        return run_here(options.data, options.run[0], options.run[1] == "peer")
    header = "Work|Seconds|NUTS on hand-written sticks|The other checkout"
    markdown_table(header, (row(options, name) for name in WORKS))


if __name__ == "__main__":
    main()
