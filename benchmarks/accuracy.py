"""The error of the residual's law, and each method's variance error against its time.

python -m benchmarks.accuracy [PICTURE.png]
"""

import sys
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxbnp as bnp
from benchmarks.common import markdown_table, seconds
from benchmarks.peers import POINTS

PATHS = 10**6
GOLOMB_DICKMAN = 0.62432999


def largest_and_rest(process, n, seed):
    """The largest weight, and the mass beyond the 24 largest if that many are kept."""

    def statistic(path):
        return jax.numpy.stack([path.weights[0], path.weights[24:].sum() + path.residual])

    key, method = jax.random.key(seed), bnp.FergusonKlass(n)
    return bnp.simulate.values(process, key, PATHS, statistic, method=method).T


def residual_rows():
    for process in (
        bnp.DirichletProcess(1.0),
        bnp.DirichletProcess(30.0),
        bnp.PitmanYorProcess(0.9, 10.0),
    ):
        largest, rest = largest_and_rest(process, 1000, 0)
        distances = [
            stats.ks_2samp(largest, largest_and_rest(process, n, n)[0]).statistic for n in (1, 10)
        ]
        distances.append(stats.ks_2samp(rest, largest_and_rest(process, 24, 24)[1]).statistic)
        mean = f"{largest.mean():.5f} ± {largest.std() / PATHS**0.5:.5f}"
        yield process, mean, *(f"{distance:.4f}" for distance in distances)


def picture(path):
    sizes = (10, 100, 1000)
    families = {
        "FergusonKlass": [bnp.FergusonKlass(n) for n in sizes],
        "StickBreaking": [bnp.StickBreaking(n) for n in sizes],
        "StickBreaking, closed": [bnp.StickBreaking(n, close=True) for n in sizes],
        "OrderedQuantiles (A, D)": [bnp.OrderedQuantiles(n) for n in sizes],
        "StableSeries (B)": [bnp.StableSeries(n) for n in sizes],
        "RankedProduct (C)": [bnp.RankedProduct(n, 5 * n) for n in (4, 20, 100)],
    }
    processes = {
        "Dirichlet(10)": bnp.DirichletProcess(10.0),
        "stable(0.9)": bnp.StableProcess(0.9),
        "Pitman-Yor(0.9, 10)": bnp.PitmanYorProcess(0.9, 10.0),
        "inverse-Gaussian(10)": bnp.NormalizedInverseGaussianProcess(10.0),
    }
    figure, floor, legend = Figure(figsize=(10, 7.5), layout="constrained"), 1e-7, {}
    for ax, (title, process) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat, processes.items(), strict=True
    ):

        def milliseconds(method, process=process):
            draw = partial(process.sample_cdf, jax.random.key(0), POINTS, 1000, method=method)
            draw().block_until_ready()
            return 1e3 * seconds(draw, budget=0.3)

        for colour, (name, methods) in enumerate(families.items()):
            if type(methods[0]) in process.constructions:
                errors = [max(abs(process.variance_ratio(m) - 1), floor) for m in methods]
                (legend[name],) = ax.loglog(
                    list(map(milliseconds, methods)), errors, "o-", color=f"C{colour}"
                )
        (legend["exact"],) = ax.plot(milliseconds(None), floor, "k*", markersize=13)
        ax.set(
            title=title,
            xlabel="ms for 1000 paths on 10 points",
            ylabel="|variance ratio - 1|, floored at 1e-7",
        )
        ax.label_outer()
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def main():
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        picture(sys.argv[1])
        return
    print(f"Kolmogorov distances from n = 1000, at {PATHS:,} paths each.")
    print(f"Noise alone stays below {1.63 * np.sqrt(2 / PATHS):.4f} 99 times in 100.")
    print(f"The mean largest weight of Dirichlet(1) is {GOLOMB_DICKMAN}.")
    header = "Process|Mean largest weight|Largest, n = 1|Largest, n = 10|Residual, n = 24"
    markdown_table(header, residual_rows())


if __name__ == "__main__":
    main()
