"""Pictures of a fitted mixture, in the space of its data."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxbnp.mixture import Result
from jaxbnp.plot.axes import Axes, current_unless
from jaxbnp.tables.labels import places_among
from jaxbnp.tables.times import as_number

_MOST_POINTS, _COLOURS = 5000, 9
_CONTOUR_MASSES = np.array([0.99, 0.9, 0.75, 0.5])
_CONTOUR_DRAWS = 400
_SLIVER = 0.25


def _left_out(result: Result) -> list[Hashable]:
    used = result.model.modelled + result.model.predictors
    return [name for name in result.columns if name not in used]


def _numeric_columns(
    result: Result, given: Sequence[Hashable] | None, count: int, needs_the_model: bool = True
) -> list[Any]:
    if not isinstance(result, Result):
        raise TypeError(f"result must come from jaxbnp.mixture.fit, got {type(result).__name__}")
    unused = _left_out(result)
    numeric = sorted(filter(result.table.is_numeric, result.columns), key=lambda x: x in unused)
    names = numeric[:count] if given is None else list(given)
    if len(set(names)) != count or set(names) - set(numeric):
        raise ValueError(
            f"this picture needs {count} of the numeric columns {numeric}, got {names}"
        )
    if needs_the_model and (ignored := [name for name in names if name in unused]):
        raise ValueError(
            f"column {ignored[0]!r} was left out of the model, so the fit cannot draw this "
            "picture; choose another, or give that column a family in a Product"
        )
    return names


def _label(axis: Any, result: Result, column: Hashable) -> None:
    text = {"vector": "x", "matrix": f"column {column}"}.get(result.table.form, str(column))
    kind = getattr(result.table.clock(column), "kind", None)
    if kind in ("dates", "zoned times"):  # Matplotlib too counts days from 1970.
        axis.axis_date()
    elif kind:
        text += ", since 1970" if kind.startswith("periods") else ", in days"
    axis.set_label_text(text, parse_math=False)


def _legend(ax: Axes, title: Any, named: dict[Any, Any]) -> None:
    """With some lines under the user's own words, which Matplotlib would parse, or might hide."""
    others = [own for own in ax.get_legend_handles_labels()[0] if own not in named]
    legend = ax.legend([*named, *others], ["-"] * len(named) + [str(x.get_label()) for x in others])
    legend.set_title("" if title is None else str(title))
    legend.get_title().set_parse_math(False)
    for text, words in zip(legend.get_texts(), named.values(), strict=False):
        text.set(text=str(words), parse_math=False)


def _bulk(values: np.ndarray) -> np.ndarray:
    """All the values, unless a far few would squeeze the rest into a sliver of the picture."""
    low, high = np.quantile(values, [0.1, 0.9])
    near = values[abs(values - (low + high) / 2) <= 2 * (high - low)]
    return near if 0 < np.ptp(near) < _SLIVER * np.ptp(values) else values


def _values(result: Result, column: Hashable) -> np.ndarray:
    upper = result.table.upper_ends(column) if result.table.is_censored(column) else []
    values = np.append(result.table.columns[column], upper)
    return values[np.isfinite(values)]


def _grid(result: Result, column: Hashable, size: int, values: Any = None) -> np.ndarray:
    """Over these values or all, and a margin. It is of whole numbers where no others can occur."""
    values = _values(result, column) if values is None else values
    margin = 0.1 * (np.ptp(values) or abs(values[0]) or 1)
    start = max(values.min() - margin, 0 if values.min() >= 0 else -np.inf)
    even = np.linspace(start, values.max() + margin, size // 2)
    # Half of the points follow the data, so that an outlier cannot hide a peak between them.
    grid = np.union1d(even, np.quantile(values, np.linspace(0, 1, size // 2)))
    grid = np.setdiff1d(grid, result.model.point_masses.get(column, []))
    return np.unique(grid.round()) if column in result.model.whole_columns else grid


def _with_the_rest_missing(result: Result, given: dict[Hashable, np.ndarray]) -> Any:
    missing = np.full(len(next(iter(given.values()))), np.nan)
    return np.column_stack([given.get(name, missing) for name in result.columns])


def _curve(ax: Axes, grid: np.ndarray, heights: Any, style: Any, band: str | None = None) -> Any:
    """`heights` has the curve, and then any band's ends."""
    (line,) = ax.plot(grid, heights[0], **style)
    if len(heights) > 1:
        ax.fill_between(grid, *heights[1:], label=band, color=line.get_color(), alpha=0.25, lw=0)
    return line


def density(
    result: Result, column: Any = None, *, level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw one column's density and its band, over a histogram, or a rug if it is censored.

    Far values are left off if they would squeeze the rest, and the legend then counts them.

    Args:
        result: From `jaxbnp.mixture.fit`.
        column: Its name or number; by default the first numeric one.
        level: The mass of the band.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> ax = bnp.plot.density(result)
        >>> ax.figure.savefig("density.png")
    """
    (column,) = _numeric_columns(result, None if column is None else [column], 1)
    if result.model.predictors:
        raise ValueError("a regression's density depends on its predictors; use result.density")
    ax, values, every = current_unless(ax), result.table.columns[column], _values(result, column)
    grid = _grid(result, column, 400, shown := _bulk(every))
    heights_and_band = result.density(_with_the_rest_missing(result, {column: grid}), level)
    if not result.table.is_censored(column):
        seen, masses = values[values == values], result.model.point_masses.get(column, [])
        rest = shown[~np.isin(shown, masses)]
        heights, edges = np.histogram(rest, _bins(rest), density=True)
        ax.hist(
            edges[:-1],
            list(edges),
            weights=heights * len(rest) / len(seen),
            color="0.85",
            label="data",
        )
        for mass in masses:
            ax.axvline(
                mass, color="0.3", linestyle=":", label=f"{np.mean(seen == mass):.0%} at {mass:g}"
            )
    else:  # A histogram of the exact values alone would not be of the same law.
        exact = values[values == result.table.upper]
        ax.scatter(exact, 0 * exact, marker="|", color="0.3", label="exact values")
    _curve(ax, grid, heights_and_band, {"label": "posterior mean", **style}, f"{level:.0%} band")
    _label(ax.xaxis, result, column)
    ax.set_ylabel("density")
    if far := len(every) - len(shown):
        ax.set_xlim(grid[0], grid[-1])
    ax.legend(title=f"{far} far value{'s' * (far > 1)} not shown" if far else None)
    return ax


def group_densities(
    result: Result,
    column: Any = None,
    groups: Any = None,
    *,
    level: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one column's density in each of some groups, and in a new one.

    Args:
        result: From `jaxbnp.mixture.fit`, with groups.
        column: Its name or number; by default the first numeric one.
        groups: A label or several; by default the nine largest.
        level: The mass of a band around each, if they are wanted.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> y = np.repeat([0, 0, 20], 30) + np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), y, groups=np.repeat(["a", "b"], 45))
        >>> ax = bnp.plot.group_densities(result)
        >>> ax.figure.savefig("group_densities.png")
    """
    (column,) = _numeric_columns(result, None if column is None else [column], 1)
    if result.table.groups is None or result.model.predictors:
        raise ValueError("this picture needs a fit that has groups, and is no regression")
    names, largest = (
        result.table.group_names,
        np.argsort(-np.bincount(result.table.groups), stable=True),
    )
    if groups is None:
        groups = [names[place] for place in np.sort(largest[:_COLOURS])]
    is_one = np.ndim(groups) == 0 or (isinstance(groups, tuple) and groups in names)
    places = places_among(names, groups := [groups] if is_one else list(groups))
    for place in np.flatnonzero(places < 0):
        raise ValueError(f"there is no group {groups[place]!r}; the groups are {names[:50]}")
    ax, has_levels, lines = current_unless(ax), column in result.model.levels, {}
    grid = np.sort(result.model.levels[column]) if has_levels else _grid(result, column, 300)
    rows, mark = _with_the_rest_missing(result, {column: grid}), "o" if has_levels else ""
    for group in (names[place] for place in places):
        if level:
            heights = list(result.density(rows, level, group=group))
        else:
            heights = [np.exp(result.log_density(rows, group=group))]
        look = {"label": str(group), "marker": mark, **style}
        lines[_curve(ax, grid, heights, look)] = look["label"]
    ax.plot(grid, np.exp(result.log_density(rows)), "k--", label="a new group", marker=mark)
    _label(ax.xaxis, result, column)
    ax.set_ylabel("density")
    _legend(ax, result.table.group_column, lines)
    return ax


def _bins(values: np.ndarray) -> Any:
    """Whole multiples of any rounding, since other widths would draw a comb."""
    distinct, count = np.unique(values), int(np.clip(3 * len(values) ** 0.5, 10, 80))
    if len(distinct) == 1:
        return 1
    step = np.diff(distinct).min()
    width = step * np.ceil(np.ptp(distinct) / count / step)
    return distinct[0] - step / 2 + width * np.arange((np.ptp(distinct) + step / 2) // width + 2)


def clusters(result: Result, columns: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw two columns, coloured by label, with contours around 50, 75, 90 and 99% of the density.

    Items are paler where their label is less certain. A regression's contours would not be of a
    joint density, so it has none.

    Args:
        result: From `jaxbnp.mixture.fit`.
        columns: Two names or numbers; by default the first two numeric ones.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `scatter`.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=(90, 2))
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([[0], [0], [20]], 30, 0) + noise)
        >>> ax = bnp.plot.clusters(result)
        >>> ax.figure.savefig("clusters.png")
    """
    names, ax = _numeric_columns(result, columns, 2, False), current_unless(ax)
    if not result.model.predictors and not set(names) & set(_left_out(result)):
        grids = np.meshgrid(*(_grid(result, name, 96) for name in names))
        points = _with_the_rest_missing(result, dict(zip(names, map(np.ravel, grids), strict=True)))
        few = result.draws.thinned(_CONTOUR_DRAWS)
        logs = Result(result.model, result.table, result.process, {}, few).log_density(points)
        heights = np.exp(logs - logs.max())
        areas = np.outer(np.gradient(grids[1][:, 0]), np.gradient(grids[0][0])).ravel()
        falling = np.argsort(-heights)
        masses = np.cumsum((heights * areas)[falling])
        levels = heights[falling[np.searchsorted(masses, _CONTOUR_MASSES * masses[-1])]]
        ax.contour(
            *grids, heights.reshape(grids[0].shape), np.unique(levels), colors="0.5", linewidths=0.8
        )
    shown = np.arange(len(result.labels))[:: -(-len(result.labels) // _MOST_POINTS)]
    groups = np.minimum(result.labels[shown], _COLOURS)
    for group in np.unique(groups):
        own = shown[groups == group]
        look = {"s": 14, "linewidths": 0, "color": f"C{group}", **style}
        cells = (result.table.columns[name][own] for name in names)
        ax.scatter(*cells, **{"alpha": 0.25 + 0.75 * result.certainty[own], **look})
        ax.plot([], [], "o", color=look["color"], label=group if group < _COLOURS else "smaller")
    _label(ax.xaxis, result, names[0])
    _label(ax.yaxis, result, names[1])
    ax.legend(title="label")
    return ax


def conditional(
    result: Result,
    y: Any,
    x: Any,
    *,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    level: float | None = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean and quantiles of one column given another, over the data.

    Args:
        result: From `jaxbnp.mixture.fit`.
        y: The name or number of the column to predict. Categories get a curve of chances each.
        x: That of the one column that is known.
        quantiles: The chances of the thin curves. A column of two values has none.
        level: The mass of the mean's band, or None for no band.
        ax: Where to draw; the current axes by default.
        **style: Passed to Matplotlib's `plot`, for the mean.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 90))
        >>> result = bnp.mixture.fit(jax.random.key(0), {"x": x, "y": 3 * x + noise / 10})
        >>> ax = bnp.plot.conditional(result, "y", "x")
        >>> ax.figure.savefig("conditional.png")
    """
    is_category = y in getattr(result, "columns", ()) and not result.table.is_numeric(y)
    *_, x = _numeric_columns(result, [x] if is_category else [y, x], 2 - is_category)
    ax, columns, grid = current_unless(ax), result.table.columns, _grid(result, x, 200)
    grid = grid[(grid >= np.nanmin(columns[x])) & (grid <= np.nanmax(columns[x]))]
    grid = np.sort(result.model.levels.get(x, grid))
    given = result.given(_with_the_rest_missing(result, {x: grid}))
    _label(ax.xaxis, result, x)
    if is_category:
        chances = given.probabilities(y, level=level) if level else [given.probabilities(y)]
        lines = {}
        for own in chances[0]:
            look = {"label": str(own), **style}
            lines[_curve(ax, grid, [part[own] for part in chances], look)] = look["label"]
        ax.set(ylabel="probability", ylim=(0, 1))
        _legend(ax, y, lines)
        return ax

    def numbers(values: Any) -> np.ndarray:
        return np.array(list(map(as_number, values.tolist()))) if result.table.clock(y) else values

    shown = slice(None, None, -(-len(result.table) // _MOST_POINTS))
    ax.scatter(columns[x][shown], columns[y][shown], s=10, color="0.6", linewidths=0)
    means = map(numbers, given.mean(y, level=level) if level else [given.mean(y)])
    look = {"label": "mean", "linewidth": 2, **style}
    _curve(ax, grid, list(means), look, f"{level or 0:.0%} band of the mean")
    for p in () if len(result.model.levels.get(y, ())) == 2 else quantiles:
        ax.plot(grid, numbers(given.quantile(y, p)), "--", linewidth=1, label=f"{100 * p:g}%")
    _label(ax.yaxis, result, y)
    ax.legend()
    return ax
