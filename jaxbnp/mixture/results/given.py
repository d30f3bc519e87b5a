"""Questions about some cells, given others."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxbnp._support.checks import OPEN_UNIT, as_real, check_key
from jaxbnp._support.warn import warn
from jaxbnp._xla.settings import uncommitted
from jaxbnp.mixture.results.conditional import Conditional
from jaxbnp.mixture.results.imputation import first_guess, imputed
from jaxbnp.mixture.results.measures import Measures, filled_out
from jaxbnp.mixture.results.predictive import Predictive
from jaxbnp.tables.codebook import MOST_LEVELS
from jaxbnp.tables.new_rows import NewRows, check_column, keys_like
from jaxbnp.tables.series import as_array, as_series
from jaxbnp.tables.table import listed

# So many draws find a quantile roughly, and all of them then need only a few steps.
_ROUGH_DRAWS = 16
_FEW_ROWS, _MOSTLY, _MOST_SHOWN = 16, 0.5, 20
# As between a level in float32 and the same in float64, beside the gap between levels.
_ROUNDING = 1e-4

Answer = Callable[[Conditional, np.ndarray, list[float]], Any]
"""From a block, its points, and some shares: those quantiles of the measures' answers."""


class Band(NamedTuple):
    mean: Any
    lower: Any
    upper: Any


def _pointwise(method: Callable[..., np.ndarray]) -> Answer:
    def answer(block: Conditional, points: np.ndarray, shares: list[float]) -> np.ndarray:
        return np.quantile(np.stack([method(block, x) for x in points.T], axis=-1), shares, axis=0)

    return answer


class Given:
    """The posterior predictive law of some rows' unknown cells, from `Result.given`.

    A point `x` or `p` is a number, a vector that serves every row, or a matrix with a row for each.
    The answers have a row for each row, and then the vector's or the matrix's columns. A cell that
    is known is certain to be what it is.

    With `level`, an answer comes as `mean, lower, upper`. The last two are a pointwise band, of
    that mass, for the answer under the unknown true mixture. It is not a range for the cell itself,
    which `quantile` gives.

    Args:
        predictive: What the draws say of new rows.
        rows: The cells that are known.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 90))
        >>> result = bnp.mixture.fit(jax.random.key(0), {"x": x, "y": 3 * x + noise / 10})
        >>> result.given({"x": [-1.0, 1.0]}).mean("y").round().tolist()
        [-3.0, 3.0]
    """

    def __init__(self, predictive: Predictive, rows: NewRows) -> None:
        self._predictive, self._rows, self._model = predictive, rows, predictive.model
        self._table, self._fitted = rows.table, rows.fitted
        for name in self._model.levels:
            self._check_levels(name, self._table.columns[name], self._table.unseen.get(name, []))
        self._check_that_a_cell_counts()
        with self._model.precision():
            self._model.check(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        unknown = [name for name in self._model.modelled if self._table.is_missing(name).any()]
        return f"<The law of {unknown} in {len(self):,} row{'s' * (len(self) > 1)}>"

    def _check_that_a_cell_counts(self) -> None:
        known = [name for name in self._fitted.columns if not self._table.is_missing(name).all()]
        groups, count = self._table.groups, len(self._fitted.group_names)
        has_group = groups is not None and np.any(groups < count)
        if known and set(known) <= set(self._model.unused) and not has_group:
            raise ValueError(
                f"the rows know only {listed(known)}, which the fit left out, so every answer "
                "would be the same; fit again with a family for it in a Product"
            )

    def _check_levels(
        self, name: Hashable, keys: np.ndarray, unseen: list[Any], is_asked: bool = False
    ) -> None:
        levels, codebook = self._model.levels[name], self._fitted.codebooks[name]
        for stray in np.setdiff1d(keys[keys == keys], levels)[:1].tolist():
            label, more = [*unseen, stray][0], " and more" * (len(levels) > _MOST_SHOWN)
            shown = codebook.shown(levels[:_MOST_SHOWN])
            message = f"column {name!r} has no level {label!r}; its levels are {shown}{more}"
            if is_asked:
                raise ValueError(message)
            nearest, gap = (
                levels[abs(levels - stray).argmin()],
                min(np.diff(np.sort(levels)), default=1),
            )
            miss = abs(nearest - stray) / gap if name in self._model.spread_levels else np.inf
            if miss > _ROUNDING:
                warn(f"{message}. It counts as {nearest if miss <= 0.5 else 'unknown'}")

    def _check(self, column: Any, is_ordered: bool) -> None:
        check_column(column, self._fitted)
        if column not in self._model.modelled:
            kind = "is a predictor" if column in self._model.predictors else "was left out"
            kind = "holds the groups" if column == self._fitted.group_column else kind
            raise ValueError(f"column {column!r} {kind}; the fit models {self._model.modelled}")
        if is_ordered and not self._fitted.codebooks[column].has_numbers:
            raise TypeError(f"column {column!r} holds categories; ask for its probabilities")
        is_unknown = self._table.is_missing(column)
        if not is_unknown.any():
            warn(f"every row knows {column!r}, so the answer repeats it; drop it to predict it")
        for name in self._model.unused:
            if name != self._fitted.group_column and not self._table.is_missing(name).all():
                warn(
                    f"the fit left out column {name!r}, so the answer ignores it; drop it, or fit "
                    "again with a family for it in a Product"
                )
        if self._model.predictors:  # While an error can still name the row that lacks one.
            example = self._fitted.columns[column][self._fitted.is_missing(column).argmin()]
            with self._model.precision():
                self._model.check(self._table.with_column(column, example))

    def _points(self, name: str, points: np.ndarray) -> np.ndarray:
        if points.ndim > 2 or (points.ndim == 2 and len(points) != len(self)):
            raise ValueError(
                f"{name} must be a number, a vector, or a matrix with {len(self)} rows, got shape "
                f"{points.shape}"
            )
        return np.broadcast_to(points, (len(self), *points.shape[-1:]))

    def _cells(self, column: Hashable, x: Any) -> tuple[np.ndarray, list[Any]]:
        """The keys of points in the column's own type, and any labels that it lacks."""
        cells, codebook = as_array(x), self._fitted.codebooks[column]
        series = as_series("x", x if cells.ndim == 1 else cells.ravel())
        unseen: list[Any] = []
        are_numbers = isinstance(series, np.ndarray) and series.dtype.kind in "iuf"
        if are_numbers and codebook.labels is None and not codebook.clock:
            keys = series.astype(float)
        else:
            try:
                keys, unseen = keys_like(self._fitted, column, series)
            except (TypeError, ValueError) as error:
                raise type(error)(f"x must hold values like the column's: {error}") from None
        if np.isnan(keys).any():
            raise ValueError("x must have no missing value")
        return self._points("x", keys.reshape(cells.shape)), unseen

    def _over(self, measures: Measures, column: Hashable, points: Any, *ask: Any) -> np.ndarray:
        """Shaped (shares, rows, points), and 0 where the cell is known."""
        (answer, shares), unknown = ask, np.flatnonzero(self._table.is_missing(column))
        whole = np.zeros((len(shares), *points.shape))
        # A block has a least size, which few rows can fill with their points.
        copies = points.shape[1] if len(unknown) < _FEW_ROWS else 1
        rows, own = unknown.repeat(copies), points[unknown].reshape(-1, points.shape[1] // copies)
        found, unlike = np.empty((len(shares), *own.shape)), set()
        for some in map(filled_out, measures.blocks(self._table[rows], np.arange(len(rows)))):
            block = Conditional(measures, self._table[rows[some]], column, rows[some])
            found[:, some] = answer(block, own[some], shares)
            if len(block.totals) == 1:
                unlike.update(block.numbers[block.chance_of_a_new_cluster[0] > _MOSTLY].tolist())
        if unlike:
            more = f" and {len(unlike) - 1:,} more" * (len(unlike) > 1)
            warn(
                f"row {min(unlike)}{more} would most likely be a new cluster, so the answer there "
                "comes from the prior and not from rows like it; check the known cells"
            )
        whole[:, unknown] = found.reshape(len(shares), len(unknown), points.shape[1])
        return whole

    def _ask(self, column: Hashable, points: Any, level: Any, answer: Answer, known: Any) -> Any:
        """The answer, and then any band's ends. `known(cells, points)` answers for known cells."""
        flat, asked = points.reshape(len(self), -1), [(self._predictive.mean, [0.5])]
        if not flat.size:
            raise ValueError("there must be at least one point")
        if level is not None:
            OPEN_UNIT.check("level", level)
            asked.append((self._predictive.for_bands, [(1 - level) / 2, (1 + level) / 2]))
        with self._model.precision():
            found = np.vstack([self._over(own, column, flat, answer, ends) for own, ends in asked])
        is_known = ~self._table.is_missing(column)
        found[:, is_known] = known(self._table.columns[column][is_known, None], flat[is_known])
        return found.reshape(-1, *points.shape)

    def _as_cells(self, column: Hashable, values: np.ndarray) -> np.ndarray:
        clock = self._fitted.clock(column)
        return clock.array(values) if clock else values

    @staticmethod
    def _banded(answers: Any) -> Any:
        return answers[0] if len(answers) == 1 else Band(*answers)

    def mean(self, column: Any, *, level: float | None = None) -> Any:
        """Find a column's mean.

        Args:
            column: Its name or number.
            level: The mass of a band, if one is wanted.

        Returns:
            A value for each row. A column of times gives times.
        """
        self._check(column, True)
        answer = _pointwise(lambda block, _: block.mean())
        found = self._ask(column, np.zeros(len(self)), level, answer, lambda cells, _: cells)
        return self._banded(self._as_cells(column, found))

    @cached_property
    def _rough(self) -> Measures:
        return self._predictive.of_draws(self._predictive.draws.thinned(_ROUGH_DRAWS)).mean

    def quantile(self, column: Any, p: Any, *, level: float | None = None) -> Any:
        """Find the least values at which a column's cdf reaches some chances.

        Args:
            column: Its name or number.
            p: The chances, between 0 and 1.
            level: The mass of a band, if one is wanted.

        Returns:
            A value for each row and chance. A column of times gives times.
        """
        self._check(column, True)
        OPEN_UNIT.check("p", chances := np.asarray(as_real("p", p), float))
        guess = first_guess(self._fitted, column, 1)

        def answer(block: Conditional, points: np.ndarray, shares: list[float]) -> np.ndarray:
            rough, found = Conditional(self._rough, block.table, column, block.numbers), []
            for own in points.T:
                start = rough.quantile(own, (guess[0] + 0 * own, guess[1] + 0 * own))
                found.append([block.quantile(own, start, share)[0] for share in shares])
            return np.transpose(found, (1, 2, 0))

        found = self._ask(column, self._points("p", chances), level, answer, lambda cells, _: cells)
        return self._banded(self._as_cells(column, found))

    def cdf(self, column: Any, x: Any, *, level: float | None = None) -> Any:
        """Find the chance that a column is at most x. One less this is its survival curve.

        Args:
            column: Its name or number.
            x: The points.
            level: The mass of a band, if one is wanted.

        Returns:
            A value for each row and point.
        """
        self._check(column, True)
        points, answer = self._cells(column, x)[0], _pointwise(Conditional.cdf)
        return self._banded(self._ask(column, points, level, answer, np.less_equal))

    def density(self, column: Any, x: Any, *, level: float | None = None) -> Any:
        """Find a column's density. That of a level, a count or a point mass is its chance.

        Args:
            column: Its name or number.
            x: The points.
            level: The mass of a band, if one is wanted.

        Returns:
            A value for each row and point.
        """
        self._check(column, False)
        (points, unseen), answer = self._cells(column, x), _pointwise(Conditional.density)
        if column in self._model.levels and column not in self._model.spread_levels:
            self._check_levels(column, points.ravel(), unseen, is_asked=True)
        return self._banded(self._ask(column, points, level, answer, np.equal))

    def probabilities(self, column: Any, *, level: float | None = None) -> Any:
        """Find the chance of each of a column's levels.

        Args:
            column: Its name or number. It holds categories, or a few numbers.
            level: The mass of a band, if one is wanted.

        Returns:
            A dict from each level to a value for each row. A band's ends are dicts too.
        """
        self._check(column, False)
        levels = self._model.levels.get(column, np.zeros(0))
        if is_measured := column in self._model.transforms:
            levels = np.unique(self._fitted.codebooks[column].keys)
        if not len(levels) or (is_measured and len(levels) > MOST_LEVELS):
            others = f"; {list(self._model.levels)} have them" * bool(self._model.levels)
            raise TypeError(
                f"column {column!r} has no levels, so ask for its density or cdf, or fit it with "
                f"mixture.Categorical(){others}"
            )

        def answer(block: Conditional, points: np.ndarray, shares: list[float]) -> np.ndarray:
            chances = block.of_nearest(levels) if is_measured else block.probabilities()
            return np.quantile(np.take_along_axis(chances, points[None], -1), shares, axis=0)

        places = self._points("x", np.arange(len(levels)))
        found = self._ask(column, places, level, answer, lambda own, at: own == levels[at])
        codebook = self._fitted.codebooks[column]
        order = np.argsort(levels) if codebook.is_numeric else np.arange(len(levels))
        names = codebook.shown(levels[order])
        return self._banded([dict(zip(names, own.T[order], strict=True)) for own in found])

    def sample(self, key: Array) -> Any:
        """Fill the unknown cells. All rows share one draw of the mixture, so calls with different
        keys are proper multiple imputations.

        Args:
            key: A JAX random key.

        Returns:
            The rows, in the form and types of the data, with their known cells as they came.
        """
        check_key(key)
        unmodelled = [x for x in self._model.predictors if x not in self._model.modelled]
        for name in unmodelled:
            rule = "is a predictor, which cannot be filled (the default family can)"
            self._table.refuse(self._table.is_missing(name)[:, None], [name], rule)
        key = uncommitted(key)
        with self._model.precision():
            drawn = imputed(key, self._predictive, self._table, self._fitted)
        return self._rows.filled(drawn)
