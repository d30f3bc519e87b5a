"""Whether `mixture.fit` counts groups as a person would, where they are not plain normal ones.

    python -m benchmarks.shapes [--seeds FIRST STOP] [--kinds NAME ...] [--rows N] [--columns N]

Each table gets two chains of 450 steps. The labels were developed on seeds below 100.
"""

import argparse
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks import shaped_tables
from benchmarks.clusters import ours
from benchmarks.common import markdown_table

RIGHT = 0.93


def measured(kind, seed, rows=300, columns=3, steps=450):
    """The adjusted Rand index, and the mean log density of held-out rows."""
    x, truth, held_out = shaped_tables.numbered(kind, seed, rows, columns)
    labels, logs = ours(x, held_out, steps)
    if not truth.any():  # Against one group the index is 0 or 1, so take the pairs that agree.
        return np.sum((np.bincount(labels) / len(labels)) ** 2), logs.mean()
    return adjusted_rand_score(truth, labels), logs.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 110))
    parser.add_argument("--kinds", nargs="+", default=list(shaped_tables.KINDS))
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--columns", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def row(kind):
        sizes = options.rows, options.columns
        index, logs = np.transpose([measured(kind, own, *sizes) for own in range(*options.seeds)])
        return kind, len(index), np.sum(index > RIGHT), f"{index.min():.2f}", f"{logs.mean():.2f}"

    markdown_table("Kind|Tables|Right|Least index|Held-out density", map(row, options.kinds))


if __name__ == "__main__":
    main()
