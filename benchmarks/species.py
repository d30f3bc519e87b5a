"""Totals of species beside Chao1, and the coverage of forecasts of new species.

    python -m benchmarks.species DATA_FOLDER [--parts totals forecasts]

The folder holds moths.csv.
"""

import warnings

import numpy as np

import jaxbnp as bnp
from benchmarks.common import markdown_table, run_parts
from jaxbnp.inference.richness import total_species

SPECIES, SEEN, FURTHER = 500, 2000, 10_000
COMMUNITIES = {
    "Dirichlet(0.3)": lambda rng: rng.gamma(0.3, size=SPECIES),
    "Dirichlet(1)": lambda rng: rng.gamma(1.0, size=SPECIES),
    "Dirichlet(5)": lambda rng: rng.gamma(5.0, size=SPECIES),
    "Lognormal(0.5)": lambda rng: rng.lognormal(0, 0.5, SPECIES),
    "Lognormal(1)": lambda rng: rng.lognormal(0, 1.0, SPECIES),
    "Lognormal(1.5)": lambda rng: rng.lognormal(0, 1.5, SPECIES),
}


def pitman_yor(rng, atoms=300_000):
    """Of discount 0.4 and concentration 20. What the sticks leave, 0.001%, is dropped."""
    fractions = rng.beta(0.6, 20 + 0.4 * np.arange(1, atoms + 1))
    return fractions * np.cumprod(np.append(1, 1 - fractions[:-1]))


def samples(community, seed):
    rng = np.random.default_rng(seed)
    shares = community(rng)
    return [rng.multinomial(n, shares / shares.sum()) for n in (SEEN, FURTHER)]


def chao1(counts):
    """With Chao's (1987) lognormal 95% interval."""
    seen, once, twice = np.sum(counts > 0), np.sum(counts == 1), max(np.sum(counts == 2), 1)
    ratio, unseen = once / twice, once**2 / (2 * twice)
    variance = twice * (ratio**2 / 2 + ratio**3 + ratio**4 / 4)
    factor = np.exp(1.96 * np.sqrt(np.log1p(variance / unseen**2)))
    return seen + unseen, seen + unseen / factor, seen + unseen * factor


def ours(counts):
    """As `Fit.total_species`, with no need to fit; and whether it warns of a poor fit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = total_species(counts[counts > 0], 0.95)
    return *found, any("do not look like" in str(own.message) for own in caught)


def totals(folder, repeats=200):
    def scores(method, community):
        found = np.array([method(samples(community, seed)[0]) for seed in range(repeats)])
        covers = (found[:, 1] <= SPECIES) & (found[:, 2] >= SPECIES)
        shares = covers.mean(), *found[:, 3:].mean(axis=0)
        return f"{np.median(found[:, 0]):.0f}", *(f"{share:.0%}" for share in shares)

    rows = ((name, *scores(ours, x), *scores(chao1, x)) for name, x in COMMUNITIES.items())
    markdown_table("Shares|Median estimate|Coverage|Warned|Chao1's median|Its coverage", rows)
    moths = np.loadtxt(folder / "moths.csv", skiprows=1)
    rows = ((x.__name__, *(f"{end:.0f}" for end in x(moths)[:3])) for x in (ours, chao1))
    markdown_table("On the moths|Estimate|Lower|Upper", rows)


def forecasts(_, repeats=40):
    def coverage(kind, community):
        covers = []
        for seed in range(repeats):
            counts, further = samples(community, seed)
            found, new = bnp.fit(kind, counts), np.sum((counts == 0) & (further > 0))
            both = (found.new_species(FURTHER, uncertain=x) for x in (False, True))
            covers.append([own.lower <= new <= own.upper for own in both])
        return [f"{share:.0%}" for share in np.mean(covers, axis=0)]

    communities = COMMUNITIES | {"Pitman-Yor(0.4, 20)": pitman_yor}
    cases = (
        (bnp.PitmanYorProcess, "Pitman-Yor(0.4, 20)"),
        (bnp.FiniteProcess, "Dirichlet(1)"),
        (bnp.FiniteProcess, "Lognormal(1)"),
        (bnp.PitmanYorProcess, "Lognormal(1)"),
    )
    rows = ((kind.__name__, name, *coverage(kind, communities[name])) for kind, name in cases)
    markdown_table("Fitted|Shares|Parameters as known|As uncertain", rows)


if __name__ == "__main__":
    parts = {"totals": totals, "forecasts": forecasts}
    run_parts(__doc__, parts)
