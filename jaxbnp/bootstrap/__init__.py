"""The Bayesian bootstrap: posterior draws of a statistic, with no model of the data.

A draw weights the rows by Dirichlet(1, …, 1) (Rubin 1981). `data` is an array, a dict or tuple of
arrays, or a numeric table, with a row for each item. Every call takes these keywords:

- `units` has a label for each row. The rows of one unit share one random multiplier.
- `strata` has a label for each row. Each stratum keeps its observed share of the weight.
- `prior` is a process. A draw is then a path of `prior.condition(data)`, whose base's atoms are
  further rows. It cannot go with the other two.
"""

from jaxbnp.bootstrap.minimum import minimize
from jaxbnp.bootstrap.statistics import apply, mean, quantile
from jaxbnp.bootstrap.survival_curves import survival

__all__ = ["apply", "mean", "minimize", "quantile", "survival"]
