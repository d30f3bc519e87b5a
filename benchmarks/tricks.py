"""What each function of `jaxbnp._xla` gains over the plain code that it stands for.

    python -m benchmarks.tricks [--only WORD] [--barriers] [--float32]

A gain is the time with the plain code over the time with ours, as the median of alternating
runs. `--barriers` removes one line's `materialize` at a time instead.
"""

import argparse
import inspect
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbnp as bnp
import jaxbnp.bijectors  # So that its names are replaced too.
from benchmarks.common import markdown_table, paired_ratios
from benchmarks.peers import POINTS
from jaxbnp._xla import blocks, cells, exps, fusion, generators, logs, sorts, sums, table


def weights(process, method, paths=1000):
    return lambda key, p: p.sample_weights(key, paths, method=method).weights, process


def cdf(process, method, paths):
    return lambda key, p: p.sample_cdf(key, POINTS, paths, method=method), process


def workloads():
    pitman_yor, series = bnp.PitmanYorProcess(0.5, 10.0), bnp.FergusonKlass()
    inverse_gaussian = bnp.NormalizedInverseGaussianProcess(10.0)
    shapes = np.geomspace(0.01, 0.5, 10**6)
    return {
        "Ferguson-Klass": weights(pitman_yor, series),
        "a discount each": weights(
            bnp.PitmanYorProcess(np.linspace(0.1, 0.9, 1000), 10.0), series, ()
        ),
        "Algorithm A": weights(bnp.DirichletProcess(10.0), bnp.OrderedQuantiles(1000)),
        "Algorithm B": weights(bnp.StableProcess(0.7), bnp.StableSeries(1000)),
        "Algorithm B, in blocks": weights(bnp.StableProcess(0.7), bnp.StableSeries(1000), 10_000),
        "Algorithm C to a cdf": cdf(pitman_yor, bnp.RankedProduct(100, 500), 100),
        "ranked Algorithm C": weights(pitman_yor, bnp.RankedProduct(100, 500), 20),
        "sticks": weights(pitman_yor, bnp.StickBreaking(1000)),
        "inverse-Gaussian sticks": weights(inverse_gaussian, bnp.StickBreaking(1000)),
        "exact paths": cdf(pitman_yor, None, 10_000),
        "log-gamma draws": (bnp.variates.log_gamma, shapes),
        "gamma quantiles": (lambda _, a: bnp.special.gamma_log_quantile(1 - a, a), shapes),
    }


def stock_uniform(words, tag, shape, dtype, signed):
    key = jax.random.fold_in(jax.random.wrap_key_data(words), tag)
    return jax.random.uniform(key, shape, dtype) - (0.5 if signed else 0)


TRICKS = {
    "materialize": (fusion.materialize, lambda x: x, "Algorithm A"),
    "exp": (exps.exp, jnp.exp, "Algorithm C to a cdf"),
    "log_once": (logs.log_once, logs.log, "Algorithm C to a cdf"),
    "log": (logs.log, jnp.log, "Algorithm C to a cdf"),
    "cumsum": (
        sums.cumsum,
        lambda x, reverse=False: lax.cumsum(x, x.ndim - 1, reverse),
        "Algorithm B",
    ),
    "mass_below": (
        cells.mass_below,
        lambda w, atoms, x: jnp.sum(jnp.where(atoms[:, None] <= x[:, None], w[:, None], 0), -1),
        "Algorithm C to a cdf",
    ),
    "mend_order": (sorts.mend_order, lambda x: lax.cummin(x, x.ndim - 1), "Algorithm B"),
    "rank_logs": (sorts.rank_logs, lambda x: -jnp.sort(-x), "ranked Algorithm C"),
    "tabulated": (table.tabulated, lambda function, x, **_: function(x), "Algorithm A"),
    "uniform": (generators.uniform, stock_uniform, "Algorithm B"),
    "in_chunks": (blocks.in_chunks, lambda function, *x, size: function(*x), "gamma quantiles"),
}


@contextmanager
def replaced(ours, plain):
    places = [
        (module, name)
        for module in list(sys.modules.values())
        if module.__name__.startswith("jaxbnp")
        for name, value in vars(module).items()
        if value is ours
    ]
    for place in places:
        setattr(*place, plain)
    yield
    for place in places:
        setattr(*place, ours)


def compiled(work):
    function, argument = work
    jax.clear_caches()
    arguments = jax.random.key(0), jax.device_put(argument)
    return partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def gain(work, ours, trick, plain):
    with replaced(trick, plain):
        without = compiled(work)
    low, middle, high = np.quantile(paired_ratios(without, ours, 15), [0.25, 0.5, 0.75])
    return f"{middle:.2f}", f"{low:.2f} to {high:.2f}"


def tricks(word):
    works = workloads()
    for name, (trick, plain, work) in TRICKS.items():
        if word in name:
            yield name, work, *gain(works[work], compiled(works[work]), trick, plain)


def barriers(word):
    """Each line is measured on every work that sends a large array through it."""
    materialize, reached = fusion.materialize, {}

    def except_at(dropped, x):
        caller = inspect.currentframe().f_back
        line = f"{'/'.join(Path(caller.f_code.co_filename).parts[-2:])}:{caller.f_lineno}"
        if x.size > 4000:
            reached[line] = None
        return x if line == dropped else materialize(x)

    for name, work in workloads().items():
        reached.clear()
        with replaced(materialize, partial(except_at, None)):
            ours = compiled(work)
        for line in [line for line in reached if word in line]:
            yield line, name, *gain(work, ours, materialize, partial(except_at, line))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose name holds this")
    parser.add_argument("--barriers", action="store_true")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    rows = barriers if options.barriers else tricks
    markdown_table("Trick|Work|Gain|Quartiles", rows(options.only))


if __name__ == "__main__":
    main()
