"""A fitted mixture in words and tables."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxbnp.mixture.results.diagnostics import Diagnostic
from jaxbnp.tables.table import Table, listed

_MOST_CLUSTERS, _MOST_COLUMNS, _MOST_NUMBERS = 20, 8, 12
# Below this certainty, most of a label's mates in a draw have other labels.
_DOUBTFUL = 0.5
# In many columns a few outliers can share a cluster by chance, but seldom so many.
_PLAINLY_A_GROUP = 5


class Text(str):
    """Shown as it is at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _on_one_line(text: Any) -> str:
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(text))


def _aligned(rows: list[list[Any]]) -> str:
    cells = [list(map(_on_one_line, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    padded = ([x.rjust(width) for x, width in zip(row, widths, strict=True)] for row in cells)
    return "\n".join("  ".join(row) for row in padded)


def _not_shown(counts: dict[str, int]) -> list[str]:
    return [f"Not shown: {n} {what}{'s' * (n > 1)}." for what, n in counts.items() if n > 0]


def _typical(table: Table, name: Hashable, members: np.ndarray) -> str:
    """The mean of the members' exact values, or their commonest category and its share."""
    column = table.columns[name]
    if not table.is_numeric(name):
        keys, counts = np.unique(column[members & (column == column)], return_counts=True)
        if not keys.size:
            return "-"
        (level,) = table.codebooks[name].shown([keys[counts.argmax()]])
        return f"{level} {counts.max() / counts.sum():.0%}"
    is_exact = ~table.is_missing(name)
    if not (members & is_exact).any():
        return "-"
    if clock := table.clock(name):
        (mean,) = clock.rounded(column[members & is_exact].mean(keepdims=True), column[is_exact])
        return str(clock.cell(mean)).removesuffix(" 00:00:00")
    # Enough digits to tell clusters apart, however far the origin is.
    size, spread = abs(column[is_exact]).max(), np.ptp(column[is_exact])
    digits = 4 + (int(np.log10(size / spread + 1)) if spread else 0)
    return f"{column[members & is_exact].mean():.{digits}g}"


def _most_telling(table: Table, names: list[Hashable], labels: np.ndarray) -> list[Hashable]:
    """The columns of whose ranks the labels explain most, in the table's order."""

    def explained(name: Hashable) -> float:
        is_seen = ~np.isnan(column := table.columns[name])
        _, places, counts = np.unique(column[is_seen], return_inverse=True, return_counts=True)
        ranks, own = (np.cumsum(counts) - (counts + counts.sum()) / 2)[places], labels[is_seen] + 1
        between = np.bincount(own, ranks) ** 2 / np.maximum(np.bincount(own), 1)
        return between.sum() / max(ranks @ ranks, 1)

    shown = set(sorted(names, key=explained, reverse=True)[:_MOST_COLUMNS])
    return [name for name in names if name in shown]


def describe_chains(traces: dict[str, np.ndarray], diagnostics: dict[str, Diagnostic]) -> str:
    rows: list[list[Any]] = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    for name, trace in traces.items():
        ends = np.quantile(trace, [0.025, 0.975], method="nearest")
        r_hat, ess = diagnostics[name]
        figures = (f"{x:.3g}" for x in (trace.mean(), trace.std(), *ends))
        rows.append([name, *figures, f"{ess:.0f}", f"{r_hat:.3f}"])
    lines = [_aligned(rows), "num_clusters also counts small clusters that come and go."]
    if of_base := [name for name in ("dof", "scale", "weight", "spread") if name in traces]:
        lines.append(f"These describe the base that clusters come from: {', '.join(of_base)}.")
    if any(diagnostics[name].is_poor for name in ("num_clusters", "log_score")):
        lines.append("The chains have not mixed, so a longer run may find other groups.")
    return "\n".join(lines)


def describe_number(traces: dict[str, np.ndarray], diagnostics: dict[str, Diagnostic]) -> str:
    if "num_components" not in traces:
        return "For the chance of each number of groups, use mixture.fit(..., bnp.FiniteProcess)."
    numbers, times = np.unique(traces["num_components"], return_counts=True)
    chances = times / times.sum()
    shown = np.sort(np.argsort(-chances, kind="stable")[:_MOST_NUMBERS])
    shown = shown[chances[shown] >= min(0.005, chances.max())]
    rows = [["components", *numbers[shown]], ["chance", *(f"{x:.2f}" for x in chances[shown])]]
    heading = "The number of components"
    if diagnostics["num_components"].is_poor:
        heading += ", roughly: the chains have not mixed, so extend them"
    note = "A skewed or heavy-tailed group takes several components, which the labels above join."
    return "\n".join([heading, _aligned(rows), note])


def describe_columns(kinds: dict[Hashable, str], table: Table) -> str:
    by_kind = defaultdict(list)
    for name, kind in kinds.items():
        by_kind[f"{clock.kind}, {kind}" if (clock := table.clock(name)) else kind].append(name)
    return "\n".join(f"{kind[0].upper()}{kind[1:]}: {listed(own)}" for kind, own in by_kind.items())


def describe_pieces(pieces: np.ndarray, labels: np.ndarray) -> str:
    count = np.count_nonzero(np.bincount(pieces) > 1)
    if count <= np.count_nonzero(np.bincount(labels) > 1):
        return ""
    return f"Where no valley parts them, these labels join {count} normal `pieces`."


def describe_copies(originals: np.ndarray) -> str:
    count = len(originals) - len(np.unique(originals))
    return f"{count:,} rows are copies. They add to their groups' sizes, but not shapes." * (
        count > 0
    )


def describe_shares(weights: dict[Any, np.ndarray], table: Table) -> str:
    sizes, count = np.bincount(np.asarray(table.groups)), len(next(iter(weights.values())))
    labels = range(min(count, _MOST_COLUMNS))
    name = "group" if table.group_column is None else table.group_column
    rows: list[list[Any]] = [[name, "rows", *(f"label {label}" for label in labels)]]
    for place in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLUSTERS]):
        own = table.group_names[place]
        rows.append([own, sizes[place], *(f"{weights[own][label]:.0%}" for label in labels)])
    more = _not_shown({"smaller group": len(sizes) - _MOST_CLUSTERS, "label": count - len(labels)})
    return "\n".join(
        [f"The labels' weights within each {_on_one_line(name)}", _aligned(rows), *more]
    )


def describe_groups(
    table: Table, labels: np.ndarray, certainty: np.ndarray, unused: list[Hashable]
) -> str:
    """A row with no values has the label -1."""
    used = [name for name in table.columns if name not in unused]
    sizes = np.bincount(labels + 1)[1:]
    means = np.bincount(labels + 1, certainty)[1:] / np.maximum(sizes, 1)
    fewest = max(min(len(used) + 1, _PLAINLY_A_GROUP, sizes.max() // 10), min(sizes.max(), 2))
    shown, names = np.flatnonzero(sizes >= fewest), _most_telling(table, used, labels)
    headings = ["mean"] if table.form == "vector" else names
    rows: list[list[Any]] = [["label", "size", "certainty", *headings]]
    for label in shown[:_MOST_CLUSTERS]:
        typical = (_typical(table, name, labels == label) for name in names)
        rows.append([label, sizes[label], f"{means[label]:.2f}", *typical])
    word = "cluster" if table.group_names else "group"
    notes = ["A column shows each label's mean, or its commonest value."] * (headings is names)
    notes += _not_shown(
        {f"smaller {word}": len(shown) - _MOST_CLUSTERS, "column": len(used) - len(names)}
    )
    doubtful = shown[means[shown] < _DOUBTFUL] if means[shown].max() >= _DOUBTFUL else shown[:0]
    count = len(shown) - len(doubtful)
    heading = [f"{count} {word}{'s' * (count > 1)} among {sizes.sum():,} rows"]
    if doubtful.size:
        named = f"label{'s' * (doubtful.size > 1)} {', '.join(map(str, doubtful))}"
        heading.append(f"{sizes[doubtful].sum():,} rows are in doubt ({named})")
    if (alone := np.setdiff1d(np.flatnonzero(sizes), shown)).size:
        those = "rows are" if sizes[alone].sum() > 1 else "row is"
        heading.append(f"{sizes[alone].sum()} {those} in no {word} (labels from {alone[0]} on)")
    if empty := np.count_nonzero(labels < 0):
        heading.append(f"{empty:,} other{' has' if empty == 1 else 's have'} no values")
    return "\n".join(["; ".join(heading), _aligned(rows), *notes])
