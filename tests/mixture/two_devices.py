"""Parallel chains in a process of its own, which can have two devices. It prints their means."""

import json

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbnp as bnp

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)


def model(y):
    prior = bnp.DirichletProcess(numpyro.sample("theta", dist.Gamma(2, 2)), dist.Normal(0.0, 4.0))
    with numpyro.plate("items", len(y)):
        numpyro.sample("y", dist.Normal(bnp.numpyro.clustered("means", prior, 8), 0.3), obs=y)


options = {"num_chains": 2, "chain_method": "parallel", "progress_bar": False}
mcmc = MCMC(bnp.numpyro.ClusterGibbs(NUTS(model)), num_warmup=100, num_samples=100, **options)
mcmc.run(jax.random.key(0), np.repeat([-3.0, 3.0], 10))
print(json.dumps(mcmc.get_samples(group_by_chain=True)["means"].mean(axis=1).tolist()))
