"""A fitted mixture."""

from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxbnp._support.checks import OPEN_UNIT, as_count, check_key
from jaxbnp._support.memory import host_memory, require_bytes
from jaxbnp._xla.settings import uncommitted
from jaxbnp.mixture.chains.draws import Draws, Ends, Sampled
from jaxbnp.mixture.encoding.model import Model
from jaxbnp.mixture.results import clustering, running, summary
from jaxbnp.mixture.results.diagnostics import Diagnostic, diagnose
from jaxbnp.mixture.results.given import Band, Given
from jaxbnp.mixture.results.joining import joined
from jaxbnp.mixture.results.leaving_out import pointwise
from jaxbnp.mixture.results.predictive import Predictive
from jaxbnp.mixture.storage import fit as saving
from jaxbnp.tables.groups import group_cells
from jaxbnp.tables.new_rows import NewRows
from jaxbnp.tables.table import Table


class Result:
    """The posterior of a mixture, from `fit`. Its arrays are NumPy's.

    New rows `x` come as the data did, and may have missing cells.

    Args:
        model: The family, with its settings fixed.
        table: The data.
        process: The prior's class.
        traces: Draws shaped (chains, draws), by name: `num_clusters`; under a finite prior
            `num_components`, which also counts those that hold no row; what is learned of the prior
            and the base; and `log_score`, the mean log density of up to 64 rows plus a constant.
        draws: The whole states that were kept.
        ends: Where the chains stopped.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> result.predict([0.5, 19.0]).tolist(), result.num_clusters.shape
        ([0, 1], (4, 1000))
    """

    def __init__(
        self,
        model: Model,
        table: Table,
        process: type,
        traces: dict[str, np.ndarray],
        draws: Draws,
        ends: Ends | None = None,
    ) -> None:
        self.table, self.process, self.traces, self.draws = table, process, traces, draws
        self.model, self._ends = model, ends
        self._predictive = Predictive(model, process, draws, table.groups)

    def __repr__(self) -> str:
        chains, draws = self.num_clusters.shape
        return (
            f"<{self.process.__name__} mixture of {len(self.table):,} rows: "
            f"{chains} chains of {draws:,} draws>"
        )

    @property
    def columns(self) -> list[Any]:
        """The names of the data's columns, or their numbers."""
        return list(self.table.columns)

    @property
    def num_clusters(self) -> np.ndarray:
        """The number of clusters in each draw, shaped (chains, draws)."""
        return self.traces["num_clusters"]

    @cached_property
    def diagnostics(self) -> dict[str, Diagnostic]:
        """The `r_hat` and `ess` of each of `traces`."""
        return {name: diagnose(trace) for name, trace in self.traces.items()}

    @cached_property
    def pieces(self) -> np.ndarray:
        """The partition of least expected variation of information, numbered by falling size."""
        return clustering.least_expected_variation(self.draws)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each row's group, numbered likewise. It joins the `pieces` that no valley parts."""
        return joined(self.model, self.table, self.draws, self.pieces)

    @cached_property
    def certainty(self) -> np.ndarray:
        """For each item, the mean share of its cluster-mates in a draw that have its label."""
        found, is_seen = clustering.certainties(self.draws, self.labels), self._has_values
        if not is_seen.all():  # An empty row wanders, which is no doubt about its mates.
            draws = self.draws._replace(labels=self.draws.labels[:, is_seen])
            found[is_seen] = clustering.certainties(draws, self.labels[is_seen])
        return found

    @cached_property
    def _has_values(self) -> np.ndarray:
        """For each row. A censored value counts, and so does every row if none has any."""
        is_empty = np.all([self.table.is_missing(name) for name in self.model.modelled], axis=0)
        return ~is_empty | is_empty.all() | (self.table.upper is not None)

    @cached_property
    def _label_shares(self) -> Any:
        return clustering.label_shares(self.draws, self.labels)

    @cached_property
    def group_weights(self) -> dict[Any, np.ndarray]:
        """A dict from each group to its share in each of the clusters of `labels`."""
        if not (names := self.table.group_names):
            raise ValueError("this fit has no groups; pass groups to fit")
        return dict(
            zip(names, self._predictive.group_weights(self._label_shares, len(names)), strict=True)
        )

    @property
    def _unused(self) -> list[Any]:
        return self.model.unused + [x for x in self.table.columns if x not in self.table.measured]

    def _rows(self, x: Any, group: Any = None) -> Table:
        return NewRows.whole(x, self.table, self._unused, group)

    def co_clustering(self, items: Any = None) -> np.ndarray:
        """Find the chance that two items share a cluster.

        Args:
            items: The rows' numbers, or a mask; by default all rows.

        Returns:
            A symmetric matrix, with a row for each of them.
        """
        chosen = np.atleast_1d(
            np.arange(len(self.table))[slice(None) if items is None else np.asarray(items)]
        )
        require_bytes(16 * chosen.size**2, host_memory(), "the matrix", "choose fewer items")
        return clustering.times_together(self.draws.labels[:, chosen]) / len(self.draws.labels)

    def log_density(self, x: Any, *, group: Any = None) -> np.ndarray:
        """Evaluate the log posterior predictive density.

        Args:
            x: New rows.
            group: If the fit has groups: one label, or one for each row. By default it is read
                from the rows. A label that was not seen, or none, is a new group.

        Returns:
            A value for each row.
        """
        whole = np.ones((1, len(self.draws.counts)))
        return np.logaddexp(*self._predictive.log_parts(self._rows(x, group), whole).T)

    def density(self, x: Any, level: float = 0.95, *, group: Any = None) -> Band:
        """Evaluate the density of whole rows, with a pointwise credible band.

        For one column of several, use `given().density(column, points)`.

        Args:
            x: New rows.
            level: The mass of the band.
            group: As for `log_density`.

        Returns:
            The `mean`, `lower` and `upper` density, each with a value for each row.
        """
        OPEN_UNIT.check("level", level)
        band = self._predictive.band(self._rows(x, group), float(level))
        return Band(np.exp(self.log_density(x, group=group)), *band)

    def predict_proba(self, x: Any, *, group: Any = None) -> np.ndarray:
        """Find which cluster new rows would join.

        Args:
            x: New rows.
            group: As for `log_density`.

        Returns:
            For each row, the chance of each of `labels`, and last that of a new cluster.
        """
        table = self._rows(x, group)
        logs = self._predictive.log_parts(table, self._label_shares)
        totals = np.logaddexp.reduce(logs, axis=1, keepdims=True)
        for row in np.flatnonzero(totals == -np.inf)[:1]:
            raise ValueError(f"row {row} of x has density 0, so it is in no cluster")
        return np.exp(logs - totals)

    def predict(self, x: Any, *, group: Any = None) -> np.ndarray:
        """Label new rows.

        Args:
            x: New rows.
            group: As for `log_density`.

        Returns:
            Each one's likeliest label. One past the last of `labels` means a new cluster.
        """
        return self.predict_proba(x, group=group).argmax(axis=1)

    def sample(self, key: Array, n: int, *, group: Any = None) -> Any:
        """Draw new data from the posterior predictive law.

        Args:
            key: A JAX random key.
            n: The number of independent rows.
            group: As for `log_density`.

        Returns:
            They come in the form and types of the data.
        """
        check_key(key)
        drawn = self._predictive.sample(uncommitted(key), as_count("n", n), self.table, group)
        name = self.table.group_column
        of_groups = {} if name is None else {name: group_cells(self.table, group, n)}
        return self.table.restored(drawn, of_groups)

    def given(self, rows: Any = None, *, draws: int | None = 1000, group: Any = None) -> Given:
        """Condition on some cells, to ask about the others or to fill them.

        Args:
            rows: They may lack columns, and a missing cell is unknown. By default there is one
                row, of which nothing is known.
            draws: The most states to average over, evenly spread. None takes all that were kept,
                as `log_density` does, at a cost in proportion.
            group: As for `log_density`.

        Returns:
            The law of each row's unknown cells.
        """
        predictive = self._predictive
        if draws is not None:
            predictive = predictive.of_draws(self.draws.thinned(as_count("draws", draws)))
        return Given(predictive, NewRows.partial(rows, self.table, self._unused, group))

    @property
    def _sampled(self) -> Sampled:
        if self._ends is None:
            raise ValueError("this result did not come from fit or load, so it has no chains")
        return Sampled(self.traces, self.draws, self._ends)

    def extend(self, key: Array, draws: int, *, progress: bool = True) -> "Result":
        """Go on from the chains' last states.

        Args:
            key: A JAX random key.
            draws: The further steps that each chain keeps.
            progress: As for `fit`.

        Returns:
            A new result, with the old draws and the new. Ctrl-C works as it does in `fit`.
        """
        check_key(key)
        given = self.model, self.table, self.process, self._sampled
        return running.extended(Result, *given, key, as_count("draws", draws), progress)

    def save(self, path: Any) -> None:
        """Write the fit, with its data, to one file that `mixture.load` opens.

        Args:
            path: The file. An earlier fit is replaced once the new one is whole, and any other
                file is refused.

        Returns:
            Nothing.
        """
        saving.write(path, self.model, self.table, self.process, self._sampled)

    def summary(self) -> str:
        """Describe the groups that `labels` finds, the model of each column, and the chains.

        Returns:
            Text. The table of the groups has each column's mean or commonest category.
        """
        labels = np.where(self._has_values, self.labels, -1)
        parts = (
            summary.describe_groups(self.table, labels, self.certainty, self._unused),
            summary.describe_pieces(self.pieces, self.labels),
            summary.describe_shares(self.group_weights, self.table)
            if self.table.group_names
            else "",
            summary.describe_number(self.traces, self.diagnostics),
            summary.describe_columns(self.model.kinds, self.table),
            self._ends and summary.describe_copies(self._ends.originals),
            repr(self).strip("<>"),
            summary.describe_chains(self.traces, self.diagnostics),
        )
        return summary.Text("\n\n".join(filter(None, parts)))

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, which must be installed.

        Returns:
            The traces and labels of the kept states, with a log likelihood for each row, for `loo`.
        """
        import arviz

        chains, numbers = len(self.num_clusters), self.draws.numbers
        what, remedy = "the pointwise likelihoods", "fit fewer draws, or use `traces`"
        require_bytes(24 * self.draws.labels.size, host_memory(), what, remedy)
        shape = chains, len(numbers) // chains, -1
        posterior = {name: trace[:, numbers[: shape[1]]] for name, trace in self.traces.items()}
        groups: Any = {
            "posterior": posterior | {"labels": self.draws.labels.reshape(shape)},
            "log_likelihood": {"data": pointwise(self._predictive, self.table).reshape(shape)},
        }
        dims = {"labels": ["row"], "data": ["row"]}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)
