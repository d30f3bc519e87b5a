"""Mixtures with groups, and long tables in NumPyro.

    python -m benchmarks.groups DATA_FOLDER [--parts density steps numpyro long]

The folder holds births.csv.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxbnp as bnp
from benchmarks.common import (
    markdown_table,
    median_and_range,
    mixing,
    paired_ratios,
    run_parts,
    seconds,
)

KEY, CENTRES = jax.random.key(0), np.array([-6.0, -2.0, 2.0, 6.0])
STICKS, GRID = 15, np.linspace(-8, 8, 20)


def simulated(groups, size, concentration, seed=0):
    """Four unit normals, whose weights in each group are Dirichlet."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(4, concentration / 4), groups).repeat(size, axis=0)
    clusters = np.sum(weights.cumsum(axis=1)[:, :-1] < rng.random((groups * size, 1)), axis=1)
    return pd.DataFrame(
        {"group": np.arange(groups).repeat(size), "y": rng.normal(CENTRES[clusters])}
    )


def fit(frame, **options):
    sizes = {"chains": 2, "warmup": 200, "draws": 300, "progress": False} | options
    return bnp.mixture.fit(KEY, frame, **sizes)


def held_out(frame):
    """Each row's log density in the half that was not fitted: grouped, pooled and apart."""
    frame = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    is_fitted = frame.groupby("group").cumcount() % 2 == 0
    train, test = frame[is_fitted], frame[~is_fitted]
    apart = pd.Series(0.0, test.index)
    for group, own in test.groupby("group"):
        result = fit(
            train[train["group"] == group].drop(columns="group"), family=bnp.mixture.Normal()
        )
        apart[own.index] = result.log_density(own)
    pooled = fit(train.drop(columns="group")).log_density(test)
    return fit(train, groups="group").log_density(test), pooled, apart.to_numpy()


def density(folder):
    births = pd.read_csv(folder / "births.csv").rename(columns={"hospital": "group"})
    sets = {
        "Births by hospital": births[["group", "gestation", "weight"]],
        "60 groups of 8 that differ": simulated(60, 16, 1.0),
        "4 groups of 120 that differ": simulated(4, 240, 1.0),
        "30 groups of 16 that are alike": simulated(30, 32, 1e6),
    }

    def rows():
        for name, frame in sets.items():
            ours, *others = held_out(frame)
            gains = (ours - own for own in others)
            told = (f"{x.mean():.3f} ± {x.std() / np.sqrt(len(x)):.3f}" for x in gains)
            yield name, f"{ours.mean():.3f}", *told

    markdown_table("Set|Log density|Over one pooled fit|Over a fit for each group", rows())


def steps(_):
    def rows():
        for groups in (100, 10_000):
            frame = simulated(groups, 100_000 // groups, 4.0)
            sizes = {"chains": 1, "warmup": 60, "draws": 1}
            both = fit(frame, groups="group", **sizes), fit(frame[["y"]], **sizes)
            grouped, plain = (partial(own.extend, KEY, 60, progress=False) for own in both)
            ratios = paired_ratios(grouped, plain, 3)
            yield groups, f"{seconds(grouped, 0, 1) / 60 * 1e3:.0f}", median_and_range(ratios)

    markdown_table("Groups among 100,000 rows|A step, ms|Over an ungrouped step", rows())


def priors():
    names = "concentration", "theta"
    noise = numpyro.sample("noise", dist.LogNormal(0.0, 0.5))
    return *(numpyro.sample(name, dist.Gamma(2.0, 1.0)) for name in names), noise


def record_density(weights, means, noise):
    """The first group's."""
    numpyro.deterministic(
        "density", jnp.exp(dist.Normal(means, noise).log_prob(GRID[:, None])) @ weights
    )


def exact_model(group, y):
    concentration, theta, noise = priors()
    prior = bnp.DirichletProcess(concentration, dist.Normal(0.0, 5.0))
    with numpyro.plate("items", len(y)):
        means = bnp.numpyro.clustered("means", prior, 24, groups=group, group_concentration=theta)
        numpyro.sample("y", dist.Normal(means, noise), obs=y)


def exact_density(samples, group):
    """Under a draw of the first group's weights, as the sticks have it."""
    rng, theta = np.random.default_rng(0), samples["theta"][..., None]
    shared = rng.gamma(
        np.concatenate([samples["means_tables"], samples["concentration"][..., None]], -1)
    )
    counts = (samples["means_labels"][..., group == 0, None] == np.arange(25)).sum(axis=-2)
    weights = rng.gamma(theta * shared / shared.sum(axis=-1, keepdims=True) + counts)
    means = np.concatenate([samples["means_atoms"], rng.normal(0, 5, theta.shape)], -1)
    heights = np.exp(
        dist.Normal(means, samples["noise"][..., None]).log_prob(GRID[:, None, None, None])
    )
    return np.moveaxis(np.sum(heights * weights, -1) / weights.sum(-1), 0, -1)


def sticks_model(group, y):
    """Truncated sticks for the shared weights, and normalized gamma variables for each group's."""
    concentration, theta, noise = priors()
    means = numpyro.sample("means", dist.Normal(0.0, 5.0).expand([STICKS]).to_event(1))
    gaps = numpyro.sample("gaps", dist.Exponential().expand([STICKS - 1]).to_event(1))
    log_left = jnp.append(0, -jnp.cumsum(gaps / concentration))
    shared = jnp.exp(log_left) * jnp.append(-jnp.expm1(-gaps / concentration), 1)
    shape = int(group.max()) + 1, STICKS
    # Gamma(a) is Gamma(a + 1) U^(1/a), which has no funnel as a falls.
    boosted = numpyro.sample("boosted", dist.Gamma(1 + theta * shared).expand(shape).to_event(2))
    depths = numpyro.sample("depths", dist.Exponential().expand(shape).to_event(2))
    logs = jax.nn.log_softmax(jnp.log(boosted) - depths / (theta * shared + 1e-8))
    each = logs[group] + dist.Normal(means, noise).log_prob(y[:, None])
    numpyro.factor("y", jax.nn.logsumexp(each, axis=1).sum())
    record_density(jnp.exp(logs[0]), means, noise)


def in_numpyro(_):
    frame = simulated(8, 40, 2.0)
    group, y = frame["group"].to_numpy(), frame["y"].to_numpy()

    def run(kernel, draws, read):
        """Each chain is a run of one compiled loop, after one that pays for compiling."""
        mcmc = MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)

        @jax.jit
        def chain(key):
            mcmc.run(key, group, y)
            return mcmc.get_samples()

        compiled, start = chain.lower(KEY).compile(), time.perf_counter()
        chains = jax.device_get([compiled(key) for key in jax.random.split(KEY, 4)])
        taken = time.perf_counter() - start
        ess, r_hat = mixing(read(jax.tree.map(lambda *own: np.stack(own), *chains)))
        return f"{taken:.0f}", f"{ess:.0f}", f"{ess / taken:.1f}", f"{r_hat:.3f}"

    routes = {
        "ClusterGibbs": (
            bnp.numpyro.ClusterGibbs(NUTS(exact_model)),
            3000,
            partial(exact_density, group=group),
        ),
        "NUTS on sticks": (NUTS(sticks_model), 400, lambda samples: samples["density"]),
    }
    rows = ((name, *run(*own)) for name, own in routes.items())
    markdown_table("Route|Seconds|ESS|ESS/s|R-hat", rows)


def long_model(subject, x, y, subjects):
    slope = numpyro.sample("slope", dist.Normal())
    noise = numpyro.sample("noise", dist.HalfNormal())
    with numpyro.plate("subjects", subjects):
        effects = bnp.numpyro.clustered("effects", bnp.DirichletProcess(1.0, dist.Normal(0.0, 5.0)))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(effects[subject] + slope * x, noise), obs=y)


def long_tables(_):
    """Timed once the chain's first steps, which split and merge more often, are over."""

    def row(subjects, rows):
        rng = np.random.default_rng(0)
        subject, x = rng.integers(subjects, size=rows), rng.normal(size=rows)
        given = subject, x, rng.normal(rng.choice(CENTRES, subjects)[subject] + x / 2), subjects
        kernel = bnp.numpyro.ClusterGibbs(NUTS(long_model))

        @jax.jit
        def run(state):
            return jax.lax.fori_loop(0, 400, lambda _, own: kernel.sample(own, given, {}), state)

        state = jax.block_until_ready(run(kernel.init(KEY, 400, None, given, {})))
        taken = seconds(partial(run, state), 0, 1)
        return subjects, rows, f"{taken / 400 * 1e3:.1f}", state.z["effects_num_clusters"]

    sizes = (500, 10_000), (500, 100_000), (5000, 100_000)
    markdown_table("Subjects|Rows|A step, ms|Clusters", (row(*own) for own in sizes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"density": density, "steps": steps, "numpyro": in_numpyro, "long": long_tables}
    run_parts(__doc__, parts)
