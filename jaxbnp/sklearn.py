"""`mixture.fit` as a scikit-learn estimator."""

from typing import Any, Self

import jax
import numpy as np

from jaxbnp import mixture

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        check_random_state,
        validate_data,
    )
except ImportError as error:
    raise ImportError("to get scikit-learn, run: pip install scikit-learn") from error

__all__ = ["Mixture"]


def _is_matrix(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.ndim == 2


class Mixture(DensityMixin, BaseEstimator):
    """A density estimator and clusterer. Fitting sets `labels_`, and `result_`, the whole result.

    Args:
        prior: As for `mixture.fit`, like the next seven.
        family: A likelihood with its base.
        groups: The name of the column that holds each row's group.
        group_concentration: That of the groups' processes.
        as_is: The columns whose cells are meant as they are.
        chains: The number of chains.
        warmup: The steps that each drops.
        draws: The steps that each keeps.
        random_state: A seed, a `RandomState` or None, from which the key is made.
        verbose: Whether to show the progress bar.

    Example:
        >>> import jaxbnp as bnp, numpy as np
        >>> x = np.repeat([[0], [0], [20]], 30, 0) + np.random.default_rng(0).normal(size=(90, 1))
        >>> bnp.sklearn.Mixture(random_state=0).fit(x).predict([[0.5], [19.0]]).tolist()
        [0, 1]
    """

    def __init__(
        self,
        prior: Any = None,
        family: Any = None,
        *,
        groups: Any = None,
        group_concentration: float | None = None,
        as_is: Any = (),
        chains: int = 4,
        warmup: int = 500,
        draws: int = 1000,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.prior, self.family, self.random_state = prior, family, random_state
        self.groups, self.group_concentration, self.as_is = groups, group_concentration, as_is
        self.chains, self.warmup, self.draws, self.verbose = chains, warmup, draws, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Run the chains.

        Args:
            X: A row for each item.
            y: Ignored.
            groups: A label for each row, in place of the estimator's own `groups`.

        Returns:
            The estimator.
        """
        if _is_matrix(X):  # For scikit-learn's own words on what is wrong with it.
            check_array(X, dtype=None, ensure_all_finite=False)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        names = "group_concentration", "as_is", "chains", "warmup", "draws"
        options = {name: getattr(self, name) for name in names} | {"progress": bool(self.verbose)}
        options["groups"] = self.groups if groups is None else groups
        self.result_ = mixture.fit(key, X, self.prior, self.family, **options)
        table = self.result_.table
        # A named Series of groups joins the fit's columns, but is not one of X's.
        is_beside = groups is not None and getattr(X, "shape", ())[1:] == (len(table.measured),)
        own = table.measured if is_beside else list(table.columns)
        self.n_features_in_ = len(own)
        if table.has_names and all(isinstance(name, str) for name in own):
            self.feature_names_in_ = np.array(own, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    @property
    def labels_(self) -> np.ndarray:
        """The fitted rows' labels."""
        return self._fitted().labels

    def _fitted(self, X: Any = None) -> mixture.Result:
        check_is_fitted(self)
        if _is_matrix(X):  # A table's columns are matched by name.
            validate_data(self, X, reset=False, skip_check_array=True)
        return self.result_

    def fit_predict(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """Run the chains, and label the rows.

        Args:
            X: A row for each item.
            y: Ignored.
            groups: A label for each row, in place of the estimator's own `groups`.

        Returns:
            `labels_`.
        """
        return self.fit(X, groups=groups).labels_

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Label new rows.

        Args:
            X: The rows.
            groups: Their groups, unless X has them.

        Returns:
            Their likeliest labels. One past the last of `labels_` means a new cluster.
        """
        return self._fitted(X).predict(X, group=groups)

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """Find which cluster new rows would join.

        Args:
            X: The rows.
            groups: Their groups, unless X has them.

        Returns:
            For each, the chance of each label, and last that of a new cluster.
        """
        return self._fitted(X).predict_proba(X, group=groups)

    def score_samples(self, X: Any, groups: Any = None) -> np.ndarray:
        """Evaluate the log posterior predictive density.

        Args:
            X: The rows.
            groups: Their groups, unless X has them.

        Returns:
            A value for each.
        """
        return self._fitted(X).log_density(X, group=groups)

    def score(self, X: Any, y: Any = None, groups: Any = None) -> float:
        """Score held-out rows, as `GridSearchCV` does.

        Args:
            X: The rows.
            y: Ignored.
            groups: Their groups, unless X has them.

        Returns:
            The mean of `score_samples`.
        """
        return float(self.score_samples(X, groups).mean())
