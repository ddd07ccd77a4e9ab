"""k-means, against scikit-learn and on awkward data."""

import numpy as np
import pytest
from sklearn import cluster

import emjax as em

X = em.datasets.load("faithful")
MODEL = em.KMeans(3)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_agrees_with_scikit_learn(precision, unit):
    x, weights = X * unit, np.arange(len(X)) % 3
    data, start = em.Data(x, weights=weights), x[[1, 2, 4]]
    peer = cluster.KMeans(3, init=start, tol=0).fit(x, sample_weight=weights)
    result = em.fit(MODEL, data, init={"mean": start})
    np.testing.assert_allclose(result.params["mean"], peer.cluster_centers_, rtol=1e-5)
    np.testing.assert_allclose(MODEL.inertia(result.params, data), peer.inertia_, rtol=1e-5)
    np.testing.assert_array_equal(MODEL.predict(result.params, x), peer.labels_)
    np.testing.assert_array_equal(MODEL.posterior(result.params, x), np.eye(3)[peer.labels_])
    n = weights.sum()
    expected = -n * (np.log(np.pi * peer.inertia_ / n) + 1 + np.log(3))
    np.testing.assert_allclose(result.log_likelihood, expected, rtol=1e-5)


def test_restarts_find_the_least_inertia_and_sort_the_clusters():
    result = em.fit(MODEL, X)
    peer = cluster.KMeans(3, n_init=100, random_state=0).fit(X)
    np.testing.assert_allclose(MODEL.inertia(result.params, X), peer.inertia_, rtol=1e-5)
    assert (np.diff(result.params["mean"][:, 0]) > 0).all()


def test_a_far_outlier_blurs_nothing_in_float32():
    x = np.concatenate([X[:-1], [[1e7, 1e7]]])
    peer = cluster.KMeans(2, n_init=10, random_state=0).fit(X[:-1])
    expected = peer.cluster_centers_[peer.cluster_centers_[:, 0].argsort()]
    np.testing.assert_allclose(em.fit(MODEL, x).params["mean"], [*expected, x[-1]], rtol=1e-5)


def test_fits_as_many_distinct_rows_as_clusters_and_refuses_fewer():
    result = em.fit(MODEL, X[np.arange(len(X)) % 3])
    np.testing.assert_allclose(result.params["mean"], X[[1, 2, 0]], rtol=1e-6)
    assert result.converged
    with pytest.raises(em.DataError, match="2 distinct rows"):
        em.fit(MODEL, X[np.arange(len(X)) % 2])


def test_missing_cells_labels_and_fixed_centres():
    x = np.array([[0, 0], [2, np.nan], [np.nan, np.nan], [10, 10], [np.nan, 14], [9, 9], [50, 50]])
    data = em.Data(x, labels=[-1, -1, -1, -1, -1, 0, -1])
    fixed = {"mean": [[np.nan] * 2, [np.nan] * 2, [60, np.nan]]}
    result = em.fit(MODEL, data, init={"mean": [[0, 0], [10, 10], [60, 60]]}, fixed=fixed)
    np.testing.assert_allclose(result.params["mean"], [[11 / 3, 4.5], [10, 12], [60, 50]], 1e-6)


def test_reports_an_empty_cluster():
    with pytest.warns(em.ConvergenceWarning, match="empty"):
        em.fit(MODEL, X, init={"mean": [[2, 50], [4, 80], [100, 1000]]})
