"""How well `FiniteProcess` counts the groups in a table.

    python -m benchmarks.components DATA_FOLDER [--parts counting starts steps galaxies]

The folder holds galaxy.csv.
"""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.spatial.distance import pdist

import jaxbnp as bnp
from benchmarks.common import markdown_table, median_and_range, paired_ratios, run_parts
from jaxbnp.mixture.chains import run
from jaxbnp.mixture.search import Proposal

KEY, GAP = jax.random.key(0), 8.0
TABLES = {300: 20, 3000: 10, 30_000: 5}
RICHARDSON_AND_GREEN = np.array([0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040])


def simulated(rows, d, groups, seed=0):
    """Unit normals of equal weight, of which the nearest two are `GAP` apart."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(groups, d)) if d > 1 else np.arange(groups)[:, None]
    return rng.normal(centres[rng.integers(groups, size=rows)] * GAP / pdist(centres).min())


def fit(x, prior=bnp.FiniteProcess, draws=700):
    return bnp.mixture.fit(KEY, x, prior, chains=1, warmup=300, draws=draws, progress=False)


def counting(_):
    def cell(rows, d):
        modes, chances = [], []
        for seed in range(TABLES[rows]):
            groups = 2 + seed % 5
            result = fit(simulated(rows, d, groups, seed), draws=3000 if rows < 1000 else 700)
            drawn = result.traces["num_components"].ravel()
            modes.append(np.bincount(drawn).argmax() == groups)
            chances.append(np.mean(drawn == groups))
        jax.clear_caches()
        return f"{sum(modes)} of {len(modes)}", f"{np.mean(chances):.2f}", f"{min(chances):.2f}"

    rows = ((rows, d, *cell(rows, d)) for rows in TABLES for d in (1, 2, 10))
    markdown_table("Rows|Columns|The mode is right|Its mean chance|The least", rows)


def starts(_):
    """Three groups in one column, from one cluster and from fifty slices."""

    def chance_of_three(rows, slices):
        def proposals(coordinates):
            return [Proposal(np.int32(coordinates[:, 0].argsort().argsort() * slices // rows))]

        sizes = {"chains": 4, "warmup": 2000, "draws": 6000, "progress": False}
        with mock.patch.object(run, "proposals", proposals):
            key, x = jax.random.key(slices), simulated(rows, 1, 3)
            result = bnp.mixture.fit(key, x, bnp.FiniteProcess, **sizes)
        is_three = 1.0 * (result.traces["num_components"] == 3)
        error = is_three.std() / effective_sample_size(is_three) ** 0.5
        return f"{is_three.mean():.2f} ± {error:.2f}"

    rows = ((n, chance_of_three(n, 1), chance_of_three(n, 50)) for n in (300, 3000))
    markdown_table("Rows|P(3), from one cluster|From fifty", rows)


def steps(_):
    def row(rows, draws):
        x = simulated(rows, 2, 3)
        both = (fit(x, prior, 1) for prior in (bnp.FiniteProcess, bnp.DirichletProcess))
        ratios = paired_ratios(
            *(partial(own.extend, KEY, draws, progress=False) for own in both), 3
        )
        return rows, median_and_range(ratios)

    markdown_table("Rows|A step, over the Dirichlet process's", map(row, TABLES, (1500, 600, 150)))


def galaxy_model(y, rate):
    """Richardson and Green's, but for the prior of the number of components."""
    low, high = y.min(), y.max()
    beta = numpyro.sample("beta", dist.Gamma(0.2, 10 / (high - low) ** 2))

    @bnp.numpyro.joint
    def base():
        numpyro.sample("mean", dist.Normal((low + high) / 2, high - low))
        numpyro.sample("precision", dist.Gamma(2.0, beta))

    with numpyro.plate("galaxies", len(y)):
        own = bnp.numpyro.clustered("own", bnp.FiniteProcess(rate, base=base), 24)
        numpyro.sample("y", dist.Normal(own["mean"], own["precision"] ** -0.5), obs=y)


def galaxies(folder, rate=6.0):
    y = np.loadtxt(folder / "galaxy.csv", skiprows=1)
    y = np.where(np.isclose(y, 26.69), 26.96, y)
    kernel = bnp.numpyro.ClusterGibbs(NUTS(galaxy_model))
    mcmc = MCMC(kernel, num_warmup=2000, num_samples=200_000, thinning=5, progress_bar=False)
    mcmc.run(KEY, jnp.asarray(y), rate)
    prior, counts = bnp.FiniteProcess(rate), mcmc.get_samples()["own_counts"]
    ours = (prior.num_components_pmf(counts, 10).mean(axis=0) / prior.num_components_pmf([], 10))[
        3:
    ]
    theirs = RICHARDSON_AND_GREEN
    rows = {"ClusterGibbs": ours / ours.sum(), "Richardson and Green": theirs / theirs.sum()}
    told = ((name, *(f"{x:.3f}" for x in own)) for name, own in rows.items())
    markdown_table("|".join(["Components", *map(str, range(3, 11))]), told)


if __name__ == "__main__":
    parts = {"counting": counting, "starts": starts, "steps": steps, "galaxies": galaxies}
    run_parts(__doc__, parts)
