"""The default call on data whose clusters are plain to the eye."""

import pathlib

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import emjax as em
from bench.clusterings import KINDS, blobs

FOUR = em.Mixture(em.Gaussian(), 4)
CRABS = pathlib.Path(__file__).parents[2] / "data" / "crabs.csv"


def problem(kind):
    return KINDS[kind].draw(np.random.default_rng(7))


def at_the_truth(x, cluster):
    """The log-likelihood of a Gaussian mixture whose components are the true clusters."""
    parts = [x[cluster == j] for j in np.unique(cluster)]
    logs = [
        stats.multivariate_normal(part.mean(0), np.cov(part.T, bias=True)).logpdf(x)
        + np.log(len(part) / len(x))
        for part in parts
    ]
    return special.logsumexp(logs, axis=0).sum()


def agreement(model, x, cluster, **options):
    result = em.fit(model, x, **options)
    return adjusted_rand_score(cluster, np.asarray(result.model.predict(result.params, x)))


@pytest.mark.parametrize(
    "kind",
    [
        "clusters in 1 column of 10",
        "clusters along 1 slanted direction of 10",
        "one distant cluster, and noise columns",
        "long clusters that cross",
        "gaps of 10, 300 and 9,000",
        "one far outlier",
        "tight clusters in clutter",
        pytest.param("concentric clusters", marks=pytest.mark.slow),
        pytest.param("spreads from 0.1 to 90", marks=pytest.mark.slow),
    ],
)
def test_plain_clusters_are_found(kind):
    x, cluster = problem(kind)
    assert em.fit(FOUR, x).log_likelihood > at_the_truth(x, cluster) - 1


def test_a_distant_cluster_does_not_merge_the_near_ones(precision):
    centres = np.array([0, 30, 60, 9000])[:, None] * [1, 1]
    x, _ = blobs(np.random.default_rng(0), centres)
    np.testing.assert_allclose(em.fit(FOUR, x).params["mean"], centres, atol=0.5)


def test_every_start_is_independent_of_the_units(x64):
    x, _ = problem("long parallel clusters")
    plain, other = (em.fit(FOUR, data, max_iter=0, tol=0) for data in (x, x * [1e4, 1e-4] + 7))
    np.testing.assert_allclose(other.restarts.objective, plain.restarts.objective, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "best"), [("full", -1223.693), ("tied", -1349.052)])
def test_strongly_correlated_columns(covariance, best):
    """The best of many of mclust's starts."""
    model, crabs = em.Mixture(em.Gaussian(covariance), 4), pd.read_csv(CRABS)
    found = [em.fit(model, crabs, key=key).log_likelihood for key in range(10)]
    np.testing.assert_allclose(found, best, rtol=0, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        em.HMM(em.Gaussian("diag"), 4),
        em.Variational(em.Mixture(em.Gaussian("diag"), 4)),
        em.KMeans(4),
    ],
    ids=["HMM", "Variational", "KMeans"],
)
def test_other_models_see_clusters_beside_noise_columns(model):
    assert agreement(model, *problem("clusters in 1 column of 10")) > 0.95


@pytest.mark.slow
def test_a_distant_rate_does_not_merge_the_near_ones():
    random, cluster = np.random.default_rng(0), np.arange(600) % 4
    x = random.poisson(np.array([1, 30, 120, 900_000])[cluster])
    assert agreement(em.Mixture(em.Poisson(), 4), x, cluster) > 0.99


def test_fixed_weights_go_to_the_clusters_of_their_size():
    weights, centres = [0.4, 0.1, 0.3, 0.2], np.array([[16, 0], [0, 0], [24, 0], [8, 0]])
    x, _ = blobs(np.random.default_rng(0), centres, shares=weights)
    result = em.fit(FOUR, x, fixed={"weights": weights}, restarts=2)
    np.testing.assert_allclose(result.params["mean"], centres, atol=0.5)


@pytest.mark.slow
def test_given_variances_go_to_the_clusters_of_their_spread():
    scales, centres = np.array([2, 0.5, 4, 1]), np.array([[90, 0], [0, 0], [30, 0], [60, 0]])
    x, _ = blobs(np.random.default_rng(0), centres, scales=scales)
    given = {"cov": scales[:, None, None] ** 2 * np.eye(2)}
    for argument in ("fixed", "init"):
        result = em.fit(FOUR, x, restarts=2, **{argument: given})
        np.testing.assert_allclose(result.params["mean"], centres, atol=1.5)


@pytest.mark.slow
def test_a_fixed_chain_goes_to_the_states_that_move_so():
    transition = np.roll(np.eye(4), 1, axis=1) * [[0.05], [0.2], [0.5], [0.9]]
    transition += np.diag(1 - transition.sum(axis=1))
    truth = {"initial": np.eye(4)[0], "transition": transition, "cov": np.ones((4, 1))}
    truth["mean"] = np.array([[16.0], [0], [24], [8]])
    model = em.HMM(em.Gaussian("diag"), 4)
    x = model.sample(truth, 0, 600)
    result = em.fit(model, x, fixed={"transition": transition}, restarts=3)
    np.testing.assert_allclose(result.params["mean"], truth["mean"], atol=0.7)
