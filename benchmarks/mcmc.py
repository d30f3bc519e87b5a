"""A location mixture by each of jaxbnp's routes, beside NUTS on hand-written sticks.

    python -m benchmarks.mcmc DATA_FOLDER

The folder holds galaxy.csv and faithful.csv. Every route has the same hyperpriors, base and
likelihood, and records the same thing: the density of the random mixture on a grid.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbnp as bnp
from benchmarks.common import markdown_table, mixing, standardized_column

# The exact routes take many cheap steps, so they record the density at every fourth.
ATOMS, BASE_SD, THINNING = 20, 1.5, 4
PRIORS = ("Dirichlet", "Pitman-Yor", "inverse-Gaussian")
HYPERPRIORS = {
    "concentration": dist.Gamma(2.0, 2.0),
    "discount": dist.Beta(2.0, 6.0),
    "bandwidth": dist.LogNormal(-1.5, 0.5),
}


def learned(prior):
    return [name for name in HYPERPRIORS if name != "discount" or prior == "Pitman-Yor"]


def sample_hyperparameters(prior):
    return {name: numpyro.sample(name, HYPERPRIORS[name]) for name in learned(prior)}


def process(prior, values):
    base = dist.Normal(0.0, BASE_SD)
    if prior == "Pitman-Yor":
        return bnp.PitmanYorProcess(values["discount"], values["concentration"], base)
    kind = bnp.DirichletProcess if prior == "Dirichlet" else bnp.NormalizedInverseGaussianProcess
    return kind(values["concentration"], base)


def log_density(mixing_measure, bandwidth, points):
    components = dist.Normal(mixing_measure.atoms, bandwidth).log_prob(points[:, None])
    predictive = dist.Normal(0, jnp.hypot(BASE_SD, bandwidth)).log_prob(points)
    return mixing_measure.mixture_log_prob(components, predictive)


def density_on_grid(mixing_measure, bandwidth, y):
    return jnp.exp(log_density(mixing_measure, bandwidth, jnp.linspace(y.min(), y.max(), 20)))


def by_hand(prior, values):
    concentration, discount = values["concentration"], values.get("discount", 0.0)
    if prior == "inverse-Gaussian":  # The cheapest form of its sticks, with no GIG density.
        log_total = numpyro.sample("total", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor(
            "density",
            (jnp.log(concentration) - log_total) / 2 - concentration * (jnp.cosh(log_total) - 1),
        )
        steps = numpyro.sample("steps", dist.Chi2(1.0).expand([ATOMS]).to_event(1))
        fractions = steps / (concentration * jnp.exp(-log_total) + jnp.cumsum(steps))
    else:
        sticks = dist.Beta(1 - discount, concentration + discount * jnp.arange(1, ATOMS + 1))
        fractions = numpyro.sample("fractions", sticks.to_event(1))
    log_left = jnp.cumulative_sum(jnp.log1p(-fractions), include_initial=True)
    weights = bnp.Weights(jnp.log(fractions) + log_left[:-1], log_left[-1])
    atoms = numpyro.sample("atoms", dist.Normal(0, BASE_SD).expand([ATOMS]).to_event(1))
    return bnp.RandomMeasure.from_weights(weights, atoms, dist.Normal(0, BASE_SD))


def by_measure(prior, values, **options):
    return bnp.numpyro.measure("mixing", process(prior, values), **options)


def nuts_chain(make_measure, prior, y, warmup, draws, key):
    def model():
        values = sample_hyperparameters(prior)
        mixing_measure = make_measure(prior, values)
        numpyro.factor("likelihood", log_density(mixing_measure, values["bandwidth"], y).sum())
        numpyro.deterministic("grid", density_on_grid(mixing_measure, values["bandwidth"], y))

    kernel = NUTS(model, target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()["grid"], mcmc.get_samples()["concentration"]


def densities(key, prior, y, values, atoms, counts):
    """From a draw of the mixing measure given each state."""

    def one(key, values, atoms, counts):
        posterior = bnp.Posterior(process(prior, values), atoms, counts.astype(float))
        drawn = posterior.sample(key, method=bnp.FergusonKlass(ATOMS))
        return density_on_grid(drawn, values["bandwidth"], y)

    inputs = jax.random.split(key, len(counts)), values, atoms, counts
    return jax.lax.map(lambda x: one(*x), inputs, batch_size=250), values["concentration"]


def cluster_gibbs_chain(prior, y, warmup, draws, key):
    def model():
        values = sample_hyperparameters(prior)
        with numpyro.plate("items", len(y)):
            means = bnp.numpyro.clustered("means", process(prior, values))
            numpyro.sample("y", dist.Normal(means, values["bandwidth"]), obs=y)

    keys, kernel = jax.random.split(key), bnp.numpyro.ClusterGibbs(NUTS(model))
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, thinning=THINNING, progress_bar=False)
    mcmc.run(keys[0])
    found = mcmc.get_samples()
    values = {name: found[name] for name in learned(prior)}
    return densities(keys[1], prior, y, values, found["means_atoms"], found["means_counts"])


def gibbs_chain(prior, y, warmup, draws, key):
    """The prior's parameters and the bandwidth are independent given a state: two random walks."""
    gibbs = bnp.mixture.Gibbs(lambda mean, datum, sd: dist.Normal(mean, sd).log_prob(datum))
    onto = {name: dist.biject_to(HYPERPRIORS[name].support) for name in learned(prior)}

    def walk(key, values, names, steps, width, log_likelihood):
        def log_target(free):
            own = {name: onto[name](x) for name, x in zip(names, free, strict=True)}
            terms = (
                HYPERPRIORS[name].log_prob(own[name])
                + onto[name].log_abs_det_jacobian(x, own[name])
                for name, x in zip(names, free, strict=True)
            )
            return sum(terms) + log_likelihood(own), own

        def move(here, noise):
            free = here[0] + width * noise[0]
            there = free, log_target(free)[0]
            moves = noise[1] < there[1] - here[1]
            return jax.tree.map(partial(jnp.where, moves), there, here), None

        keys, free = jax.random.split(key), jnp.stack([onto[n].inv(values[n]) for n in names])
        noise = (
            jax.random.normal(keys[0], (steps, len(names))),
            -jax.random.exponential(keys[1], (steps,)),
        )
        return values | log_target(jax.lax.scan(move, (free, log_target(free)[0]), noise)[0][0])[1]

    def step(chain, key):
        (state, values), keys = chain, jax.random.split(key, 3)
        state, _ = gibbs.step(keys[0], state, process(prior, values), y, values["bandwidth"])
        values = walk(
            keys[1], values, learned(prior)[:-1], 1, 1.0,
            lambda own: process(prior, own).log_eppf(state.counts),
        )  # fmt: skip
        values = walk(
            keys[2], values, ["bandwidth"], 5, 1.7 / len(y) ** 0.5,
            lambda own: dist.Normal(state.atoms[state.labels], own["bandwidth"]).log_prob(y).sum(),
        )  # fmt: skip
        return (state, values), (values, state.atoms, state.counts)

    keys, values = jax.random.split(key, 3), {n: jnp.asarray(HYPERPRIORS[n].mean) for n in onto}
    state = gibbs.init(keys[0], process(prior, values), y, values["bandwidth"])
    kept = jax.lax.scan(step, (state, values), jax.random.split(keys[1], warmup + draws))[1]
    return densities(keys[2], prior, y, *jax.tree.map(lambda x: x[warmup::THINNING], kept))


# Each route, with its warm-up and its draws.
ROUTES = {
    "hand-written sticks": (partial(nuts_chain, by_hand), 400, 1000),
    "Gibbs": (gibbs_chain, 1000, 20_000),
    "ClusterGibbs": (cluster_gibbs_chain, 500, 10_000),
    "direct sticks": (
        partial(nuts_chain, partial(by_measure, method=bnp.StickBreaking(ATOMS), direct=True)),
        400,
        1000,
    ),
    "unranked FergusonKlass": (
        partial(nuts_chain, partial(by_measure, method=bnp.FergusonKlass(ATOMS, ranked=False))),
        400,
        1000,
    ),
}


def compiled(name, prior, y, scale):
    chain, warmup, draws = ROUTES[name]
    start = time.perf_counter()
    run = partial(chain, prior, y, round(warmup * scale), round(draws * scale))
    return jax.jit(run).lower(jax.random.key(0)).compile(), time.perf_counter() - start


def timed(run, key):
    start = time.perf_counter()
    return jax.block_until_ready(run(key)), time.perf_counter() - start


def case(prior, y, routes, nuts_scale, rounds):
    """Routes take turns, two chains at a time, so that a slow spell falls on all alike.

    Plain NUTS runs in every round, since its ESS is the noisier, and the others in every second.
    """
    scales = {name: 1 if "Gibbs" in name else nuts_scale for name in routes}
    runs = {name: compiled(name, prior, y, scales[name]) for name in routes}
    results = {name: [] for name in routes}
    with ThreadPoolExecutor(2) as pool:
        for turn, keys in enumerate(jax.random.split(jax.random.key(0), (rounds, 2))):
            for name, (run, _) in runs.items():
                if turn % 2 == 0 or "Gibbs" not in name:
                    results[name] += pool.map(partial(timed, run), keys)
    baseline = None
    for name in routes:
        chains, seconds = zip(*results[name], strict=True)
        grid, concentration = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        (ess, grid_r_hat), (_, own_r_hat) = mixing(grid), mixing(concentration)
        rate = ess / sum(seconds)
        baseline = baseline or rate
        r_hat = max(grid_r_hat, own_r_hat)
        yield name, f"{rate:.3g}", f"{rate / baseline:.3g}x", f"{r_hat:.3f}", f"{runs[name][1]:.0f}"


def data_set(name, folder):
    if name != "simulated":
        return standardized_column(folder / f"{name}.csv")
    rng = np.random.default_rng(0)
    y = rng.choice([-1.5, -0.3, 0.4, 1.6], 5000, p=[0.2, 0.35, 0.3, 0.15]) + rng.normal(
        0, 0.2, 5000
    )
    return (y - y.mean()) / y.std()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=["galaxy", "faithful"], help="or simulated")
    parser.add_argument("--priors", nargs="+", default=PRIORS, choices=PRIORS)
    parser.add_argument("--routes", nargs="+", default=list(ROUTES)[1:4], choices=list(ROUTES)[1:])
    parser.add_argument("--nuts-scale", type=float, default=1, help="of plain NUTS's chain lengths")
    parser.add_argument("--rounds", type=int, default=4, help="of two chains for each route")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    routes = ["hand-written sticks", *options.routes]

    def rows():
        for data in options.sets:
            y = jnp.asarray(data_set(data, options.data))
            for prior in options.priors:
                yield from (
                    (data, prior, *row)
                    for row in case(prior, y, routes, options.nuts_scale, options.rounds)
                )
                jax.clear_caches()

    markdown_table("Data|Prior|Route|Density ESS/s|Ratio|R-hat|Compile, s", rows())


if __name__ == "__main__":
    main()
