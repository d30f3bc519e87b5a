"""The coverage of forecasts of new species, and totals of species beside Chao1.

    python -m benchmarks.species DATA_FOLDER [--parts forecasts totals times]

The folder holds moths.csv and naegleria_anaerobic.csv.
"""

import time

import numpy as np

import jaxbnp as bnp
from benchmarks import communities
from benchmarks.common import markdown_table, run_parts
from benchmarks.communities import FURTHER, PROCESSES, SHARES, SPECIES
from jaxbnp.inference.coordinates import coordinates_of
from jaxbnp.inference.forecast import Forecaster

SURVEYS = 100


def real_counts(folder):
    genes = np.loadtxt(folder / "naegleria_anaerobic.csv", delimiter=",", skiprows=1)
    moths = np.loadtxt(folder / "moths.csv", skiprows=1)
    return {"Moths": moths, "Genes": bnp.counts_from_frequencies(*genes.T)}


def forecasters(kind, counts):
    """A fit's own, and one that trusts the process. Neither needs the likeliest parameters."""
    model = coordinates_of(kind).abundances
    return Forecaster(counts, model), Forecaster(counts, model, rivals={})


def coverage(found, truth):
    return f"{np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])):.0%}"


def widths(found):
    return found[:, 2] - found[:, 1]


def forecasts(folder):
    def row(kind, name, surveys):
        found, rejected, new = [], [], []
        for survey in surveys:
            both = forecasters(kind, survey.counts)
            found.append([own.new_species(survey.further, 0.95) for own in both])
            rejected.append(both[0].p_value() < 0.05)
            new.append(survey.new)
        ours, trusting = np.swapaxes(found, 0, 1)
        return (
            name,
            kind.__name__.removesuffix("Process").removeprefix("Normalized"),
            f"{np.mean(rejected):.0%}",
            *(coverage(own, new) for own in (ours, trusting)),
            f"{widths(ours).mean() / widths(trusting).mean():.2f}",
            f"{ours[:, 0].mean() / np.mean(new):.2f}",
        )

    def rows():
        for name, (kind, *_) in PROCESSES.items():
            yield row(kind, name, communities.of_process(name, 4 * SURVEYS))
        for name in list(SHARES)[3:]:
            for kind in bnp.PitmanYorProcess, bnp.FiniteProcess:
                yield row(kind, name, communities.of_shares(name, SURVEYS))
        for name, counts in real_counts(folder).items():
            yield row(bnp.PitmanYorProcess, name, communities.of_real_counts(counts, SURVEYS))

    markdown_table("Community|Fitted|Rejected|Coverage|If trusted|Width|Mean", rows())


def chao1(counts):
    """With Chao's (1987) lognormal 95% interval."""
    seen, once, twice = np.sum(counts > 0), np.sum(counts == 1), max(np.sum(counts == 2), 1)
    ratio, unseen = once / twice, once**2 / (2 * twice)
    variance = twice * (ratio**2 / 2 + ratio**3 + ratio**4 / 4)
    factor = np.exp(1.96 * np.sqrt(np.log1p(variance / unseen**2)))
    return seen + unseen, seen + unseen / factor, seen + unseen * factor


def totals(folder):
    def estimates(counts):
        both = forecasters(bnp.FiniteProcess, counts)
        return *(own.total_species(0.95) for own in both), chao1(counts)

    def row(name):
        surveys = communities.of_shares(name, SURVEYS)
        ours, trusting, chao = np.swapaxes([estimates(own.counts) for own in surveys], 0, 1)
        return (
            name,
            f"{np.median(ours[:, 0]):.0f}",
            coverage(ours, SPECIES),
            f"{np.isinf(ours[:, 2]).mean():.0%}",
            coverage(trusting, SPECIES),
            f"{np.median(widths(ours) / widths(trusting)):.2f}",
            f"{np.median(chao[:, 0]):.0f}",
            coverage(chao, SPECIES),
        )

    header = "Shares|Estimate|Coverage|Unbounded|If trusted|Width|Chao1|Its coverage"
    markdown_table(header, map(row, SHARES))
    ours, _, chao = estimates(real_counts(folder)["Moths"])
    rows = ((name, *(f"{end:.0f}" for end in x)) for name, x in (("Ours", ours), ("Chao1", chao)))
    markdown_table("On the moths|Estimate|Lower|Upper", rows)


def times(_):
    def row(name):
        """The first survey compiles."""
        for survey in communities.of_process(name, 2):
            start = time.perf_counter()
            found = bnp.fit(PROCESSES[name][0], survey.counts)
            fitted = time.perf_counter()
            found.new_species(FURTHER)
        return name, f"{fitted - start:.2f}", f"{time.perf_counter() - fitted:.2f}"

    markdown_table("Community|Fit, s|First forecast, s", map(row, PROCESSES))


if __name__ == "__main__":
    run_parts(__doc__, {"forecasts": forecasts, "totals": totals, "times": times})
