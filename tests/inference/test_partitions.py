"""The rough partitions from which the mode search starts are valid for any points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from skbayesmix._inference.search.partitions import Points

tables = arrays(float, st.tuples(st.integers(1, 12), st.integers(1, 3)), elements=st.integers(0, 2))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@given(X=tables, n_parts=st.integers(1, 5), seed=st.integers(0, 99))
def test_any_points_are_partitioned(container, X, n_parts, seed):
    points = Points(container(X))
    rng = np.random.default_rng(seed)
    counts = np.r_[1.0, rng.integers(0, 3, len(X) - 1)]
    np.testing.assert_allclose(
        points.squared_distances_to_rows([0]), cdist(X[:1], X, "sqeuclidean")
    )
    for memberships in (points.k_means(counts, n_parts, rng), points.shells(counts, n_parts)):
        assert memberships.shape == (n_parts, len(X))
        np.testing.assert_array_equal(memberships.sum(axis=0), 1)


@pytest.mark.parametrize("seed", range(5))
def test_k_means_finds_far_blobs_and_ignores_rows_without_weight(seed):
    X, y = make_blobs([200, 20, 5, 5], centers=[[0, 0], [90, 0], [0, 90], [1e4, 0]], random_state=0)
    memberships = Points(X).k_means(1.0 * (y < 3), 3, np.random.default_rng(seed))
    assert adjusted_rand_score(y[y < 3], memberships.argmax(axis=0)[y < 3]) == 1
