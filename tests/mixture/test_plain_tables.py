"""The generated tables on which the search for groups is judged."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks import plain_tables


@pytest.mark.parametrize("seed", range(12))
def test_a_table_has_its_design_and_its_groups_are_far_apart(seed):
    design, table, truth = plain_tables.numbered(seed, most_rows=5000)
    assert (len(truth), len(table)) == (design.rows, design.columns)
    assert np.bincount(truth, minlength=design.groups).min() >= design.least_size
    x = np.transpose([own / own.std() for own in table.values() if own.dtype == float])
    means = np.array([x[truth == group].mean(axis=0) for group in range(design.groups)])
    precision = np.linalg.inv(np.atleast_2d(np.cov((x - means[truth]).T)))
    # Less the error of the means and of the covariance.
    assert pdist(means, "mahalanobis", VI=precision).min(initial=np.inf) > plain_tables.GAP - 1.5
