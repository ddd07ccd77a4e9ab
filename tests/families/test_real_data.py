"""Whole fits of the families on real data."""

import emjax as em
from tests.reference import assert_matches


def test_deaths(x64):
    notices, days = em.datasets.load("deaths").T
    data = em.Data(notices, weights=days)
    start = {"weights": [0.5, 0.5], "rate": [[1], [3]]}
    assert_matches(em.fit(em.Mixture(em.Poisson(), 2), data, init=start, tol=1e-11), "deaths")


def test_tone_has_a_tight_line_that_most_starts_miss(x64):
    stretch, tuned = em.datasets.load("tone").T
    data = em.Data(tuned, covariates=stretch)
    result = em.fit(em.Mixture(em.LinearRegression(), 2), data, restarts=256, tol=1e-10)
    assert_matches(result, "tone")
    assert (abs(result.restarts.log_likelihood - result.log_likelihood) < 1e-3).sum() >= 10
