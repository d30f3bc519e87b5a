"""Whether `mixture.fit` finds the groups of generated tables whose answer is plain.

    python -m benchmarks.search [--seeds FIRST STOP] [--steps N] [--most-rows N] [--doubtful]

A table on which it fails is fitted again from the true labels. If those chains keep the groups,
the search is at fault, and otherwise the model is. The search was developed on seeds below 4000.
"""

import argparse
import time
import warnings
from unittest.mock import patch

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import jaxbnp as bnp
from benchmarks import plain_tables
from benchmarks.common import markdown_table
from jaxbnp.mixture.chains.run import Run
from jaxbnp.mixture.fit import table_for
from jaxbnp.mixture.search import proposals

RIGHT = 0.95


def fitted(table, steps):
    """And whether it warned of poor mixing. The default fit takes 1500 steps."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        sizes = {"warmup": steps // 3, "draws": steps - steps // 3}
        result = bnp.mixture.fit(jax.random.key(0), table, **sizes)
    return result, any(own.category is bnp.mixture.MixingWarning for own in caught)


def from_the_truth(table, truth, steps):
    def true_labels(run, *_):
        return [truth[run._order].astype(np.int32)]  # noqa: SLF001

    with patch.object(Run, "_starts", true_labels):
        return fitted(table, steps)[0]


def is_doubtful(seed, most_rows):
    """Whether the search's favourite is wrong, before any chain has run."""
    _, columns, truth = plain_tables.numbered(seed, most_rows)
    table = table_for(columns, family := bnp.mixture.Product())
    with (model := family.model(table)).precision(), threadpool_limits(1):
        coordinates = model.encoded(table, np.random.default_rng(0))[1]
        return adjusted_rand_score(truth, proposals(coordinates)[0].labels) <= RIGHT


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(6000, 6200))
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--most-rows", type=int, default=20_000)
    told = "fit only the tables on which the search's favourite is wrong"
    parser.add_argument("--doubtful", action="store_true", help=told)
    options, found = parser.parse_args(), []
    seeds = range(*options.seeds)
    chosen = (own for own in seeds if not options.doubtful or is_doubtful(own, options.most_rows))

    def row(seed):
        design, table, truth = plain_tables.numbered(seed, options.most_rows)
        start = time.perf_counter()
        result, is_unmixed = fitted(table, options.steps)
        index, certainty = adjusted_rand_score(truth, result.labels), result.certainty.mean()
        seconds, fault = time.perf_counter() - start, ""
        if index <= RIGHT:
            kept = adjusted_rand_score(truth, from_the_truth(table, truth, options.steps).labels)
            fault = "search" if kept > RIGHT else "model"
        found.append(
            [index > RIGHT, fault == "search", bool(fault) and certainty > 0.9, is_unmixed]
        )
        jax.clear_caches()
        figures = f"{index:.2f}", f"{certainty:.2f}", "no" if is_unmixed else "yes"
        return seed, design, result.labels.max() + 1, *figures, f"{seconds:.0f}", fault

    header = "Seed|Table|Labels|Index|Certainty|Mixed|Seconds|At fault"
    markdown_table(header, map(row, chosen))
    header = "Tables|Fitted|Right|Faults of the search|Wrong and certain|Warned of mixing"
    markdown_table(header, [(len(seeds), len(found), *np.reshape(found, (-1, 4)).sum(axis=0))])


if __name__ == "__main__":
    main()
