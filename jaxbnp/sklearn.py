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
        prior: As for `mixture.fit`, like the next four.
        family: A likelihood with its base.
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
        chains: int = 4,
        warmup: int = 500,
        draws: int = 1000,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.prior, self.family, self.random_state = prior, family, random_state
        self.chains, self.warmup, self.draws, self.verbose = chains, warmup, draws, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Run the chains.

        Args:
            X: A row for each item.
            y: Ignored.

        Returns:
            The estimator.
        """
        if _is_matrix(X):  # For scikit-learn's own words on what is wrong with it.
            check_array(X, dtype=None, ensure_all_finite=False)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        sizes: Any = {"chains": self.chains, "warmup": self.warmup, "draws": self.draws}
        self.result_ = mixture.fit(
            key, X, self.prior, self.family, **sizes, progress=bool(self.verbose)
        )
        validate_data(self, X, skip_check_array=True)
        self.n_features_in_ = len(self.result_.columns)
        return self

    @property
    def labels_(self) -> np.ndarray:
        """The fitted rows' labels."""
        return self._fitted().labels

    def _fitted(self, X: Any = None) -> mixture.Result:
        check_is_fitted(self)
        if _is_matrix(X) and X.shape[1] != (width := len(self.result_.columns)):
            raise ValueError(
                f"X has {X.shape[1]} features, but Mixture is expecting {width} features as input"
            )
        return self.result_

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Run the chains, and label the rows.

        Args:
            X: A row for each item.
            y: Ignored.

        Returns:
            `labels_`.
        """
        return self.fit(X).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Label new rows.

        Args:
            X: The rows.

        Returns:
            Their likeliest labels. One past the last of `labels_` means a new cluster.
        """
        return self._fitted(X).predict(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Find which cluster new rows would join.

        Args:
            X: The rows.

        Returns:
            For each, the chance of each label, and last that of a new cluster.
        """
        return self._fitted(X).predict_proba(X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Evaluate the log posterior predictive density.

        Args:
            X: The rows.

        Returns:
            A value for each.
        """
        return self._fitted(X).log_density(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Score held-out rows, as `GridSearchCV` does.

        Args:
            X: The rows.
            y: Ignored.

        Returns:
            The mean of `score_samples`.
        """
        return float(self.score_samples(X).mean())
